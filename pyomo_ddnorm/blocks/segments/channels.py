"""Kernels for the least cost of one level over a segment, from below.

A channel's squares and linear costs are held as one parabola. Its other observations are summed
anew at each trial level.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.segments.observations import KINK, TERMS
from pyomo_ddnorm.losses.table import POISSON, sample
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error

# For lower <= x <= upper and z = x - centre, the cost is at least
# square z^2 + slope z + constant - error |z|. `level` is the best x so far.
PARABOLA = np.dtype(
    [
        (name, "f8")
        for name in ("square", "slope", "constant", "error", "centre", "lower", "upper", "level")
    ]
)
OBSERVATION = np.dtype([*TERMS.descr, ("coefficient", "f8")])

_MOST_TRIALS = 100
_FAR = 1e6  # where a cost falls without end, its level moves by so many times its own size


class Tangent(NamedTuple):
    """When the level moves by d, the cost is at least value - slack + slope d - error |d|.

    `curvature`, `leeway` and `steering` are as in a loss's `Sample`. The slopes of the parts have
    sizes that add up to `steepness`.
    """

    value: float
    slack: float
    slope: float
    error: float
    curvature: float
    leeway: float
    steering: float
    steepness: float


@inner
def add_parabola(total: Any, added: Any) -> None:
    """The sum keeps the centre of the more curved one, so that little cancels."""
    kept, moved = (total, added) if total["square"] >= added["square"] else (added, total)
    shift = moved["centre"] - kept["centre"]
    pull = moved["square"] * shift
    slopes = abs(kept["slope"]) + abs(moved["slope"]) + 2.0 * abs(pull)
    constants = abs(kept["constant"]) + abs(moved["constant"])
    constants += abs(shift) * (abs(pull) + abs(moved["slope"]) + moved["error"])
    added_constant = shift * (pull - moved["slope"]) - moved["error"] * abs(shift)
    total["constant"] = total["constant"] + added["constant"] + added_constant
    total["constant"] -= 10.0 * UNIT * constants
    total["slope"] = total["slope"] + added["slope"] - 2.0 * pull
    total["error"] = (total["error"] + added["error"]) * (1.0 + 4.0 * UNIT) + 6.0 * UNIT * slopes
    total["centre"] = kept["centre"]
    total["square"] = (total["square"] + added["square"]) * (1.0 - 4.0 * UNIT)
    total["lower"] = max(total["lower"], added["lower"])
    total["upper"] = min(total["upper"], added["upper"])


@inner
def least_of_parabola(parabola: Any) -> tuple[float, float]:
    """A bound, and the level at which it is nearly met."""
    lower, upper = parabola["lower"], parabola["upper"]
    if lower > upper:
        return math.inf, lower
    x = parabola["centre"]
    if parabola["slope"] != 0.0:
        x -= parabola["slope"] / (2.0 * parabola["square"])
    x = min(max(x, lower), upper)
    if math.isinf(x):
        near = min(max(parabola["centre"], lower), upper)
        return -math.inf, near + math.copysign(_FAR * (1.0 + abs(near)), x)
    tangent = _of_parabola(parabola, x)
    return _least_above(tangent, parabola["square"], x - lower, upper - x), x


@inner
def least_of_channel(parabola: Any, observations: np.ndarray, tolerance: float) -> float:
    """A bound on a parabola plus some observations. It also sets the parabola's `level`.

    This is Newton's method, in a bracket that is known to hold a minimiser.
    """
    bound, x = least_of_parabola(parabola)  # no loss is below 0
    if len(observations) == 0 or bound == math.inf:
        parabola["level"] = x
        return bound
    low, high = parabola["lower"], parabola["upper"]
    x = start = min(max(parabola["level"], low), high)
    best, step = math.inf, 0.0
    low_value, fall, high_value, rise = 0.0, 0.0, 0.0, 0.0  # the tangents at the bracket's ends
    for trial in range(_MOST_TRIALS):
        tangent = _of_channel(parabola, observations, x)
        if not tangent.slack < math.inf:
            break
        if tangent.value + tangent.slack < best:
            best, parabola["level"] = tangent.value + tangent.slack, x
        if tangent.slope < -tangent.error:
            low, low_value, fall = x, tangent.value - tangent.slack, tangent.error - tangent.slope
        elif tangent.slope > tangent.error:
            high, high_value, rise = x, tangent.value - tangent.slack, tangent.error + tangent.slope

        bound = max(bound, _least_above(tangent, parabola["square"], x - low, high - x))
        bound = max(bound, _least_by_curvature(tangent))
        is_bracketed = fall > 0.0 and rise > 0.0
        if is_bracketed:
            bound = max(bound, _least_between(low_value, fall, high_value, rise, high - low))
        noise = 4.0 * (tangent.slack + UNIT * abs(x) * tangent.steepness)
        if tangent.value - bound <= tolerance * abs(tangent.value) + noise:
            break

        step = _step(tangent, bound, x, step, trial > 2 and not is_bracketed, high - x > x - low)
        following = min(max(x + step, low), high)
        if is_bracketed and not (tangent.curvature > 0.0 and low < following < high):
            following = low + (low_value - high_value + rise * (high - low)) / (fall + rise)
        is_tried = (fall > 0.0 and following <= low) or (rise > 0.0 and following >= high)
        if is_tried or (is_bracketed and trial % 4 == 3):
            following = 0.5 * (low + high) if is_bracketed else x + 0.5 * (following - x)
        if following == x or not abs(following) < 1e100:
            break
        x = following
    if bound == -math.inf:
        reach = _FAR * (1.0 + abs(start))
        parabola["level"] = min(max(parabola["level"], start - reach), start + reach)
    return bound


@inner
def _step(
    tangent: Tangent, bound: float, x: float, last: float, must_grow: bool, is_upward: bool
) -> float:
    """Newton's step, within a few times the distance at which the tangent meets the bound.

    Where the cost is flat, it goes towards the further end of the bracket.
    """
    longest = 1e3 * (1.0 + abs(x) + abs(last))
    slope = abs(tangent.slope)
    if slope <= tangent.error:
        length = max(2.0 * abs(last), abs(tangent.value) / (tangent.steepness + 1e-300))
    else:
        length = min(slope / tangent.steering, 4.0 * (tangent.value - bound) / slope)
        length = max(length, 4.0 * abs(last)) if must_grow else length
        is_upward = tangent.slope < 0.0
    length = max(min(length, longest), 8.0 * UNIT * abs(x)) if length > 0.0 else 1e-6 * longest
    return length if is_upward else -length


@inner
def _of_parabola(parabola: Any, x: float) -> Tangent:
    square, slope, z = parabola["square"], parabola["slope"], x - parabola["centre"]
    steepness = abs(slope) + 2.0 * square * abs(z)
    value = (square * z + slope) * z + parabola["constant"]
    slack = 8.0 * UNIT * (steepness * abs(z) + abs(parabola["constant"]))
    slack += 1.01 * parabola["error"] * abs(z)
    error = 1.01 * parabola["error"] + 6.0 * UNIT * steepness
    bend = 2.0 * square
    return Tangent(value, slack, slope + bend * z, error, bend, math.inf, bend, steepness)


@inner
def _of_channel(parabola: Any, observations: np.ndarray, x: float) -> Tangent:
    value, slack, slope, error, curvature, leeway, steering, steepness = _of_parabola(parabola, x)
    size, kinks_steepness, kinks_value = abs(value), 0.0, 0.0
    for i in range(len(observations)):
        own = observations[i]
        coefficient, weight, target = own["coefficient"], own["weight"], own["target"]
        fit, gain = coefficient * x + own["offset"], abs(coefficient)
        fit_error = 0.0
        if gain != 1.0 or own["offset"] != 0.0:
            fit_error = 3.0 * UNIT * (gain * abs(x) + abs(own["offset"]))
        if own["kind"] == KINK:
            rate = weight if fit > target else -own["parameter"] if fit < target else 0.0
            cost = rate * (fit - target)
            kinks_steepness += 0.5 * gain * (weight + own["parameter"])
            kinks_value += cost
        else:
            found = sample(own["kind"], fit, 0.0, target, own["parameter"])
            cost, rate = weight * found.value, weight * found.slope
            slack += weight * found.slack
            steering += weight * found.steering * gain * gain
            if found.curvature > 0.0:
                curvature += weight * found.curvature * gain * gain
                leeway = min(leeway, found.leeway / gain)
                error += weight * found.curvature * gain * fit_error
            if own["kind"] == POISSON:  # its slope is a difference
                error += 4.0 * UNIT * weight * gain * target
        value += cost
        size += abs(cost)
        slope += coefficient * rate
        steepness += gain * abs(rate)
        slack += abs(rate) * fit_error
    if kinks_value > 0.0:  # the curvature that kinks have on average, if they are evenly spread
        steering += kinks_steepness * kinks_steepness / kinks_value
    count = len(observations) + 12
    slack += sum_error(count, size)
    error += sum_error(count, steepness)
    return Tangent(value, slack, slope, error, curvature, leeway, steering, steepness)


@inner
def _least_above(tangent: Tangent, square: float, down: float, up: float) -> float:
    """The least of the tangent plus square d^2, for -down <= d <= up."""
    falling = _drop(tangent.error + tangent.slope, square, down)
    rising = _drop(tangent.error - tangent.slope, square, up)
    return tangent.value - tangent.slack - max(falling, rising) * (1.0 + 16.0 * UNIT)


@inner
def _drop(pull: float, square: float, room: float) -> float:
    """The most of pull d - square d^2, for 0 <= d <= room."""
    if pull <= 0.0:
        return 0.0
    if square == 0.0:
        return pull * room
    d = min(room, pull / (2.0 * square))
    return d * (pull - square * d)


@inner
def _least_by_curvature(tangent: Tangent) -> float:
    """The dual bound at the slopes that Newton's step predicts, which add up to 0."""
    pull = 1.01 * (abs(tangent.slope) + tangent.error)
    if tangent.curvature > 0.0 and pull <= tangent.curvature * tangent.leeway:
        return tangent.value - tangent.slack - pull * pull / tangent.curvature
    return -math.inf


@inner
def _least_between(left: float, fall: float, right: float, rise: float, width: float) -> float:
    """The height at which a falling line and a rising one cross, from points `width` apart."""
    of_left, of_right = rise / (fall + rise), fall / (fall + rise)
    dip = of_left * fall * width
    size = of_left * abs(left) + of_right * abs(right) + dip
    return of_left * left + of_right * right - dip - 10.0 * UNIT * size
