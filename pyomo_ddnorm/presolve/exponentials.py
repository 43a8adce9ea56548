"""A Poisson likelihood that was summed by hand, as sum exp(f) - y f."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import as_loss_matrix, as_matrix, read_sum, without_formula
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.losses import Loss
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
    fits = [read_sum(node[1], deep=False) for _, node in parts.rest]
    if not fits or not all(fit.is_affine for fit in fits):
        return None
    if any(loss.kind != "squared" for loss in problem.losses) or not is_convex(problem):
        return None
    loss = Loss(
        "poisson",
        **as_loss_matrix(as_matrix(fits, problem.size)),
        target=np.zeros(len(fits)),
        weights=np.array([a for a, _ in parts.rest], float),
        offset=np.array([fit.constant for fit in fits], float),
    )
    gathered = replace(without_formula(problem, OBJECTIVE), losses=(*problem.losses, loss))
    return Reduction(gathered, {"{n} exponential{s} became a Poisson loss": len(fits)})
