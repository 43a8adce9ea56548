"""Knots cut each side of a variable into segments, on each of which a term has a line below it.

A concave term has its chord. A term with few pieces, or with no one shape, has a knot wherever a
piece ends. A convex term needs no segments: see `tangents`.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints, runs
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF, END, FORM, PARAM, POWER, fill_values
from pyomo_ddnorm.scales.shapes import CONCAVE, CONVEX, MIXED, scale_shapes

_PLACES = np.linspace(0.0, 1.0, 34)[1:-1]
_FEW_PIECES = 4  # on a side
_FARTHEST = 1e12  # for a knot


class Lines(NamedTuple):
    """intercept + slope size + square size^2, without the entry's weight.

    There is one for each pair of an entry and a segment of its variable.
    """

    entry: Ints
    segment: Ints
    intercept: Floats
    slope: Floats
    square: Floats


class Segments:
    """Segment k covers the sizes from near[k] to far[k] of sign[k] * x[variable[k]].

    The segments of a variable that is `folded` have the sign 1, and cover |x|.
    """

    def __init__(self, entries: Entries, domain: Domain, dialect: Dialect) -> None:
        self._entries = entries
        self._dialect = dialect
        kinds = _Kinds.of(entries, dialect.keeps_parabolas)
        self.is_convex = kinds.is_convex[entries.scale]
        self.is_exact = bool(kinds.is_exact[entries.scale].all())
        self._by_piece = kinds.by_piece[entries.scale]
        self.folded = (domain.lower < 0) & (domain.upper > 0) & dialect.folds_signs
        self.folded[entries.variable[~kinds.is_even[entries.scale] & ~self.is_convex]] = False
        self.is_broken = np.zeros(len(domain.lower), bool)  # has a knot at the end of a piece
        self._cover(domain)
        self._split_pieces()

    def sizes(self, x: Floats) -> Floats:
        """What each segment measures of a point."""
        own = x[self.variable]
        return np.where(self.folded[self.variable], np.abs(own), self.sign * own)

    def lines(self) -> Lines:
        entry, segment = self._pairs()
        lines = np.zeros((3, len(entry)))
        by_piece = self._by_piece[entry]
        lines[:2, ~by_piece] = self._chords(entry[~by_piece], segment[~by_piece])
        lines[:, by_piece] = self._below_pieces(entry[by_piece], segment[by_piece])
        return Lines(entry, segment, *lines)

    def add_knots(self, x: Floats) -> bool:
        """Make the chords exact at a point. False if that changes nothing."""
        size = np.clip(self.sizes(x), self.near, self.far)
        return self._split_inside(size, self._shortfalls(size) > 0)

    def add_knots_around(self, x: Floats, slack: float, is_linear: bool) -> bool:
        """Add knots where a point is undervalued. False if none is needed.

        Each knot costs a binary, so the penalties' smallest errors stay, up to `slack` in all.
        A concave cost over linear rows has its minimum at a vertex. Otherwise the next point would
        lie just beside this one, so knots go there too.
        """
        entries, wanted = self._entries, self.sizes(x)
        size = np.clip(wanted, self.near, self.far)
        missed = self._shortfalls(size, entries.weight) * (size == wanted)
        is_limited = np.isin(self.variable, entries.variable[entries.owner != OBJECTIVE])
        order = np.argsort(missed)
        order = order[~is_limited[order]]
        missed[order[np.cumsum(missed[order]) <= slack]] = 0.0
        is_vertex = is_linear & ~is_limited
        is_vertex &= ~np.isin(self.variable, entries.variable[self._by_piece])
        count = len(self.far)
        places = [size, (self.near + 3 * size) / 4, np.minimum((3 * size + self.far) / 4, 3 * size)]
        knots = np.array(places)
        is_knot = (missed > 0) & self._has_room(knots)
        is_knot[1:] &= ~is_vertex & (np.abs(knots[1:] - size) > self._shortest(size))
        self._split(np.nonzero(is_knot)[1], knots[is_knot])
        return len(self.far) > count

    def halve(self, prices: Floats, error: float) -> bool:
        """Split where lines are worst, if the entries at these prices miss by over `error`."""
        lengths = np.where(self.far < np.inf, self.far - self.near, 0.0)
        sizes = self.near + np.outer(_PLACES, lengths)
        missed = np.array([self._shortfalls(size, prices) for size in sizes])
        worst = missed.argmax(axis=0), np.arange(len(self.far))
        return self._split_inside(sizes[worst], missed[worst] > error)

    def _cover(self, domain: Domain) -> None:
        """One segment for each side that the domain reaches."""
        entries, shortest = self._entries, self._dialect.shortest_segment
        scaled = np.unique(entries.variable[~self.is_convex])
        lower, upper, hole = domain.select(scaled)
        folded = self.folded[scaled]
        far = np.r_[np.where(folded, np.maximum(upper, -lower), upper), np.where(folded, 0, -lower)]
        near = np.maximum(np.r_[lower, -upper], np.tile(hole, 2))
        # A bound may lie on a jump, where the piece before it holds.
        near -= shortest * np.tile(np.isin(scaled, entries.variable[self._by_piece]), 2)
        kept = far > 0
        self.variable = np.tile(scaled, 2)[kept]
        self.sign = np.repeat([1, -1], len(scaled))[kept]
        self.near = near.clip(0)[kept]
        self.far = np.maximum(far[kept], self.near + shortest)

    def _split_pieces(self) -> None:
        entry, segment = self._pairs()
        by_piece = self._by_piece[entry]
        segment, rows = self._pieces(entry[by_piece], segment[by_piece])
        ends = self._entries.table.pieces[rows, END]
        inside = (self.near[segment] < ends) & (ends < self.far[segment])
        self.is_broken[self.variable[segment[inside]]] = True
        self._split(segment[inside], ends[inside])

    def _pairs(self) -> tuple[Ints, Ints]:
        """Each entry that has segments, beside each of them."""
        entries = self._entries
        entry = entries.of_variables(self.variable)
        counts = np.bincount(entries.variable)[self.variable]
        segment = np.repeat(np.arange(len(self.far)), counts)
        kept = ~self.is_convex[entry]
        return entry[kept], segment[kept]

    def _sides(self, entry: Ints, segment: Ints) -> Ints:
        return 2 * self._entries.scale[entry] + (self.sign[segment] < 0)

    def _pieces(self, entry: Ints, segment: Ints) -> tuple[Ints, Ints]:
        """Each pair's segment, beside each row of the table on that side of the pair's entry."""
        first, sides = self._entries.table.first, self._sides(entry, segment)
        counts = np.diff(first)[sides]
        return np.repeat(segment, counts), runs(first[sides], counts)

    def _chords(self, entry: Ints, segment: Ints) -> tuple[Floats, Floats]:
        """With no far end, a chord has the slope that the term has in the end."""
        (pieces, first), sides = self._entries.table, self._sides(entry, segment)
        sign, near, far = (part[segment] for part in (self.sign, self.near, self.far))
        is_endless = far == np.inf
        far = np.where(is_endless, near + 1, far)
        low = np.where(near > 0, self._values(entry, sign * near), pieces[first[sides], C0])
        high = self._values(entry, sign * far)
        slopes = np.where(is_endless, pieces[first[sides + 1] - 1, C1], (high - low) / (far - near))
        intercepts = low - slopes * near
        slopes[(slopes * far < 1e-9 * high) & ~is_endless] = 0.0
        intercepts[intercepts < 1e-9 * high] = 0.0
        return intercepts, slopes

    def _below_pieces(self, entry: Ints, segment: Ints) -> tuple[Floats, Floats, Floats]:
        """Each concave part of the piece has its chord, and each convex one a tangent at `near`."""
        (pieces, first), sides = self._entries.table, self._sides(entry, segment)
        near, far = self.near[segment], self.far[segment]
        rows = first[sides]
        while (is_passed := pieces[rows, END] <= near).any():
            rows = rows + is_passed
        piece = pieces[rows].T
        square = piece[C2] * self._dialect.keeps_parabolas
        bend = piece[C2] - square
        other = np.where(bend < 0, far, near)
        intercept, slope = _below_atom(piece, near, far)
        intercept += piece[C0] - bend * near * other
        slope += piece[C1] + bend * (near + other)
        return intercept, slope, square

    def _values(self, entry: Ints, x: Floats) -> Floats:
        values = np.empty(len(entry))
        fill_values(self._entries.table, self._entries.scale[entry], x, values)
        return values

    def _shortfalls(self, size: Floats, prices: Floats | None = None) -> Floats:
        """What each segment's lines leave unpaid at a size, beyond rounding."""
        entry, segment, intercept, slope, square = self.lines()
        owed = (1 - 1e-7) * self._values(entry, (self.sign * size)[segment])
        at = size[segment]
        short = np.maximum(owed - intercept - (slope + square * at) * at, 0.0)
        weights = short if prices is None else short * prices[entry]
        return np.bincount(segment, weights, len(size)).astype(float)

    def _shortest(self, size: Floats) -> Floats:
        """Of a segment that ends at this size."""
        return self._dialect.shortest_segment * np.maximum(1.0, size / 10)

    def _has_room(self, size: Floats) -> Bools:
        least = self._shortest(size)
        return (self.near + least < size) & (size < np.minimum(self.far - least, _FARTHEST))

    def _split_inside(self, size: Floats, wanted: Bools) -> bool:
        """Each wanted segment at its size, if both parts are long enough."""
        split = np.flatnonzero(wanted & self._has_room(size))
        self._split(split, size[split])
        return len(split) > 0

    def _split(self, segment: Ints, knot: Floats) -> None:
        """Each knot starts a new segment. An old one may get several."""
        pairs = np.unique([segment, knot], axis=1)
        segment, knot = pairs[0].astype(np.int64), pairs[1]
        is_last = np.diff(segment, append=-1) != 0
        self.variable = np.append(self.variable, self.variable[segment])
        self.sign = np.append(self.sign, self.sign[segment])
        self.near = np.append(self.near, knot)
        self.far = np.append(self.far, np.where(is_last, self.far[segment], np.roll(knot, -1)))
        np.minimum.at(self.far, segment, knot)


