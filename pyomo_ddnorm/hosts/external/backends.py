"""Which back end serves a subsolver's name, and how terms are written for it."""

from collections.abc import Mapping
from typing import Any

from pyomo_ddnorm.hosts.highs.milp.backend import Highs
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.formula import degree
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.backend import Backend
from pyomo_ddnorm.reformulate.cones import with_cones
from pyomo_ddnorm.reformulate.dialect import Dialect

_SHORTEST_SEGMENT = 1e-5  # solvers misjudge one that is shorter
# For a row x <= M z, by whether SOS1 sets can stand in. At 1e7, Gurobi and CBC report false optima.
_LARGEST_M = {True: 1e5, False: 1e6}


def connect(name: str, options: Mapping[str, Any], problem: Problem) -> Backend:
    """HiGHS and Gurobi are called directly, as only then can they be heard and stopped."""
    if name in ("highs", "appsi_highs"):
        return Highs({"mip_feasibility_tolerance": 1e-7, **options}, is_wary=True)
    if name == "gurobi" and _is_quadratic(problem):
        from pyomo_ddnorm.hosts.external.gurobi import Gurobi

        return Gurobi(options)
    from pyomo_ddnorm.hosts.external.interfaces import by_name

    return by_name("gurobi_direct_minlp" if name == "gurobi" else name, options)


def dialect_for(backend: Backend, problem: Problem) -> Dialect:
    """A linear model stays linear, since MILP solvers are much the stronger."""
    return Dialect(
        shortest_segment=_SHORTEST_SEGMENT,
        largest_m=_LARGEST_M[backend.has_sos],
        has_sos=backend.has_sos,
        folds_signs=True,
        keeps_ridge=True,
        keeps_parabolas=backend.takes_concave_squares and not is_linear(problem),
    )


def is_linear(problem: Problem) -> bool:
    """Apart from its terms."""
    return not (problem.formulas or is_curved(problem))


def _is_quadratic(problem: Problem) -> bool:
    formulas = with_cones(problem).formulas.values()
    has_squares_only = all(loss.function.is_quadratic for loss in problem.losses)
    return has_squares_only and all(degree(formula) <= 2 for formula in formulas)
