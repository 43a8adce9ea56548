"""A diagonal D that a convex quadratic form can spare: Q - D stays positive semidefinite."""

import numpy as np
from scipy.linalg import eigvalsh, lapack, solve_triangular

from pyomo_ddnorm.numerics.arrays import Floats, Ints

_DEPENDENT = 1e-11  # a pivot of a form with a unit diagonal
_SAFETY = 0.998  # covers the error of inverting a form that is that close to singular
_BARRIER_WEIGHTS = (1.0, 0.2, 0.04, 0.008)
_STEPS_PER_WEIGHT = 3


def inverse_from_factor(factor: Floats) -> Floats:
    """The whole inverse of L L', from a lower triangle."""
    inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
    return inverse + np.tril(inverse, -1).T


def independent_part(form: Floats) -> tuple[Ints, Floats]:
    """The variables that appear in no null vector of a form with a unit diagonal, and the
    inverse of the form that remains on them when all others are minimised out.
    """
    factor, order, rank, _ = lapack.dpstrf(form, tol=_DEPENDENT, lower=True)
    basis, lower = order[:rank].astype(np.int64) - 1, np.tril(factor[:rank, :rank])
    clear = np.ones(rank, bool)
    if rank < len(form):
        combinations = solve_triangular(lower, factor[rank:, :rank].T, trans="T", lower=True)
        clear = np.abs(combinations).max(axis=1) < 1e-8
    if not clear.any():
        return basis[:0], np.zeros((0, 0))
    return basis[clear], inverse_from_factor(lower)[np.ix_(clear, clear)]


def spare_curvature(form: Floats, caps: Floats, thorough: bool) -> Floats:
    """D <= caps. If `thorough` it nearly maximises sum log d, and otherwise it is quick."""
    curvature, present = np.zeros(len(form)), np.flatnonzero(form.diagonal() > 0)
    if not caps[present].any():
        return curvature
    norms = np.sqrt(form.diagonal()[present])
    clear, inverse = independent_part(form[np.ix_(present, present)] / np.outer(norms, norms))
    wanted = caps[present[clear]] > 0
    if not wanted.any():
        return curvature
    clear, inverse = clear[wanted], inverse[np.ix_(wanted, wanted)]
    # Measure each d in units of what its variable could take alone.
    spread = np.sqrt(inverse.diagonal())
    inverse /= np.outer(spread, spread)
    units = (norms[clear] / spread) ** 2
    limits, last = caps[present[clear]] / units, len(clear) - 1
    largest = eigvalsh(inverse, subset_by_index=[last, last], check_finite=False)[0]
    shares = np.minimum(_SAFETY / largest, limits)
    if thorough and (shares < limits).any():
        shares = _SAFETY * _barrier(inverse, shares, limits)
    curvature[present[clear]] = shares * units
    return curvature


def _slack_factor(inverse: Floats, shares: Floats) -> Floats | None:
    """The Cholesky factor of 1 / D - inverse, which exists just if Q - D is positive definite."""
    factor, failed = lapack.dpotrf(np.diag(1 / shares) - inverse, lower=True)
    return None if failed else factor


def _barrier(inverse: Floats, start: Floats, limits: Floats) -> Floats:
    """Newton's method on sum log d + weight (log det(Q - D) + sum log(limit - d))."""
    shares, limits = 0.5 * start, np.minimum(1.05 * limits, 1e6)
    factor, length = _slack_factor(inverse, shares), 1.0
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
