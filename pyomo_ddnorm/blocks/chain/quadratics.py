"""Quadratics on intervals, which are the nodes of a chain's diagram.

Each is held about a point near its lowest, so that its value is a sum that does not cancel. A
function is a run of rows (end, at, value, slope, curve) that covers the line from left to right.
Where it is infinite, the row is an infinite constant.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT

COLUMNS = 5
TIE = 16 * UNIT  # functions that differ by this share of their value count as one
_TINY = 1e-150


class Full(Exception):
    """An array has no room left. The step can be done again with a larger one."""


class Quadratic(NamedTuple):
    """value + slope (x - at) + curve (x - at)^2."""

    at: float
    value: float
    slope: float
    curve: float


@inner
def constant(value: float) -> Quadratic:
    return Quadratic(0.0, value, 0.0, 0.0)


@inner
def end_of(rows: Floats, i: int) -> float:
    return rows[i, 0]


@inner
def load(rows: Floats, i: int) -> Quadratic:
    return Quadratic(rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4])


@inner
def store(rows: Floats, i: int, end: float, q: Quadratic) -> None:
    if i >= len(rows):
        raise Full
    rows[i, 0] = end
    rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4] = q


@inner
def same(p: Quadratic, q: Quadratic) -> bool:
    return p.value == q.value and p.at == q.at and p.slope == q.slope and p.curve == q.curve


@inner
def extend(rows: Floats, first: int, stop: int, end: float, q: Quadratic) -> int:
    """Continue the function in rows[first:stop] with q up to `end`. Returns the new stop."""
    if end <= (end_of(rows, stop - 1) if stop > first else -np.inf):
        return stop
    if stop > first and same(load(rows, stop - 1), q):
        stop -= 1
    store(rows, stop, end, q)
    return stop + 1


@inner
def margin(x: float, magnitude: float) -> float:
    """How far rounding can have moved a point that was computed from numbers of this magnitude."""
    return 8.0 * UNIT * (abs(x) + magnitude) + _TINY if abs(x) < np.inf else 0.0


@inner
def clip(x: float, left: float, right: float) -> float:
    return min(max(x, left), right)


@inner
def height(q: Quadratic, x: float) -> float:
    """q(x), or its limit."""
    if q.curve == 0.0:
        return q.value if q.slope == 0.0 else q.value + q.slope * (x - q.at)
    return q.value + (x - q.at) * (q.slope + q.curve * (x - q.at))


@inner
def slope_at(q: Quadratic, x: float) -> float:
    return q.slope if q.curve == 0.0 else q.slope + 2.0 * q.curve * (x - q.at)


@inner
def about(q: Quadratic, x: float) -> Quadratic:
    """The same function, held about x."""
    t = x - q.at
    return Quadratic(x, q.value + t * (q.slope + q.curve * t), q.slope + 2.0 * q.curve * t, q.curve)


@inner
def raised(q: Quadratic, amount: float) -> Quadratic:
    return Quadratic(q.at, q.value + amount, q.slope, q.curve)


@inner
def combined(p: Quadratic, sign: float, q: Quadratic, left: float, right: float) -> Quadratic:
    """p + sign q, about the point of an interval near which the steeper one is held."""
    bend = abs(p.curve)
    other = abs(q.curve)
    steeper = bend > other or (bend == other and abs(p.slope) >= abs(q.slope))
    x = clip(p.at if steeper else q.at, left, right)
    p, q = about(p, x), about(q, x)
    value = p.value + sign * q.value
    slope = p.slope + sign * q.slope
    return Quadratic(x, value, slope, p.curve + sign * q.curve)


@inner
def lowest(q: Quadratic, left: float, right: float) -> float:
    """A point of an interval at which q is least."""
    if q.curve > 0.0:
        return clip(q.at - q.slope / (2.0 * q.curve), left, right)
    if q.curve == 0.0 and q.slope == 0.0:
        return clip(q.at, left, right)
    return left if height(q, left) <= height(q, right) else right


@inner
def extremes(q: Quadratic, left: float, right: float) -> tuple[float, float]:
    """The least and the most of q on an interval."""
    a, b = height(q, left), height(q, right)
    least, most = min(a, b), max(a, b)
    if q.curve != 0.0:
        turn = -q.slope / (2.0 * q.curve)
        if left - q.at < turn < right - q.at:
            peak = q.value + 0.5 * q.slope * turn
            least, most = min(least, peak), max(most, peak)
    return least, most


@inner
def roots(q: Quadratic) -> tuple[float, float]:
    """Of a q that changes sign, in order. A line's second root is infinite."""
    if q.curve == 0.0:
        return q.at - q.value / q.slope, np.inf
    spread = math.sqrt(max(q.slope * q.slope - 4.0 * q.curve * q.value, 0.0))
    half = -0.5 * (q.slope + math.copysign(spread, q.slope))
    a, b = half / q.curve, q.value / half if half != 0.0 else 0.0
    return q.at + min(a, b), q.at + max(a, b)