class _Kinds(NamedTuple):
    """Of each scale function."""

    by_piece: Bools  # has a knot at the end of each piece
    is_convex: Bools  # has tangents, and no segments
    is_exact: Bools  # needs no further knots or tangents
    is_even: Bools

    @classmethod
    def of(cls, entries: Entries, keeps_parabolas: bool) -> "_Kinds":
        if not len(entries):
            return cls(*np.zeros((4, 0), bool))
        pieces, first = entries.table
        shapes = scale_shapes(entries.table)
        counts = np.diff(first).reshape(-1, 2).max(axis=1)
        has_square, has_atom = np.logical_or.reduceat(pieces[:, [C2, COEF]] != 0, first[:-1:2]).T
        is_kept = ~has_atom & (~has_square | keeps_parabolas)
        is_straight = is_kept & ~has_square & (counts == 1)
        is_short = counts <= np.where(shapes == CONCAVE, _FEW_PIECES, 1)
        by_piece = ~is_straight & ((shapes == MIXED) | is_kept & is_short)
        sides = np.split(pieces, first[1:-1])
        is_even = np.array(list(map(np.array_equal, sides[::2], sides[1::2])))
        is_exact = is_straight | by_piece & is_kept
        return cls(by_piece, (shapes == CONVEX) & ~by_piece, is_exact, is_even)


def _below_atom(piece: Floats, near: Floats, far: Floats) -> tuple[Floats, Floats]:
    """The intercept and slope under a piece's power or logarithm. With no end, a chord is flat."""
    is_power, p = piece[FORM] == POWER, np.where(piece[COEF] != 0, piece[PARAM], 1.0)

    def atom(size: Floats) -> Floats:
        return np.where(is_power, size**p, np.log1p(size / p))

    with np.errstate(all="ignore"):
        chord = np.where(far < np.inf, (atom(far) - atom(near)) / (far - near), 0.0)
        slope = np.where(is_power & (p >= 1), p * near ** (p - 1), chord)
        return piece[COEF] * (atom(near) - slope * near), piece[COEF] * slope
