"""curvature x^2 + a weighted sum of scale functions, on a domain, as a list of arcs.

An arc is a piece (see `pieces`) that is convex or concave throughout, with a SIGN: it covers
x = SIGN t for t in [START, END]. Arcs are listed from left to right, and x = 0 is an arc of its
own. The conjugate, the envelope and the level sets of the function all come from this list.
"""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    COEF,
    END,
    FORM,
    LOGARITHM,
    NO_HOLE,
    PARAM,
    POLYNOMIAL,
    POWER,
    START,
    ScaleTable,
    holds_zero,
    piece_beyond,
    piece_derivatives,
    piece_value,
    side_range,
)

SIGN, CONVEX = 8, 9
ARC_COLUMNS = 10


def arc_capacity(table: ScaleTable, scales: Ints) -> Ints:
    """How many arcs each of these scales can add to a variable, beyond SPARE_ARCS."""
    first = table.first
    atoms = np.concatenate([[0], np.cumsum(table.pieces[:, FORM] != POLYNOMIAL)])
    begin, end = first[2 * scales], first[2 * scales + 2]
    return end - begin - 2 + atoms[end] - atoms[begin]


SPARE_ARCS = 5  # zero, and on each side a first piece and a lone point where a jump begins


@inner
def copy_arc(source: Floats, k: int, target: Floats, at: int) -> None:
    for column in range(ARC_COLUMNS):
        target[at, column] = source[k, column]


@inner
def write_line(
    arcs: Floats, at: int, start: float, end: float, sign: float, constant: float, slope: float
) -> None:
    """The arc constant + slope t."""
    arcs[at, START], arcs[at, END], arcs[at, SIGN], arcs[at, CONVEX] = start, end, sign, 1.0
    arcs[at, C0], arcs[at, C1], arcs[at, C2] = constant, slope, 0.0
    arcs[at, FORM], arcs[at, COEF], arcs[at, PARAM] = POLYNOMIAL, 0.0, 0.0


@inner
def _split_at_inflection(arcs: Floats, at: int) -> int:
    """Mark an arc's shape, in two arcs if it turns. Returns the next free row."""
    square, form, coef, p = arcs[at, C2], arcs[at, FORM], arcs[at, COEF], arcs[at, PARAM]
    convex_atom = form == POLYNOMIAL or (form == POWER and p > 1.0)
    if form == POLYNOMIAL or (square >= 0.0 if convex_atom else square <= 0.0):
        arcs[at, CONVEX] = 1.0 if convex_atom and square >= 0.0 else 0.0
        return at + 1
    if form == LOGARITHM:
        turn = math.sqrt(coef / (2.0 * square)) - p
    else:
        turn = (-2.0 * square / (coef * p * (p - 1.0))) ** (1.0 / (p - 2.0))
    convex_first = 1.0 if form == POWER and 1.0 < p < 2.0 else 0.0
    if not arcs[at, START] < turn < arcs[at, END]:
        arcs[at, CONVEX] = convex_first if turn >= arcs[at, END] else 1.0 - convex_first
        return at + 1
    copy_arc(arcs, at, arcs, at + 1)
    arcs[at, END], arcs[at + 1, START] = turn, turn
    arcs[at, CONVEX], arcs[at + 1, CONVEX] = convex_first, 1.0 - convex_first
    return at + 2


