"""Each variable's range, cut into segments on which its cost and all of its terms are smooth."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.variables.separable import Separable, Uses
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    COEF,
    END,
    FORM,
    LOGARITHM,
    PARAM,
    POWER,
    ScaleTable,
    piece_beyond,
)


class Segments(NamedTuple):
    """Variable j has segments first[j]:first[j+1], from left to right. None has 0 inside.

    At t, row r of `terms` is worth c0 + c1 |t| + c2 t^2 + c3 atom(|t|). Row 0 is the penalty, and
    the others are the ties. The atom is |t|^a if a > 0, and log(1 - |t| / a) if a < 0.
    """

    first: Ints
    variable: Ints
    left: Floats
    right: Floats
    atom: Floats
    terms: Floats
    cost: Floats  # each variable's (at, value, slope, curve)

    def select(self, kept: Any) -> "Segments":
        names = "variable", "left", "right", "atom", "terms"
        return self._replace(**{name: getattr(self, name)[kept] for name in names})


class _Terms(NamedTuple):
    first: Ints
    scale: Ints
    factor: Floats
    weight: Floats
    row: Ints
    linear: Floats


def cut_segments(found: Separable, entries: Entries, uses: Uses) -> Segments:
    """A convex cost is followed only for as long as it falls, if all else rises with |t|."""
    costs = found.costs
    size = len(found.origin)
    table = entries.table
    lower, upper, at = (part - found.origin for part in (costs.lower, costs.upper, costs.at))
    near = np.clip(0.0, lower, upper)
    convex = (costs.curve >= 0) & found.rises
    at = np.where((costs.curve == 0) & (costs.slope == 0), near, at)
    lower = np.where(convex, np.minimum(near, at), lower)
    upper = np.where(convex, np.maximum(near, at), upper)
    order = np.argsort(found.variable, kind="stable")
    first = np.searchsorted(found.variable[order], np.arange(size + 1))
    scale = entries.scale[order]
    row = uses.owner[order] + 1
    linear = uses.linear.copy(order="C")
    terms = _Terms(first, scale, found.factor[order], uses.weight[order], row, linear)
    pieces = np.diff(table.first[::2])[entries.scale]
    room = 3 * size + int((pieces - 2).sum())
    cost = np.column_stack([at, costs.value, costs.slope, costs.curve])
    left, right, atom = np.zeros((3, room))
    starts = np.zeros(size + 1, np.int64)
    variable = np.zeros(room, np.int64)
    rows = np.zeros((room, len(linear) + 1, 4))
    out = Segments(starts, variable, left, right, atom, rows, cost)
    _fill(terms, table, lower, upper, out)
    return out.select(slice(starts[-1]))


@lean_kernel
def _fill(terms: _Terms, table: ScaleTable, lower: Floats, upper: Floats, out: Segments) -> None:
    stop = out.first[0]
    for j in range(len(lower)):
        start = stop
        stop = _fill_side(terms, table, j, -1.0, max(-upper[j], 0.0), -lower[j], out, stop)
        for i in range((stop - start) // 2):
            _swap(out, start + i, stop - 1 - i)
        middle = stop
        stop = _fill_side(terms, table, j, 1.0, max(lower[j], 0.0), upper[j], out, stop)
        covered = False  # by a segment that does not jump at 0
        for k in range(max(middle - 1, start), min(middle + 1, stop)):
            jump = 0.0
            for row in range(out.terms.shape[1]):
                jump += abs(out.terms[k, row, 0])
            covered |= jump == 0.0
        if lower[j] <= 0.0 <= upper[j] and not covered:
            out.variable[stop] = j
            for k in range(stop, middle, -1):
                _swap(out, k, k - 1)
            stop += 1
        out.first[j + 1] = stop


@inner
def _fill_side(
    terms: _Terms,
    table: ScaleTable,
    j: int,
    sign: float,
    near: float,
    far: float,
    out: Segments,
    k: int,
) -> int:
    """The sizes from `near` to `far`. A piece holds its far end, so `near` may be a segment."""
    rows = table.pieces
    done = far <= 0.0
    probe = near * (1.0 - 1e-15)
    while not done:
        end = far
        for b in range(len(terms.linear)):
            out.terms[k, b + 1, 1] = sign * terms.linear[b, j]
        for e in range(terms.first[j], terms.first[j + 1]):
            size = abs(terms.factor[e])
            weight = terms.weight[e]
            row = terms.row[e]
            side = 2 * terms.scale[e] + (sign * terms.factor[e] < 0.0)
            i = piece_beyond(table, side, size * probe)
            while rows[i, END] / size <= probe:
                i += 1
            end = min(end, rows[i, END] / size)
            out.terms[k, row, 0] += weight * rows[i, C0]
            out.terms[k, row, 1] += weight * rows[i, C1] * size
            out.terms[k, row, 2] += weight * rows[i, C2] * size * size
            if rows[i, FORM] == POWER:
                out.atom[k] = rows[i, PARAM]
                out.terms[k, row, 3] += weight * rows[i, COEF] * size ** rows[i, PARAM]
            elif rows[i, FORM] == LOGARITHM:
                out.atom[k] = -rows[i, PARAM] / size
                out.terms[k, row, 3] += weight * rows[i, COEF]
        x, y = sign * near, sign * max(end, near)
        out.variable[k] = j
        out.left[k] = min(x, y)
        out.right[k] = max(x, y)
        near = max(end, near)
        probe = end
        done = end >= far
        k = k + 1
    return k


@inner
def _swap(out: Segments, i: int, k: int) -> None:
    for part in (out.left, out.right, out.atom):
        part[i], part[k] = part[k], part[i]
    for row in range(out.terms.shape[1]):
        for c in range(4):
            out.terms[i, row, c], out.terms[k, row, c] = out.terms[k, row, c], out.terms[i, row, c]


@inner
def atom_value(a: float, size: float) -> float:
    if a > 0.0:
        return math.sqrt(size) if a == 0.5 else size**a
    return math.log1p(-size / a) if a < 0.0 else 0.0


@inner
def fill_column(segments: Segments, k: int, t: float, column: Floats) -> None:
    """The cost at a point of segment k, and then its use of each tie."""
    size = abs(t)
    terms = segments.terms
    cost = segments.cost
    atom = atom_value(segments.atom[k], size)
    j = segments.variable[k]
    for row in range(len(column)):
        polynomial = terms[k, row, 0] + size * (terms[k, row, 1] + size * terms[k, row, 2])
        column[row] = polynomial + terms[k, row, 3] * atom
    way = t - cost[j, 0]
    column[0] += cost[j, 1] + way * (cost[j, 2] + way * cost[j, 3])


@inner
def segment_at(segments: Segments, j: int, t: float) -> int:
    """Where two segments meet, the one nearer to 0 has the point."""
    first, last = segments.first[j], segments.first[j + 1] - 1
    for k in range(first, last):
        if t < segments.right[k] or t == segments.right[k] and t > 0.0:
            return k
        if t == 0.0 == segments.right[k] and segments.left[k + 1] < segments.right[k + 1]:
            jump = 0.0
            for row in range(segments.terms.shape[1]):
                jump += abs(segments.terms[k, row, 0])
            if jump == 0.0:
                return k
    return last
