"""Kernels for a segment whose levels share their fits, under losses other than squares alone.

Newton's method with a line search finds the levels, on kinks that are rounded off. The bound is
a dual one. Each loss is at least value + slope d when its fit moves by d. The gradient that these
slopes leave is cancelled by changing each by at most `share` times its `room`, which costs that
share of the values and of the `toll`s.

Levels are in the variables of `regression`, in which the segment's first row is cleared.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.segments.channels import least_of_channel
from pyomo_ddnorm.blocks.segments.observations import KINK
from pyomo_ddnorm.blocks.segments.regression import add_row, cleared, least_squares, solve_squares
from pyomo_ddnorm.losses.table import CODES, LOGISTIC, POISSON, sample
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error

HUBER = CODES["huber"]
_MOST_STEPS = 60
_CORNER = 3e-8  # the width over which kinks are rounded off, as a share of their mean miss
_LEAST_STEERING = 1e-6  # of a slope, for losses whose fits are logarithms
_TOLERANCE = 1e-7


class Workspace(NamedTuple):
    """The first three have a place for each observation.

    `moving` has the observations as the line search takes them: their `offset` is the fit, less
    the target if only that matters. Rounding has moved it by at most `drift`.
    """

    rows: Floats
    moving: np.ndarray
    drift: Floats
    factor: Floats
    gradient: np.ndarray  # a parabola for each level, which holds the slope and the step
    line: np.ndarray  # one parabola
    zeros: Floats
    scratch: Floats


class Dual(NamedTuple):
    loss: float
    value: float
    slope: float
    room: float
    toll: float
    steering: float


@inner
def least_of_fits(rows: Floats, terms: np.ndarray, x: Floats, space: Workspace) -> float:
    """A bound on the losses. It starts from the levels x, and leaves them at its last point."""
    _start(rows, terms, x, space)
    bound, corner = 0.0, math.inf
    for _ in range(_MOST_STEPS):
        corner = _round_off_kinks(terms, space.moving, corner)
        loss, noise = _total(terms, space)
        if not noise < loss < math.inf:
            break
        bound = max(bound, _dual_bound(rows, terms, space, loss))
        if loss - bound <= _TOLERANCE * loss + noise:
            break
        _newton_direction(terms, space, loss)
        if not _search_line(terms, x, space):
            break
    return bound


@inner
def _start(rows: Floats, terms: np.ndarray, x: Floats, space: Workspace) -> None:
    for i in range(len(terms)):
        own, moving = terms[i], space.moving[i]
        is_logarithm = own["kind"] == LOGISTIC or own["kind"] == POISSON
        moving["kind"], moving["weight"] = own["kind"], own["weight"]
        moving["parameter"] = own["parameter"]
        moving["target"] = own["target"] if is_logarithm else 0.0
        fit = own["offset"] if is_logarithm else own["offset"] - own["target"]
        size = abs(fit)
        for j in range(len(x)):
            space.rows[i, j] = cleared(rows[0], rows[i], j)
            fit += space.rows[i, j] * x[j]
            size += abs(space.rows[i, j] * x[j])
        moving["offset"], space.drift[i] = fit, sum_error(len(x) + 4, size)


@inner
def _round_off_kinks(terms: np.ndarray, moving: np.ndarray, corner: float) -> float:
    """A kink becomes a narrow Huber loss, beside its mean slope. Returns the width."""
    misses, kinks = 0.0, 0
    for i in range(len(terms)):
        if terms[i]["kind"] == KINK:
            misses, kinks = misses + abs(moving[i]["offset"]), kinks + 1
    wanted = max(_CORNER * misses / max(kinks, 1), 1e-100)
    corner = wanted if wanted < 0.25 * corner else corner
    for i in range(len(terms)):
        if terms[i]["kind"] == KINK:
            moving[i]["kind"], moving[i]["parameter"] = HUBER, corner
            moving[i]["weight"] = (terms[i]["weight"] + terms[i]["parameter"]) / (4.0 * corner)
    return corner


@inner
def _mean_slope(own: Any) -> float:
    return 0.5 * (own["weight"] - own["parameter"]) if own["kind"] == KINK else 0.0


@inner
def _dual(own: Any, moving: Any, typical: float) -> Dual:
    """`typical` is what one observation costs. Any size gives a true bound."""
    fit, weight = moving["offset"], moving["weight"]
    found = sample(moving["kind"], fit, 0.0, moving["target"], moving["parameter"])
    loss, slope, steering = weight * found.value, weight * found.slope, weight * found.steering
    value = loss - weight * found.slack
    if own["kind"] == KINK:  # it lies above every line through its corner with such a slope
        above, below = own["weight"], own["parameter"]
        slope, room = min(max(slope + _mean_slope(own), -below), above), min(above, below)
        loss = max(above * fit, -below * fit)
        return Dual(loss, slope * fit, slope, room, room * abs(fit), steering)
    if own["kind"] == LOGISTIC or own["kind"] == POISSON:  # their leeway is 1
        curvature = weight * found.curvature
        steering = max(steering, _LEAST_STEERING * abs(slope))
        return Dual(loss, value, slope, 0.5 * curvature, curvature, steering)
    miss = math.sqrt(typical / weight)  # it lies above its tangents at this miss, either way
    miss = min(miss, own["parameter"]) if own["kind"] == HUBER else miss
    room = 2.0 * weight * miss
    return Dual(loss, value, slope, room, room * (abs(fit) + miss), steering)


@inner
def _total(terms: np.ndarray, space: Workspace) -> tuple[float, float]:
    """The sum of the losses, and how much of it is rounding."""
    loss, noise = 0.0, 0.0
    for i in range(len(terms)):
        dual = _dual(terms[i], space.moving[i], 0.0)
        loss += dual.loss
        noise += 4.0 * abs(dual.slope) * space.drift[i]
        if terms[i]["kind"] != KINK:
            noise += 2.0 * (dual.loss - dual.value)
    return loss, noise


@inner
def _dual_bound(rows: Floats, terms: np.ndarray, space: Workspace, loss: float) -> float:
    """The least changes that cancel a gradient g have sum (change / room)^2 = g' H^-1 g, for H the
    sum of room^2 row row'. That is -4 times the least of x' H x + g' x.

    Here the first row with any room is cleared, as those of losses that have died away have none.
    """
    count, gradient, row = len(terms), space.gradient, space.scratch[1]
    leader = 0
    while leader < count - 1 and _dual(terms[leader], space.moving[leader], loss).room == 0.0:
        leader += 1
    _reset(space)
    row[len(gradient)] = 0.0
    value, size, toll, drift = 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        own = terms[i]
        dual = _dual(own, space.moving[i], loss / count)
        value += dual.value
        size += abs(dual.value)
        toll += dual.toll + dual.room * space.drift[i]
        drift += abs(dual.slope) * space.drift[i]
        error = sum_error(count + 12, abs(dual.slope))
        if own["kind"] == POISSON:  # its slope is a difference
            error += 4.0 * UNIT * own["weight"] * own["target"]
            drift += error * space.drift[i]
        for j in range(len(gradient)):
            row[j] = cleared(rows[leader], rows[i], j)
            gradient[j]["slope"] += dual.slope * row[j]
            gradient[j]["error"] += error * abs(row[j])
        add_row(space.factor, space.zeros, row, dual.room * dual.room, space.scratch[0])
    least = least_squares(space.factor, space.zeros, count, gradient, space.scratch)
    share = 1.01 * math.sqrt(abs(4.0 * least))
    if not share < 0.5:
        return 0.0
    return value - share * (size + toll) - 1.01 * drift - sum_error(count + 12, size)


@inner
def _reset(space: Workspace) -> None:
    space.factor[:] = 0.0
    for j in range(len(space.gradient)):
        space.gradient[j]["slope"], space.gradient[j]["error"] = 0.0, 0.0


@inner
def _newton_direction(terms: np.ndarray, space: Workspace, loss: float) -> None:
    _reset(space)
    for i in range(len(terms)):
        dual = _dual(terms[i], space.moving[i], loss)
        for j in range(len(space.gradient)):
            space.gradient[j]["slope"] += dual.slope * space.rows[i, j]
        add_row(space.factor, space.zeros, space.rows[i], 0.5 * dual.steering, space.scratch[0])
    solve_squares(space.factor, space.zeros, space.gradient, space.scratch)


@inner
def _search_line(terms: np.ndarray, x: Floats, space: Workspace) -> bool:
    """Moves the levels and the fits, and tells if it did."""
    count, line, gradient = len(terms), space.line[0], space.gradient
    line["slope"], line["level"] = 0.0, 1.0
    for i in range(count):
        rate = 0.0
        for j in range(len(x)):
            rate += space.rows[i, j] * gradient[j]["level"]
        space.moving[i]["coefficient"] = rate
        line["slope"] += _mean_slope(terms[i]) * rate
    least_of_channel(line, space.moving[:count], 0.0)
    length = line["level"]
    if not 0.0 < abs(length) < math.inf:
        return False
    for i in range(count):
        moving, size = space.moving[i], 0.0
        for j in range(len(x)):
            size += abs(length * space.rows[i, j] * gradient[j]["level"])
        moving["offset"] += length * moving["coefficient"]
        space.drift[i] += sum_error(len(x) + 6, size) + 2.0 * UNIT * abs(moving["offset"])
    for j in range(len(x)):
        x[j] += length * gradient[j]["level"]
    return True
