"""The scip host: any model, with nonlinear rows, a nonconvex objective or ordered sets."""

import importlib.util

from pyomo_ddnorm.hosts.scip.powers import row_with_unsafe_power
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_INSTALL = "install it with pip install pyscipopt"


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if importlib.util.find_spec("pyscipopt") is None:
        need = first_obstacle(problem)
        lack = f"{need}, which needs PySCIPOpt" if need else "PySCIPOpt is missing"
        return Refusal(f"{lack}: {_INSTALL}")
    if (row := row_with_unsafe_power(problem)) is not None:
        return Refusal(
            f"{problem.row_name(row)} has a variable exponent on a base that may be zero or "
            "negative. Bound its variables so that the base is positive"
        )
    return Plan(_run, first_obstacle(problem), calls_for_points=True)


def _run(ledger: Ledger, start: Floats | None, solver: Solver) -> None:
    from pyomo_ddnorm.hosts.scip.driver import search

    ledger.points.lead(_operations(ledger.problem))
    search(ledger, start)


def _operations(problem: Problem) -> int:
    """SCIP relaxes each one, and its root may then work for seconds with no callback."""
    products = 0 if problem.quadratic is None else problem.quadratic.nnz
    return len(problem.row_tape) + len(problem.objective_tape) + products