@inner
def build_arcs(
    table: ScaleTable,
    scales: Ints,
    weights: Floats,
    curvature: float,
    lower: float,
    upper: float,
    hole: float,
    arcs: Floats,
    at: int,
) -> int:
    """Write the arcs from row `at`, and return the next free row. At most one scale has an atom."""
    rows, begin = table.pieces, at
    for negative in range(1, -1, -1):
        near, far = side_range(lower, upper, hole, negative == 1)
        # A closed inner end belongs to the piece that ends there, which may lie below a jump.
        t, probe = near, near * (1.0 - 2e-16) if near > hole else near
        while near <= far:
            write_line(arcs, at, t, far, 1.0 - 2.0 * negative, 0.0, 0.0)
            arcs[at, C2] = curvature
            for e in range(len(scales)):
                if weights[e] > 0.0:
                    k = piece_beyond(table, 2 * scales[e] + negative, probe)
                    arcs[at, END] = min(arcs[at, END], rows[k, END])
                    for column in range(C0, C2 + 1):
                        arcs[at, column] += weights[e] * rows[k, column]
                    if rows[k, FORM] != POLYNOMIAL:
                        arcs[at, FORM], arcs[at, PARAM] = rows[k, FORM], rows[k, PARAM]
                        arcs[at, COEF] += weights[e] * rows[k, COEF]
            t = probe = arcs[at, END]
            at = _split_at_inflection(arcs, at)
            if t >= far:
                break
        if negative:
            for i in range((at - begin) // 2):
                for column in range(ARC_COLUMNS):
                    a, b = begin + i, at - 1 - i
                    arcs[a, column], arcs[b, column] = arcs[b, column], arcs[a, column]
            if holds_zero(lower, upper, hole):
                write_line(arcs, at, 0.0, 0.0, 1.0, 0.0, 0.0)
                at += 1
    return at


@inner
def size_at_slope(
    arcs: Floats, k: int, slope: float, bend: float, low: float, high: float
) -> float:
    """The t in [low, high] that minimises a convex arc + bend t^2 / 2 - slope t."""
    square = 2.0 * arcs[k, C2] + bend
    if arcs[k, FORM] == POLYNOMIAL:
        if square > 0.0:
            return min(max((slope - arcs[k, C1]) / square, low), high)
        return high if slope > arcs[k, C1] else low
    if piece_derivatives(arcs, k, low)[0] + bend * low >= slope:
        return low
    if square > 0.0:  # neither part can be steeper than the two together
        high = max(min(high, (slope - arcs[k, C1]) / square), low)
    if square >= 0.0 and arcs[k, FORM] == POWER and arcs[k, PARAM] > 1.0:
        p = arcs[k, PARAM]
        high = max(min(high, ((slope - arcs[k, C1]) / (arcs[k, COEF] * p)) ** (1 / (p - 1))), low)
        if square == 0.0:
            return high
    t = high
    for step in range(300):  # Newton's method inside a bracket, which is halved if that is slow
        first, second = piece_derivatives(arcs, k, t)
        excess = first + bend * t - slope
        low, high = (low, t) if excess > 0.0 else (t, high)
        guess = t - excess / (second + bend)
        if abs(guess - t) <= 1e-11 * t or high - low <= 1e-15 * high:
            return min(max(guess, low), high) if guess == guess else t
        t = guess if low < guess < high and (step < 12 or step % 2) else 0.5 * (low + high)
    return t


@inner
def arc_minimum(arcs: Floats, k: int, u: float, low: float, high: float) -> tuple[float, float]:
    """The least of arc(x) - u x over sizes in [low, high], and the size that gives it."""
    slope = u * arcs[k, SIGN]
    if arcs[k, CONVEX] == 1.0:
        t = size_at_slope(arcs, k, slope, 0.0, low, high)
        return (piece_value(arcs, k, t) - slope * t if t < np.inf else -np.inf), t
    near = piece_value(arcs, k, low) - slope * low
    if high == np.inf:  # a concave atom grows slower than any line
        return (-np.inf, high) if slope > arcs[k, C1] else (near, low)
    far = piece_value(arcs, k, high) - slope * high
    return (far, high) if far < near else (near, low)


@inner
def tilted_minimum(arcs: Floats, begin: int, end: int, u: float) -> tuple[float, float]:
    """The least of f(x) - u x, which is minus the conjugate at u, and an x that gives it."""
    least, where = np.inf, 0.0
    for k in range(begin, end):
        value, t = arc_minimum(arcs, k, u, arcs[k, START], arcs[k, END])
        if value < least or (value == least and t < abs(where)):
            least, where = value, t * arcs[k, SIGN]
    return least, where


@inner
def _crossing(
    arcs: Floats, k: int, slope: float, level: float, inside: float, outside: float
) -> float:
    """Where arc - slope t first exceeds `level` on the way from `inside`, erring outward."""
    if outside == np.inf:
        outside = max(2.0 * inside, 1e-3)
        while piece_value(arcs, k, outside) - slope * outside <= level:
            inside, outside = outside, 8.0 * outside
            if outside > 1e30:
                return np.inf
    elif piece_value(arcs, k, outside) - slope * outside <= level:
        return outside
    if arcs[k, FORM] == POLYNOMIAL:
        way = 1.0 if outside > inside else -1.0
        spare = max(level - piece_value(arcs, k, inside) + slope * inside, 0.0)
        rise = way * (arcs[k, C1] + 2.0 * arcs[k, C2] * inside - slope)
        root = math.sqrt(max(rise * rise + 4.0 * arcs[k, C2] * spare, 0.0))
        if rise > 0.0 or arcs[k, C2] > 0.0:
            step = 2.0 * spare / (rise + root) if rise > 0.0 else (root - rise) / (2 * arcs[k, C2])
            return inside + way * min(step * (1.0 + 1e-6) + 1e-9 * inside, abs(outside - inside))
    for _ in range(7):
        middle = 0.5 * (inside + outside)
        if piece_value(arcs, k, middle) - slope * middle <= level:
            inside = middle
        else:
            outside = middle
    return outside


@inner
def sublevel_domain(
    arcs: Floats, begin: int, end: int, u: float, level: float
) -> tuple[float, float, float]:
    """A domain (lower, upper, hole) that holds every x with f(x) - u x <= level."""
    lower, upper, nearest = np.inf, -np.inf, np.inf
    zero_stays = False
    for k in range(begin, end):
        low, high, sign = arcs[k, START], arcs[k, END], arcs[k, SIGN]
        value, t = arc_minimum(arcs, k, u, low, high)
        if value > level:
            continue
        if t < np.inf:
            low = _crossing(arcs, k, u * sign, level, t, low)
            high = _crossing(arcs, k, u * sign, level, t, high)
        zero_stays |= arcs[k, END] == 0.0
        lower, upper = min(lower, sign * low, sign * high), max(upper, sign * low, sign * high)
        nearest = min(nearest, low)
    return lower, upper, NO_HOLE if zero_stays else nearest * (1.0 - 1e-12)
