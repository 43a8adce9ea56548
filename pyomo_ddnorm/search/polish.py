"""Local steps that turn a nearly feasible point into one that the problem accepts, or a better one.

All hosts share them. `settle` chooses the zeros, `polish` and `descend` lower the
objective with those zeros, and `restore`, `accepted` and `onto_rows` meet the rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE, ROW_ROUNDING, ROW_TOLERANCE
from pyomo_ddnorm.problem.derivatives import jacobian
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.descent import local_minimum
from pyomo_ddnorm.search.face import stationary_point

_NEWTON_STEPS = 12
_FACTORED_CELLS, _DAMPING = 10_000, 1e-8
_DENSE_CELLS = 40_000  # the largest Jacobian that is worked on as a dense matrix
_LAST_DIGITS = 1e-15  # of a row's parts


def settle(problem: Problem, x: Floats, noise: Floats) -> Floats:
    """Move each variable by at most its noise, onto zero or onto the cheap side of a jump."""
    x = problem.snap(x)
    inward = problem.snap(np.sign(x) * np.maximum(abs(x) - noise, 0))
    x = np.where(_counts_zeros(problem) & (inward == 0), 0.0, x)
    jumping = _jumps_between(problem, inward, x)
    cheap, dear = np.where(jumping, inward, x), x
    halfway = (_paid(problem, cheap) + _paid(problem, dear)) / 2
    for _ in range(40 if jumping.any() else 0):
        middle = (cheap + dear) / 2
        below = _paid(problem, middle) <= halfway
        cheap, dear = np.where(below, middle, cheap), np.where(below, dear, middle)
    return cheap


def onto_edges(problem: Problem, x: Floats) -> Floats:
    """x, with each variable that is within noise of a jump, on either side, on its edge."""
    beyond = problem.snap(x * (1 + POINT_NOISE))
    edges = settle(problem, beyond, 2 * POINT_NOISE * np.abs(x))
    return np.where(edges == beyond, x, edges)


def accepted(problem: Problem, x: Floats, clock: Clock) -> Floats | None:
    """x if the problem accepts it, or x cleaned of noise if that is all that it lacks.

    A row whose parts are all noise misses by little, yet by much of its own size.
    """
    x = problem.snap(x)
    if problem.is_feasible(x):
        return x
    if not (np.abs(problem.misses(x)) <= ROW_TOLERANCE * np.maximum(problem.parts(x), 1)).all():
        return None
    flushed = problem.snap(np.where(np.abs(x) <= POINT_NOISE * np.abs(x).max(initial=0), 0.0, x))
    value = problem.objective(x)
    if problem.objective(flushed) <= value + POINT_NOISE * abs(value) and problem.is_feasible(
        flushed
    ):
        return flushed
    restored = restore(problem, x, clock)
    if restored is None and problem.entries.may_jump.any():
        return restore(problem, onto_edges(problem, x), clock)
    return restored


def restore(
    problem: Problem,
    x: Floats,
    clock: Clock,
    relative: float = ROW_TOLERANCE,
    units: Floats | None = None,
) -> Floats | None:
    """A feasible point near x with the same integers and zeros, by Newton steps of least norm.

    Its rows hold within `relative` of their own parts. Steps are measured in `units`.
    """
    units = np.ones(problem.size) if units is None else units
    for near in _toward_rows(problem, x, clock, units, ROW_ROUNDING):
        if not problem.broken_rows(near, relative).any():
            return near if problem.is_feasible(near) else None
    return None


def onto_rows(problem: Problem, x: Floats, clock: Clock) -> Floats:
    """x, moved by a hair to meet the rows to the last digits, or as nearly as can be found.

    A host's point lies on bounds that its proofs have widened. Such a point would not stand being
    fixed in part. Variables leave 0 and their own bounds only if nothing else will do.
    """
    nearest, least = x, _worst_miss(problem, x)
    inside = (problem.lower < x) & (x < problem.upper)
    for units in np.abs(x) * inside, np.ones(problem.size):
        if least <= _LAST_DIGITS:
            break
        for near in _toward_rows(problem, x, clock, units, _LAST_DIGITS / 2):
            if (miss := _worst_miss(problem, near)) < least:
                nearest, least = near, miss
            if least <= _LAST_DIGITS:
                break
    return nearest


def _worst_miss(problem: Problem, x: Floats) -> float:
    """Of any row, as a share of its own parts."""
    misses = np.abs(problem.misses(x))
    if not misses.any():
        return 0.0
    return float(np.max(misses / np.maximum(problem.parts(x), 1e-300)))


def _toward_rows(
    problem: Problem, x: Floats, clock: Clock, units: Floats, rounding: float
) -> Iterator[Floats]:
    """x, and Newton's steps from it. A row that misses by `rounding` of its parts is met."""
    yield x
    free, held = _movable(problem, x) & (units > 0), problem.row_lower == problem.row_upper
    for _ in range(_NEWTON_STEPS):
        miss = problem.misses(x)
        if not np.isfinite(miss).all() or not free.any() or clock.expired:
            return
        held = held | (miss != 0)  # a row that was once broken stays where it is put
        miss[np.abs(miss) <= rounding * problem.parts(x)] = 0.0  # or large rows swamp small ones
        slopes = jacobian(problem, x)[np.flatnonzero(held)][:, np.flatnonzero(free)]
        step = units[free] * least_norm(slopes @ sparse.diags_array(units[free]), miss[held])
        if not step.any() or not np.isfinite(step).all():
            return
        target = x.copy()
        moved = x[free] + step
        target[free] = np.where(np.abs(moved) <= POINT_NOISE * np.abs(step), 0.0, moved)
        x = problem.snap(np.where(_counts_zeros(problem) & (target * x < 0), 0.0, target))
        free &= x == target
        yield x


