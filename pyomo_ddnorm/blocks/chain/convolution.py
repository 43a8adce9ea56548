"""Minimising a vertex out: u -> the least over x of F(x) + (an arc's cost at x - u).

At a minimum, x - u is at an end of the arc, or x is at a break of F, or the sum is stationary.
"""

import numpy as np

from pyomo_ddnorm.blocks.chain.arcs import Arcs
from pyomo_ddnorm.blocks.chain.envelopes import Envelope, push_piece, pushed, top, write_image
from pyomo_ddnorm.blocks.chain.quadratics import (
    TIE,
    Quadratic,
    about,
    constant,
    end_of,
    height,
    load,
    lowest,
    margin,
    slope_at,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner

_CLEARLY = 1e-7  # slopes that differ by this share are not equal, whatever was rounded


@inner
def least_of(function: Floats) -> float:
    """Of a function whose pieces are held about their lowest points."""
    least = np.inf
    for i in range(len(function)):
        least = min(least, load(function, i).value)
    return least


@inner
def is_free_jump(arcs: Arcs, k: int) -> bool:
    """Whether the arc allows any difference at one price."""
    q = load(arcs.rows, k)
    endless = arcs.left[k] == -np.inf and end_of(arcs.rows, k) == np.inf
    return endless and q.slope == 0.0 and q.curve == 0.0


@inner
def push_convolution(envelope: Envelope, function: Floats, arcs: Arcs, link: int, k: int) -> float:
    """Push the candidates of arc k. Returns the sum of the tiny jumps of F that it passed over."""
    low = arcs.left[k]
    high = end_of(arcs.rows, k)
    q = load(arcs.rows, k)
    if is_free_jump(arcs, k):
        push_piece(envelope, low, high, constant(least_of(function) + q.value))
        return 0.0
    for side in range(1 + (low < high)):
        d = high if side else low
        if abs(d) < np.inf and _end_matters(arcs, link, k, d, 2 * side - 1):
            stop = write_image(function, 1.0, d, height(q, d), 0.0, envelope.rows, top(envelope))
            pushed(envelope, stop)
    if low == high:
        return 0.0
    left = -np.inf
    passed = 0.0
    for i in range(len(function)):
        right = end_of(function, i)
        p = load(function, i)
        if p.value < np.inf and p.curve + q.curve > 0.0:
            _push_stationary(envelope, p, left, right, q, low, high)
        if right < np.inf:
            passed += _push_break(envelope, p, load(function, i + 1), right, q, low, high)
        left = right
    return passed


@inner
def _end_matters(arcs: Arcs, link: int, k: int, d: float, way: int) -> bool:
    """Not if the neighbouring arc answers for the point, or meets this one in a concave kink."""
    j = k + way
    if not arcs.first[link] <= j < arcs.first[link + 1] or arcs.step[j] != arcs.step[k]:
        return True
    low, high = arcs.left[j], end_of(arcs.rows, j)
    if (low if way > 0 else high) != d:
        return True
    own, other = about(load(arcs.rows, k), d), about(load(arcs.rows, j), d)
    if arcs.left[k] == end_of(arcs.rows, k):
        return True
    if low == high:
        return own.value < other.value
    if abs(own.value - other.value) > TIE * max(own.value, other.value):
        return own.value < other.value
    return way > 0 and own.slope - other.slope <= _CLEARLY * (abs(own.slope) + abs(other.slope))


@inner
def _push_break(
    envelope: Envelope, p: Quadratic, r: Quadratic, x: float, q: Quadratic, low: float, high: float
) -> float:
    """x, between pieces p and r, can be a minimum only if the arc's slope balances one of F's."""
    before, after = about(p, x), about(r, x)
    value, jump = min(before.value, after.value), after.value - before.value
    if value == np.inf:
        return 0.0
    steepest = max(abs(before.slope), abs(after.slope))
    spare = _CLEARLY * (steepest + abs(p.slope) + abs(r.slope))
    spare += 2.0 * max(abs(p.curve), abs(r.curve)) * margin(x, 0.0)
    least = before.slope - spare
    most = after.slope + spare
    passed = abs(jump)
    if passed > 4.0 * (TIE * abs(value) + steepest * margin(x, 0.0)):
        least, most, passed = (least, np.inf, 0.0) if jump > 0.0 else (-np.inf, most, 0.0)
    a, b = -slope_at(q, low), -slope_at(q, high)
    spare = _CLEARLY * abs(q.slope)
    if least > most or max(least, min(a, b) - spare) > min(most, max(a, b) + spare):
        return passed
    left, right = x - high, x - low
    image = Quadratic(x - q.at, value + q.value, -q.slope, q.curve)
    push_piece(envelope, left - margin(left, abs(x)), right + margin(right, abs(x)), image)
    return 0.0


@inner
def _push_stationary(
    envelope: Envelope,
    p: Quadratic,
    left: float,
    right: float,
    q: Quadratic,
    low: float,
    high: float,
) -> None:
    """With t = u - (p.at - q.at), the slopes balance where x - p.at = q.curve t / total - drift."""
    total = p.curve + q.curve
    drift = (p.slope + q.slope) / (2.0 * total)
    origin = p.at - q.at
    a, b = _solve(q.curve / total, left - p.at + drift, right - p.at + drift)
    c, d = _solve(-p.curve / total, low - q.at + drift, high - q.at + drift)
    first, last = max(a, c), min(b, d)
    if not first < last:
        return
    # Held where it is lowest, and valued from its two parts: far from there they could cancel.
    slope = (q.curve * p.slope - p.curve * q.slope) / total
    t = lowest(Quadratic(0.0, 0.0, slope, p.curve * (q.curve / total)), first, last)
    x = q.curve / total * t - drift
    d = -p.curve / total * t - drift
    value = p.value + x * (p.slope + p.curve * x) + q.value + d * (q.slope + q.curve * d)
    curve = p.curve * (q.curve / total)
    best = Quadratic(origin + t, value, slope + 2.0 * curve * t, curve)
    first = origin + first
    last = origin + last
    magnitude = abs(origin)
    push_piece(envelope, first - margin(first, magnitude), last + margin(last, magnitude), best)


@inner
def _solve(rate: float, low: float, high: float) -> tuple[float, float]:
    """The interval of t with low <= rate t <= high."""
    if rate == 0.0:
        return (-np.inf, np.inf) if low <= 0.0 <= high else (np.inf, -np.inf)
    return min(low / rate, high / rate), max(low / rate, high / rate)
