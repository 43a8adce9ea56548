"""A Poisson likelihood that was summed by hand, as sum exp(f) - y f."""

from dataclasses import replace

from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import read_sum, without_formula
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.matrices import summed_loss
from pyomo_ddnorm.problem.problem import Problem

_MOST_ROWS, _MOST_INTEGERS = 600, 20  # a larger model is better left to a nonlinear solver


def gather_exponentials(problem: Problem) -> Reduction | None:
    """The exponentials become a Poisson loss with counts of 0. The terms y f are linear, and stay
    so. Only if nothing else is nonlinear.
    """
    if list(problem.formulas) != [OBJECTIVE] or problem.sos:
        return None
    if len(problem.row_upper) > _MOST_ROWS or problem.integer.sum() > _MOST_INTEGERS:
        return None
    parts = read_sum(problem.formulas[OBJECTIVE], deep=False)
    if parts.linear or parts.constant or any(a < 0 or node[0] != "exp" for a, node in parts.rest):
        return None
    fits = [(a, read_sum(node[1], deep=False)) for a, node in parts.rest]
    if not fits or not all(fit.is_affine for _, fit in fits):
        return None
    if any(loss.kind != "squared" for loss in problem.losses) or not is_convex(problem):
        return None
    loss = summed_loss("poisson", fits, problem.size)
    gathered = replace(without_formula(problem, OBJECTIVE), losses=(*problem.losses, loss))
    return Reduction(gathered, {"{n} exponential{s} became a Poisson loss": len(fits)})