def least_norm(matrix: Any, right: Floats) -> Floats:
    """The shortest solution of a sparse system, or its best fit with each row at length 1."""
    lengths = linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = np.inf
    matrix, right = sparse.diags_array(1 / lengths) @ matrix, right / lengths
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_CELLS:
        return np.linalg.lstsq(matrix.toarray(), right, rcond=None)[0]
    if matrix.nnz <= _FACTORED_CELLS:  # damped least squares, as one sparse symmetric system
        first, second = (_DAMPING * sparse.identity(count) for count in matrix.shape[::-1])
        system = sparse.bmat([[first, matrix.T], [matrix, -second]], "csc")
        return linalg.splu(system).solve(np.r_[np.zeros(first.shape[0]), right])[: first.shape[0]]
    return linalg.lsmr(matrix, right, atol=1e-12, btol=1e-12, maxiter=500)[0]


def polish(problem: Problem, x: Floats, clock: Clock, units: Floats | None = None) -> Floats:
    """The best point near x with the same integers, zeros and signs. It may break rows slightly.

    For a point that is already on the right bounds, such as an LP's, where Newton's method is fast.
    """
    x = problem.snap(x)
    if not _has_second_derivatives(problem):
        return descend(problem, x, clock, units)
    units = np.ones(problem.size) if units is None else units
    return stationary_point(problem, x, *_same_signs(problem, x), units)


def descend(problem: Problem, x: Floats, clock: Clock, units: Floats | None = None) -> Floats:
    """As `polish`, but from any point: variables may leave their bounds, and rows their limits."""
    free = np.flatnonzero(_movable(problem, x))
    if not len(free) or len(free) * (len(free) + len(problem.row_upper)) > _DENSE_CELLS:
        return polish(problem, x, clock, units) if _has_second_derivatives(problem) else x
    lower, upper = _same_signs(problem, x)
    sizes = np.where(abs(x) > 1e-6, np.maximum(abs(x), 0.0 if units is None else units / 16), 0.0)
    sizes = np.where(sizes > 0, sizes, 1.0 if units is None else units)
    return local_minimum(problem, x, free, lower[free], upper[free], sizes[free], clock)


def _has_second_derivatives(problem: Problem) -> bool:
    return not problem.formulas and all(scale.exact for scale in problem.entries.scales)


def _same_signs(problem: Problem, x: Floats) -> tuple[Floats, Floats]:
    """Bounds that hold the integers, and keep each counted variable on its side of zero."""
    counted = _counts_zeros(problem)
    lower = np.where(counted & (x >= 0), np.maximum(problem.lower, 0), problem.lower)
    upper = np.where(counted & (x <= 0), np.minimum(problem.upper, 0), problem.upper)
    return np.where(problem.integer, x, lower), np.where(problem.integer, x, upper)


def _counts_zeros(problem: Problem) -> Bools:
    """The variables for which exactly zero is not like nearly zero."""
    counted = np.zeros(problem.size, bool)
    for variables in (problem.entries.variable, *(group.variables for group in problem.sos)):
        counted[variables] = True
    return counted


def _paid(problem: Problem, x: Floats) -> Floats:
    paid = np.bincount(problem.entries.variable, problem.entries.values(x), problem.size)
    return paid.astype(float)


def _jumps_between(problem: Problem, inner: Floats, outer: Floats) -> Bools:
    """Where the terms rise far more from `inner` to `outer` than over as long a step before."""
    before = np.where(abs(outer) < 2 * abs(inner), 2 * inner - outer, 0.0)
    low, middle, high = (_paid(problem, x) for x in (before, inner, outer))
    with np.errstate(invalid="ignore"):
        return ~problem.integer & (high - middle > 100 * (middle - low) + 1e-9 * high)


def _movable(problem: Problem, x: Floats) -> Bools:
    on_jump = _jumps_between(problem, x, x * (1 + 1e-9))
    pinned = problem.integer | on_jump | (_counts_zeros(problem) & (x == 0))
    return ~pinned & (problem.lower < problem.upper)
