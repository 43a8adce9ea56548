"""Piecewise linear functions that lie below the scale terms, and meet them at chosen knots."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF, END, FORM, PARAM, POWER, START
from pyomo_ddnorm.scales.shapes import CONVEX, scale_shapes

_CLOSEST = 1e-6  # knots stay this share of their size apart
_WORTHWHILE = 1e-8  # the least relative error that earns a knot
_NEAREST, _FARTHEST = 1e-5, 1e12  # for knots: solvers misjudge a segment that is shorter


class Segment(NamedTuple):
    """constant + slope * size + square * size^2, for start <= size <= end."""

    start: float
    end: float
    constant: float
    slope: float
    square: float = 0.0

    @property
    def is_flat(self) -> bool:
        return not (self.slope or self.square)


class Segments:
    """Straight pieces are exact, and so are quadratic ones if it `keeps_squares`.

    The others get chords where they are concave, and tangents where they are convex.
    """

    def __init__(self, entries: Entries, keeps_squares: bool) -> None:
        self._entries, self._keeps_squares = entries, keeps_squares
        self._pieces, self._first = entries.table
        self.is_convex = (scale_shapes(entries.table) == CONVEX)[entries.scale]
        self.is_exact = not any(map(self._is_curved, self._pieces.tolist()))
        self._knots: list[set[float]] = [set() for _ in range(len(entries))]
        self._reach = 100.0  # how far knots go on a piece that has no end

    def is_even(self, e: int) -> bool:
        return np.array_equal(self._side(e, False), self._side(e, True))

    def of(self, e: int, negative: bool, nearest: float, farthest: float) -> list[Segment]:
        """They cover the sizes from `nearest` to `farthest`, on one side of zero."""
        pieces, farthest = self._side(e, negative).tolist(), max(farthest, 10 * _NEAREST)
        found = [Segment(0.0, 0.0, 0.0, 0.0)] if nearest == 0 and pieces[0][C0] > 0 else []
        for piece in pieces:
            start, end = max(piece[START], nearest), min(piece[END], farthest)
            if start > end or end == piece[START]:
                continue
            if not self._is_curved(piece):
                found.append(Segment(start, end, piece[C0], piece[C1], piece[C2]))
            else:
                knots = self._knots_within(e, piece, start, end)
                found += [_line_below(piece, *ends) for ends in zip(knots, knots[1:])]
        return found or [Segment(0.0, 0.0, 0.0, 0.0)]

    def sharpen(self, x: Floats, box: Domain, is_bent: bool, slack: float) -> bool:
        """Add knots where a point is undervalued. False if none is needed.

        Each knot costs a binary, so the penalties' smallest errors stay, up to `slack` in all.
        A concave cost over linear rows has its minimum at a vertex. Otherwise, or if the problem
        `is_bent`, the next point would lie just beside this one, so knots go there too.
        """
        entries, wanted = self._entries, []
        values = entries.values(x)
        for e in np.flatnonzero(values).tolist():
            j = entries.variable[e]
            size, lower, upper = abs(x[j]), box.lower[j], box.upper[j]
            low, high = (lower, upper) if x[j] > 0 else (-upper, -lower)
            farthest = max(high, -low) if self.is_even(e) else high
            for start, end, a, b, c in self.of(e, x[j] < 0, max(low, 0.0), farthest):
                error = values[e] - entries.weight[e] * (a + (b + c * size) * size)
                is_inside = max(start, _NEAREST) < size <= min(end, _FARTHEST)
                if is_inside and error > _WORTHWHILE * values[e]:
                    beside = {(start + 3 * size) / 4, min((3 * size + end) / 4, 3 * size)}
                    is_vertex = not (is_bent or self.is_convex[e]) and entries.owner[e] == OBJECTIVE
                    wanted.append((error, e, {size} if is_vertex else {size, *beside}))
        count = sum(map(len, self._knots))
        for error, e, knots in sorted(wanted, key=lambda item: item[0]):
            if entries.owner[e] == OBJECTIVE and error <= slack:
                slack -= error
            else:
                self._knots[e] |= knots
        return sum(map(len, self._knots)) > count

    def reach_out(self) -> bool:
        """Follow endless pieces further. False if that cannot help."""
        self._reach *= 1e3
        return not self.is_exact and self._reach < _FARTHEST

    def _is_curved(self, piece: list[float]) -> bool:
        """A convex term's segments are used beyond their ends, where a parabola may be above it."""
        is_whole = (piece[START], piece[END]) == (0, math.inf)
        is_kept = self._keeps_squares and (piece[C2] < 0 or is_whole)
        return bool(piece[COEF] or piece[C2] and not is_kept)

    def _side(self, e: int, negative: bool) -> Floats:
        side = 2 * self._entries.scale[e] + negative
        return self._pieces[self._first[side] : self._first[side + 1]]

    def _knots_within(self, e: int, piece: list[float], start: float, end: float) -> list[float]:
        if end == math.inf:
            first = np.geomspace(0.1, self._reach, round(math.log10(self._reach)) + 2)
        elif self.is_convex[e]:
            first = (end - start) * np.linspace(0, 0.99, 9) ** 2
        else:
            first = (end - start) * np.array([1 / 8] if piece[COEF] else [1 / 2])
        knots = [start]
        for knot in sorted(self._knots[e].union((start + first).tolist())):
            if max(knots[-1] * (1 + _CLOSEST), _NEAREST) < knot < end * (1 - _CLOSEST):
                knots.append(knot)
        return [*knots, end]


def _line_below(piece: list[float], start: float, end: float) -> Segment:
    """It meets the piece at `start`. An atom never falls, so with no end its chord is flat."""
    p = piece[PARAM]

    def atom(t: float) -> float:
        return piece[COEF] * (t**p if piece[FORM] == POWER else math.log1p(t / p))

    far = start if piece[C2] >= 0 else end
    constant, slope = piece[C0] - piece[C2] * start * far, piece[C1] + piece[C2] * (start + far)
    if piece[COEF]:
        if piece[FORM] == POWER and p >= 1:
            rise = piece[COEF] * p * start ** (p - 1)
        else:
            rise = (atom(end) - atom(start)) / (end - start) if start < end < math.inf else 0.0
        constant, slope = constant + atom(start) - rise * start, slope + rise
    return Segment(start, end, constant, slope)
