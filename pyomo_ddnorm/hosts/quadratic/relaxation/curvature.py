"""A diagonal D that a convex quadratic form can spare: Q - D stays positive semidefinite."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh, lapack, solve_triangular

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.cholesky import is_definite, pivoted_cholesky
from pyomo_ddnorm.numerics.dependence import DEPENDENT, DOUBTFUL, Dependence

_LEAST_PIVOT = 1e-9  # of a form with a unit diagonal; smaller ones are examined
_LEAST_SHARE = 1e-10  # of its own curvature, for a variable to borrow at all
_SAFETY = 0.998  # covers the error of inverting a form that is that close to singular
_BARRIER_WEIGHTS = (1.0, 0.2, 0.04, 0.008)
_STEPS_PER_WEIGHT = 3


def inverse_from_factor(factor: Floats) -> Floats:
    """The whole inverse of L L', from a lower triangle."""
    inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
    return inverse + np.tril(inverse, -1).T


def spare_curvature(
    form: Floats,
    caps: Floats,
    thorough: bool,
    error: float,
    examine: Callable[[Ints], Dependence | None],
) -> Floats:
    """D <= caps. If `thorough` it nearly maximises sum log d, and otherwise it is quick.

    The form's entries err by `error`, once its diagonal is 1. `examine` looks at some of its
    columns in twice the precision. A variable in a null vector gets nothing.
    """
    curvature = np.zeros(len(form))
    present = np.flatnonzero(form.diagonal() > 0)
    if not caps[present].any():
        return curvature
    norms = np.sqrt(form.diagonal())
    triangle, order = pivoted_cholesky(form[np.ix_(present, present)], _LEAST_PIVOT)
    order = present[order]
    rank = len(triangle)
    triangle = triangle / norms[order]
    basis = order[:rank]
    clear = np.ones(rank, bool)
    if rank < len(order):
        combinations = solve_triangular(triangle[:, :rank], triangle[:, rank:], check_finite=False)
        clear = np.abs(combinations).max(axis=1) < 1e-8
    if not caps[basis[clear]].any():
        return curvature
    if rank == len(order) or _all_dependent(
        examine(np.r_[basis[~clear], order[rank:]]), rank - clear.sum()
    ):
        inverse = inverse_from_factor(triangle[:, :rank].T)
        spare = _on_basis(inverse, clear, norms[basis], caps[basis], thorough)
        for share in (1.0, 0.5):
            rest = form[np.ix_(basis, basis)] - np.diag(share * spare)
            if is_definite(rest, norms[basis], error):
                curvature[basis] = share * spare
                return curvature
    found = examine(order)
    if found is not None and DOUBTFUL not in found.kinds:
        basis = order[found.basis]
        dependent = found.kinds == DEPENDENT
        shares = (
            np.abs(found.combinations[dependent]) * norms[basis] / norms[order[dependent], None]
        )
        inverse = inverse_from_factor(found.factor / norms[basis, None])
        clear = shares.max(axis=0, initial=0) < 1e-15
        # The form is known to be at least 3/4 of what this factor gives.
        curvature[basis] = 0.7 * _on_basis(inverse, clear, norms[basis], caps[basis], thorough)
    return curvature


def _all_dependent(found: Dependence | None, first: int) -> bool:
    return found is not None and bool((found.kinds[first:] == DEPENDENT).all())


def _on_basis(inverse: Floats, clear: Bools, norms: Floats, caps: Floats, thorough: bool) -> Floats:
    """D for the `clear` variables of a regular form, given its inverse when its diagonal is 1."""
    curvature = np.zeros(len(inverse))
    clear = clear & (caps > 0) & (_LEAST_SHARE * inverse.diagonal() < 1)
    if not clear.any():
        return curvature
    inverse = inverse[np.ix_(clear, clear)]
    # Measure each d in units of what its variable could take alone.
    spread = np.sqrt(inverse.diagonal())
    inverse /= np.outer(spread, spread)
    units = (norms[clear] / spread) ** 2
    limits = caps[clear] / units
    last = len(inverse) - 1
    largest = eigvalsh(inverse, subset_by_index=[last, last], check_finite=False)[0]
    shares = np.minimum(_SAFETY / largest, limits)
    if thorough and (shares < limits).any():
        shares = _SAFETY * _barrier(inverse, shares, limits)
    curvature[clear] = shares * units
    return curvature


def _slack_factor(inverse: Floats, shares: Floats) -> Floats | None:
    """The Cholesky factor of 1 / D - inverse, which exists just if Q - D is positive definite."""
    factor, failed = lapack.dpotrf(np.diag(1 / shares) - inverse, lower=True)
    return None if failed else factor


def _barrier(inverse: Floats, start: Floats, limits: Floats) -> Floats:
    """Newton's method on sum log d + weight (log det(Q - D) + sum log(limit - d))."""
    shares = 0.5 * start
    limits = np.minimum(1.05 * limits, 1e6)
    factor = _slack_factor(inverse, shares)
    length = 1.0
    for weight in np.repeat(_BARRIER_WEIGHTS, _STEPS_PER_WEIGHT):
        if factor is None:
            return start
        # D^(1/2) (Q - D)^-1 D^(1/2), by the Woodbury identity
        roots = np.sqrt(shares)
        pressure = inverse_from_factor(factor) / np.outer(roots, roots) - np.eye(len(shares))
        nearness = shares / (limits - shares)
        gradient = 1 - weight * (pressure.diagonal() + nearness)
        hessian = weight * pressure**2 + np.diag(1 + weight * nearness**2)
        step = lapack.dposv(hessian, gradient)[1]
        length = min(1.0, length / 0.6, 0.7 / max(-step.min(), (step * nearness).max(), 1e-9))
        for _ in range(30):  # stop well short of the boundary
            if _slack_factor(inverse, shares * (1 + 1.25 * length * step)) is not None:
                shares = shares * (1 + length * step)
                break
            length *= 0.6
        factor = _slack_factor(inverse, shares)
    return start if factor is None else shares
