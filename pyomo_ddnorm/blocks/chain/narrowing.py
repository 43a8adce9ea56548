"""Keeping a layer narrow: cutting it off at a ceiling, and merging nodes into one below them."""

import math

import numpy as np

from pyomo_ddnorm.blocks.chain.quadratics import (
    TIE,
    Quadratic,
    about,
    combined,
    constant,
    end_of,
    extend,
    extremes,
    height,
    load,
    lowest,
    margin,
    raised,
    store,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT

# What one step can err, in values and in positions: a few operations, and a tie at each merge.
_VERTICAL = 256 * UNIT
_HORIZONTAL = 32 * UNIT


@inner
def write_tidy(
    source: Floats, ceiling: float, magnitude: float, rows: Floats, first: int
) -> tuple[int, int, float]:
    """Copy a function, without what is above the ceiling and without slivers left by rounding.

    Returns the stop, the number of nodes, and the most that the step which made it can have erred.
    """
    stop = first
    nodes = 0
    error = 0.0
    left = -np.inf
    start = -np.inf
    for i in range(len(source)):
        right = end_of(source, i)
        q = load(source, i)
        a = left
        b = right
        left = right
        if q.value < np.inf:
            q = about(q, lowest(q, a, b))
        if q.value > ceiling or q.value == np.inf:
            stop = extend(rows, first, stop, right, constant(np.inf))
            continue
        if q.curve != 0.0 or q.slope != 0.0:
            if q.curve >= 0.0 and ceiling < np.inf:
                a, b = max(a, _rim(q, a, ceiling)), min(b, _rim(q, b, ceiling))
            way = max(q.at - a, b - q.at)
            steepest = abs(q.slope) + (2.0 * abs(q.curve) * way if q.curve != 0.0 else 0.0)
            position = max(abs(a), abs(b)) + magnitude
            size = abs(q.value) + steepest * way
            error = max(error, _VERTICAL * size + _HORIZONTAL * steepest * position)
        else:
            error = max(error, _VERTICAL * abs(q.value))
        stop = extend(rows, first, stop, a, constant(np.inf))
        before = load(rows, stop - 1) if stop > first else constant(np.inf)
        if before.value < np.inf and _nearly_alike(before, start, a, q, b):
            below, loss = _below_both(before, start, a, q, a, b)
            if loss <= 4.0 * TIE * abs(below.value):
                q = below
                a = start
                stop = stop - 1
                nodes = nodes - 1
        store(rows, stop, b, q)
        start = a
        nodes = nodes + 1
        stop = extend(rows, first, stop + 1, right, constant(np.inf))
    return stop, nodes, error


@inner
def _rim(q: Quadratic, end: float, ceiling: float) -> float:
    """On the way to `end`, a point past which a convex q stays above the ceiling."""
    if height(q, end) <= ceiling:
        return end
    sign = 1.0 if end > q.at else -1.0
    room = (ceiling - q.value) + TIE * abs(ceiling)
    slope = sign * q.slope
    spread = math.sqrt(slope * slope + 4.0 * q.curve * room)
    way = 2.0 * room / (slope + spread) if slope > 0.0 else (spread - slope) / (2.0 * q.curve)
    return q.at + sign * (way + margin(way, abs(q.at)))


@inner
def _nearly_alike(p: Quadratic, left: float, middle: float, q: Quadratic, right: float) -> bool:
    """A quick test that neighbours agree at the far end of the shorter one."""
    x = left if middle - left < right - middle else right
    return not abs(height(p, x) - height(q, x)) > 4.0 * TIE * abs(q.value)


@inner
def _below_both(
    p: Quadratic, a: float, b: float, q: Quadratic, c: float, d: float
) -> tuple[Quadratic, float]:
    """A quadratic that is below p on [a, b] and below q on [c, d], and by how much at most."""
    best, loss = constant(min(p.value, q.value)), np.inf
    for trial in range(4):
        r = best if trial == 0 else p if trial == 1 else q
        if trial == 3:  # through both far ends, and between the two at the middle
            x = 0.5 * (a + d)
            low = height(p, a)
            high = height(q, d)
            mid = height(p if x < b else q, x)
            r = Quadratic(
                x, mid, (high - low) / (d - a), 2.0 * (low + high - 2 * mid) / (d - a) ** 2
            )
            if not abs(r.value) + abs(r.slope) + abs(r.curve) < np.inf:
                break
        least, most = extremes(combined(r, -1.0, p, a, b), a, b)
        other_least, other_most = extremes(combined(r, -1.0, q, c, d), c, d)
        least, most = min(least, other_least), max(most, other_most)
        if most - least < loss:
            best, loss = raised(r, -most), most - least
    return about(best, lowest(best, a, d)), loss


@inner
def narrow(rows: Floats, first: int, stop: int, excess: int, losses: Floats) -> tuple[int, float]:
    """Merge neighbours, at the least loss, until there are `excess` fewer nodes.

    Returns the new stop, and a point that had about half of the old nodes on each side.
    """
    middle = end_of(rows, (first + stop - 1) // 2)
    for i in range(first, stop):
        losses[i - first] = _merged(rows, first, stop, i)[2]
    for _ in range(excess):
        i = first
        for j in range(first, stop):
            if losses[j - first] < losses[i - first]:
                i = j
        q, last, _ = _merged(rows, first, stop, i)
        store(rows, i, end_of(rows, last), q)
        stop -= last - i
        for j in range(i + 1, stop):
            store(rows, j, end_of(rows, j + last - i), load(rows, j + last - i))
            losses[j - first] = losses[j + last - i - first]
        for j in range(max(i - 2, first), i + 1):
            losses[j - first] = _merged(rows, first, stop, j)[2]
    return stop, middle


@inner
def _merged(rows: Floats, first: int, stop: int, i: int) -> tuple[Quadratic, int, float]:
    """Node i merged with the next, that one's row, and the loss. Closing a gap is a last resort."""
    p = load(rows, i)
    j = i + 1
    if j < stop and load(rows, j).value == np.inf:
        j += 1
    if j >= stop or p.value == np.inf:
        return p, i, np.inf
    left = end_of(rows, i - 1) if i > first else -np.inf
    q, loss = _below_both(
        p, left, end_of(rows, i), load(rows, j), end_of(rows, j - 1), end_of(rows, j)
    )
    return q, j, min(loss, 1e200) if j == i + 1 else 1e250 * (1.0 + min(loss, 1e50))
