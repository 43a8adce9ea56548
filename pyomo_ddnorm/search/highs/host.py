"""Which problems the `highs` host takes."""

from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.settings import Settings


def refusal(problem: Problem, settings: Settings) -> str | None:
    """Why this host cannot take the problem, if it cannot."""
    if problem.formulas:
        return f"{problem.row_name(next(iter(problem.formulas)))} is nonlinear"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None


def preference(problem: Problem, settings: Settings) -> str | None:
    """Why `auto` should choose this host."""
    return "linear rows and a convex objective"
