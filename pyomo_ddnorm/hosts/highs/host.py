"""The highs host: linear rows, integers and a convex objective, over LPs that HiGHS solves."""

import importlib.util

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.milps import is_milp
from pyomo_ddnorm.problem.convexity import coupled_variables, first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_MANY_INTEGERS = 64
_DENSE = 100  # products for each variable of a quadratic form


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """With many integers and a curved objective, SCIP's cuts do better than ours."""
    if obstacle := first_obstacle(problem):
        return Refusal(obstacle)
    if is_milp(problem):
        return Plan(_run, "a mixed-integer linear problem", calls_for_points=True)
    reason = None if _suits_scip(problem) else "linear constraints and a convex objective"
    return Plan(_run, reason, calls_for_points=True)


def _suits_scip(problem: Problem) -> bool:
    if problem.integer.sum() <= _MANY_INTEGERS or _has_dense_form(problem):
        return False
    return bool(importlib.util.find_spec("pyscipopt"))


def _has_dense_form(problem: Problem) -> bool:
    """SCIP reads such a form product by product, where our LP has a column for each factor."""
    if problem.quadratic is None:
        return False
    return problem.quadratic.nnz > _DENSE * len(coupled_variables(problem))


def _run(ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver | None:
    """Search our own tree over LPs, or give a MILP to HiGHS."""
    from pyomo_ddnorm.hosts.highs.driver import search  # other hosts need not wait for HiGHS
    from pyomo_ddnorm.hosts.highs.milp.handover import may_hand_over

    problem = ledger.problem
    is_free = ledger.settings.host == "auto" and may_hand_over(ledger)
    may_yield = is_free and len(problem.entries) > 0 and _suits_scip(problem)
    search(ledger, may_yield)
    if may_yield and not ledger.done:
        return HandOver("HiGHS's own tree could not finish this MILP")
    return None
