"""The bounds that a cutoff puts on the variables of a strictly convex quadratic objective."""

import numpy as np

from pyomo_ddnorm.problem.derivatives import smooth_gradient, smooth_hessian
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

_MOST_VARIABLES = 500
_LEAST_EIGENVALUE = 1e-7  # with a unit diagonal. The margin then covers the rounding of the inverse
_MARGIN = 1e-5


def within_ellipsoid(problem: Problem, box: Domain, cutoff: float) -> Domain:
    """(x - c)'H(x - c) <= 2 room gives |x_j - c_j| <= sqrt(2 room inv(H)_jj). Terms count as 0."""
    is_curved = problem.ridge != 0
    if problem.quadratic is not None:
        is_curved |= abs(problem.quadratic).sum(axis=1) > 0
    for loss in problem.losses:
        is_curved[loss.columns] = True
    curved, costly = np.flatnonzero(is_curved), np.flatnonzero(~is_curved & (problem.linear != 0))
    costs = problem.linear[costly]
    least = costs * np.where(costs > 0, box.lower[costly], box.upper[costly])
    is_quadratic = OBJECTIVE not in problem.formulas and all(
        loss.kind == "squared" for loss in problem.losses
    )
    is_needed = np.isinf(box.upper - box.lower)[curved].any() and cutoff - least.sum() < np.inf
    if not (is_quadratic and is_needed and len(curved) <= _MOST_VARIABLES):
        return box
    zero = np.zeros(problem.size)
    hessian, slopes = smooth_hessian(problem, zero, curved), smooth_gradient(problem, zero)[curved]
    if not (hessian.diagonal() > 0).all():
        return box
    norms = np.sqrt(hessian.diagonal())
    eigenvalues, axes = np.linalg.eigh(hessian / np.outer(norms, norms))
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        return box
    inverse = (axes / eigenvalues) @ axes.T / np.outer(norms, norms)
    centre = -inverse @ slopes
    parts = np.r_[cutoff, -problem.objective(zero), -slopes @ centre / 2, -least]
    room = max(parts.sum(), 0.0) + _MARGIN * np.abs(parts).sum()
    reach = 1.01 * np.sqrt(2 * room * inverse.diagonal())
    narrowed = box.copy()
    narrowed.narrow(curved, Domain.box(centre - reach, centre + reach))
    return narrowed
