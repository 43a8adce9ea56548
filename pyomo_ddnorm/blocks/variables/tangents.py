"""On each segment a curve is replaced by a tangent. Shorter segments bring it closer."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.variables.curves import Curves
from pyomo_ddnorm.blocks.variables.intervals import Segments
from pyomo_ddnorm.blocks.variables.pricing import Box
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints, runs

_PIECES = 4  # into which a part is cut
_INSIDE = 1e-9  # of a range: at its very end a curve may have no tangent


class Table(NamedTuple):
    """The `segments` are the `plain` ones, with their tangents in the row of the penalty."""

    plain: Segments
    segments: Segments
    size: float = 0.0  # the most that the tangents' parts add up to, for their rounding


class Tangents:
    def __init__(self, curves: Curves, lower: Floats, upper: Floats) -> None:
        self._curves = curves
        self._lower = lower + _INSIDE * (upper - lower)
        self._upper = upper - _INSIDE * (upper - lower)
        self._reach = np.maximum(np.abs(lower), np.abs(upper))

    def table(self, plain: Segments) -> Table:
        if not self._curves.families:
            return Table(plain, plain)
        heights, slopes = self._lines(plain.variable, (plain.left + plain.right) / 2)
        terms = plain.terms.copy()
        terms[:, 0, 0] += heights
        terms[:, 0, 1] += np.where(plain.left < 0, -slopes, slopes)
        sizes = np.abs(heights) + np.abs(slopes) * np.maximum(-plain.left, plain.right)
        size = np.maximum.reduceat(sizes, plain.first[:-1]).sum()
        return Table(plain, plain._replace(terms=terms), float(size))

    def errors(self, table: Table, segment: Ints, t: Floats) -> Floats:
        """How far the tangents of some segments lie below their curves, at a point of each."""
        heights, slopes = self._lines(table.plain.variable[segment], t)
        added = table.segments.terms[segment, 0, :2] - table.plain.terms[segment, 0, :2]
        return heights + slopes * t - added[:, 0] - added[:, 1] * np.abs(t)

    def finer(self, table: Table, box: Box, is_cut: Bools) -> tuple[Table, Box]:
        """A segment for each part of a box, and several for those that are cut."""
        counts = np.where(is_cut & (box.left < box.right), _PIECES, 1)
        part, k = np.repeat(np.arange(len(counts)), counts), runs(0 * counts, counts)
        left = box.left[part] + (box.right - box.left)[part] * (k / counts[part])
        right = np.where(k + 1 < counts[part], np.roll(left, -1), box.right[part])
        plain = table.plain.select(box.segment[part])
        first = np.searchsorted(plain.variable, np.arange(len(plain.first)))
        plain = plain._replace(first=first, left=left, right=right)
        return self.table(plain), Box(np.arange(len(left)), left, right)

    def _lines(self, variable: Ints, t: Floats) -> tuple[Floats, Floats]:
        inside = np.clip(t, self._lower[variable], self._upper[variable])
        return self._curves.tangents(variable, inside, self._reach[variable])
