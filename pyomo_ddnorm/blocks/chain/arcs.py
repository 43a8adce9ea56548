"""The arcs of each vertex and each link: the closed pieces whose least is its cost.

An arc is a quadratic on an interval, which may be one point, and a step in the count state.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.chain.quadratics import (
    Full,
    Quadratic,
    about,
    combined,
    constant,
    end_of,
    load,
    lowest,
    store,
)
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.scales.pieces import (
    END,
    PARAM,
    START,
    ScaleTable,
    piece_beyond,
    piece_derivatives,
    piece_value,
)


class PlacedTerms(NamedTuple):
    """Vertex or link s, at t, pays weight * scale(factor t + shift) for first[s]:first[s+1].

    A term with knots is replaced by lines below it, which touch it at the knots.
    """

    first: Ints
    scale: Ints
    factor: Floats
    shift: Floats
    weight: Floats
    step: Ints  # what a nonzero adds to the count state, or -1 if that is more than fits
    first_knot: Ints
    knots: Floats


class Arcs(NamedTuple):
    """Vertex or link s has first[s]:first[s+1]. `rows` holds their right ends and quadratics."""

    first: Ints
    left: Floats
    rows: Floats
    step: Ints


@inner
def plus(radices: Ints, i: int, j: int) -> int:
    """The sum of two count states, which have a digit for each limit, or -1 if one overflows."""
    if i < 0 or j < 0:
        return -1
    a, b = i, j
    for k in range(len(radices) - 1):
        if a % radices[k] + b % radices[k] >= radices[k]:
            return -1
        a, b = a // radices[k], b // radices[k]
    return i + j if a + b < radices[-1] else -1


@lean_kernel
def fill_arcs(
    smooth: Floats, integer: Bools, terms: PlacedTerms, table: ScaleTable, radices: Ints, arcs: Arcs
) -> None:
    """`smooth` has (lower, at, value, slope, curve, upper, tolerance) of each vertex or link."""
    stop = 0
    for s in range(len(smooth)):
        first = stop
        lower, upper = smooth[s, 0], smooth[s, 5]
        q = load(smooth, s)
        if s < len(integer) and integer[s]:
            for k in range(int(upper - lower) + 1):
                stop = _put(arcs, stop, lower + k, lower + k, q, 0)
        else:
            stop = _put(arcs, stop, lower, upper, q, 0)
        for term in range(terms.first[s], terms.first[s + 1]):
            if terms.weight[term] > 0.0 or terms.step[term] != 0:
                end = _write_term(terms, term, table, arcs, stop)
                stop = _add_up(arcs, first, stop, end, radices, smooth[s, 6])
        arcs.first[s + 1] = stop


@inner
def _put(arcs: Arcs, k: int, left: float, right: float, q: Quadratic, step: int) -> int:
    if k >= len(arcs.left):
        raise Full
    store(arcs.rows, k, right, q)
    arcs.left[k] = left
    arcs.step[k] = step
    return k + 1


@inner
def _add_up(arcs: Arcs, first: int, middle: int, stop: int, radices: Ints, tolerance: float) -> int:
    """Replace two runs of arcs by the sums of all pairs that meet, or come within `tolerance`."""
    rows = arcs.rows
    end = stop
    for i in range(first, middle):
        for j in range(middle, stop):
            left, right = max(arcs.left[i], arcs.left[j]), min(end_of(rows, i), end_of(rows, j))
            step = plus(radices, arcs.step[i], arcs.step[j])
            if left <= right + tolerance and step >= 0:
                left, right = min(left, right), max(left, right)
                q = combined(load(rows, i), 1.0, load(rows, j), left, right)
                end = _put(arcs, end, left, right, about(q, lowest(q, left, right)), step)
    for k in range(stop, end):
        first = _put(arcs, first, arcs.left[k], end_of(rows, k), load(rows, k), arcs.step[k])
    return first


@inner
def _write_term(terms: PlacedTerms, term: int, table: ScaleTable, arcs: Arcs, stop: int) -> int:
    """From left to right. Equal flat tails become one arc over the whole line, which comes last."""
    factor = terms.factor[term]
    shift = terms.shift[term]
    weight = terms.weight[term]
    knots = terms.knots[terms.first_knot[term] : terms.first_knot[term + 1]]
    right_side = 2 * terms.scale[term]
    step = terms.step[term]
    tail = _part(table, right_side, knots, _parts(table, right_side, knots) - 1)[1]
    other = _part(table, right_side + 1, knots, _parts(table, right_side + 1, knots) - 1)[1]
    capped = tail[1:] == other[1:] == (tail.value, 0.0, 0.0)
    for half in range(2):
        sign = 1.0 if (half == 1) == (factor > 0.0) else -1.0
        side = right_side + (sign < 0.0)
        count = _parts(table, side, knots) - capped
        for k in range(count):
            far, q = _part(table, side, knots, k if half else count - 1 - k)
            a, b = (sign * q.at - shift) / factor, (sign * far - shift) / factor
            rate = sign * factor
            q = Quadratic(a, weight * q.value, weight * q.slope * rate, weight * q.curve * rate**2)
            stop = _put(arcs, stop, min(a, b), max(a, b), q, step)
        if half == 0:
            stop = _put(arcs, stop, -shift / factor, -shift / factor, constant(0.0), 0)
    if capped:
        stop = _put(arcs, stop, -np.inf, np.inf, constant(weight * tail.value), step)
    return stop


@inner
def _parts(table: ScaleTable, side: int, knots: Floats) -> int:
    return len(knots) + 1 if len(knots) else table.first[side + 1] - table.first[side]


@inner
def _part(table: ScaleTable, side: int, knots: Floats, k: int) -> tuple[float, Quadratic]:
    """The far end of one side's k-th part, and its quadratic about the near end."""
    if len(knots):
        far = knots[k] if k < len(knots) else np.inf
        return far, part_below(table, side, knots[k - 1] if k else 0.0, far)
    rows = table.pieces
    k = table.first[side] + k
    slope, bend = piece_derivatives(rows, k, rows[k, START])
    value = piece_value(rows, k, rows[k, START])
    return rows[k, END], Quadratic(rows[k, START], value, slope, bend / 2.0)


@inner
def part_below(table: ScaleTable, side: int, near: float, far: float) -> Quadratic:
    """What starts on the function just past `near`, and stays below it up to `far`.

    That is the steepest such line, or for a convex power a parabola that touches it at `near`.
    """
    rows = table.pieces
    k = piece_beyond(table, side, near)
    value = piece_value(rows, k, near)
    slope, bend = piece_derivatives(rows, k, near)
    if bend > 0.0:
        slope, curve = (slope, bend / 2.0) if near > 0.0 else (0.0, 0.0)
        if rows[k, PARAM] < 2.0:  # the curvature falls, so the parabola is made to meet it at `far`
            rise = piece_value(rows, k, far) * (1.0 - 8 * UNIT) - value - slope * (far - near)
            curve = max(rise, 0.0) / (far - near) ** 2 if far < np.inf else 0.0
        return Quadratic(near, value, slope, curve)
    while k < table.first[side + 1] and rows[k, START] < far:
        end = min(rows[k, END], far)
        if end < np.inf:
            slope = min(
                slope, (piece_value(rows, k, end) * (1.0 - 8 * UNIT) - value) / (end - near)
            )
        else:
            last, bend = piece_derivatives(rows, k, max(rows[k, START], near))
            slope = min(slope, 0.0 if bend < 0.0 else last)
        k += 1
    return Quadratic(near, value, max(slope, 0.0), 0.0)
