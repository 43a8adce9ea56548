"""On each segment a curve is replaced by a tangent. Shorter segments bring it closer."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.variables.curves import Curves
from pyomo_ddnorm.blocks.variables.intervals import Segments
from pyomo_ddnorm.blocks.variables.pricing import Box
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints, runs

_PIECES = 4  # into which a part is cut
_INSIDE = 1e-9  # of a range, or of its end if less: at its very end a curve may have no tangent


class Table(NamedTuple):
    """The `segments` are the `plain` ones, with their tangents in the row of the penalty."""

    plain: Segments
    segments: Segments
    is_finite: bool = True  # no tangent has overflowed


class Tangents:
    """A sum errs by `share` of its parts. Each tangent pays for its own, as far ones are huge."""

    def __init__(self, curves: Curves, lower: Floats, upper: Floats, share: float) -> None:
        self._curves = curves
        self._lower = lower + _INSIDE * np.minimum(upper - lower, 1 + np.abs(lower))
        self._upper = upper - _INSIDE * np.minimum(upper - lower, 1 + np.abs(upper))
        self._share = share

    def table(self, plain: Segments) -> Table:
        if not self._curves.families:
            return Table(plain, plain)
        heights, slopes = self._lines(plain, slice(None), (plain.left + plain.right) / 2)
        terms = plain.terms.copy()
        terms[:, 0, 0] += heights
        terms[:, 0, 1] += np.where(plain.left < 0, -slopes, slopes)
        return Table(plain, plain._replace(terms=terms), bool(np.isfinite(heights).all()))

    def errors(self, table: Table, segment: Ints, t: Floats) -> Floats:
        """How far the tangents of some segments lie below their curves, at a point of each."""
        heights, slopes = self._lines(table.plain, segment, t)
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

    def _lines(self, plain: Segments, segment: Ints | slice, t: Floats) -> tuple[Floats, Floats]:
        """The heights at 0 and the slopes of lines that lie below the curves on some segments."""
        variable = plain.variable[segment]
        reach = np.maximum(-plain.left[segment], plain.right[segment])
        inside = np.clip(t, self._lower[variable], self._upper[variable])
        heights, slopes = self._curves.tangents(variable, inside, reach)
        with np.errstate(all="ignore"):
            return heights - 2 * self._share * (np.abs(heights) + np.abs(slopes) * reach), slopes
