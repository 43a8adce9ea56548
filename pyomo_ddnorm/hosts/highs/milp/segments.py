"""Knots cut each side of a variable into segments, on each of which a concave term has a chord."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.scales.pieces import C0, fill_values

_LEAST_LENGTH, _LEAST_SHARE = 1e-2, 1e-3  # of a segment: in itself, and of its far end
_PLACES = np.linspace(0.0, 1.0, 34)[1:-1]


class Chords(NamedTuple):
    """One for each pair of an entry and a segment of its variable, without the entry's weight."""

    entry: Ints
    segment: Ints
    intercept: Floats
    slope: Floats


class Segments:
    """Segment k covers the sizes from near[k] to far[k] of sign[k] * x[variable[k]]."""

    def __init__(self, entries: Entries, domain: Domain) -> None:
        self._entries, scaled = entries, np.unique(entries.variable)
        lower, upper, hole = domain.select(scaled)
        far, near = np.append(upper, -lower), np.append(lower, -upper)
        kept = far > 0
        self.variable, self.sign = np.tile(scaled, 2)[kept], np.repeat([1, -1], len(scaled))[kept]
        self.near = np.maximum(near, np.tile(hole, 2)).clip(0)[kept]
        self.far = np.maximum(far[kept], self.near + _LEAST_LENGTH)
        self.is_bounded = bool(np.isfinite(self.far).all())

    def add_knots(self, x: Floats) -> bool:
        """Make the chords exact at a point. False if that changes nothing."""
        size = np.clip(self.sign * x[self.variable], self.near, self.far)
        return self._split(size, self._shortfalls(size) > 0)

    def halve(self, prices: Floats, error: float) -> bool:
        """Split where chords are worst, if the entries at these prices miss by over `error`."""
        sizes = self.near + np.outer(_PLACES, self.far - self.near)
        missed = np.array([self._shortfalls(size, prices) for size in sizes])
        worst = missed.argmax(axis=0), np.arange(len(self.far))
        return self._split(sizes[worst], missed[worst] > error)

    def chords(self) -> Chords:
        entries = self._entries
        entry = entries.of_variables(self.variable)
        counts = np.bincount(entries.variable)[self.variable]
        segment = np.repeat(np.arange(len(self.far)), counts)
        sign, near, far = (part[segment] for part in (self.sign, self.near, self.far))
        low, high = self._values(entry, sign * near), self._values(entry, sign * far)
        jumps = entries.table.pieces[entries.table.first[2 * entries.scale[entry] + (sign < 0)], C0]
        low = np.where(near > 0, low, jumps)
        slopes = (high - low) / (far - near)
        intercepts = low - slopes * near
        slopes[slopes * far < 1e-9 * high], intercepts[intercepts < 1e-9 * high] = 0.0, 0.0
        return Chords(entry, segment, intercepts, slopes)

    def _values(self, entry: Ints, x: Floats) -> Floats:
        values = np.empty(len(entry))
        fill_values(self._entries.table, self._entries.scale[entry], x, values)
        return values

    def _shortfalls(self, size: Floats, prices: Floats | None = None) -> Floats:
        """What each segment's chords leave unpaid at a size, beyond rounding."""
        entry, segment, intercepts, slopes = self.chords()
        owed = (1 - 1e-7) * self._values(entry, (self.sign * size)[segment])
        short = np.maximum(owed - intercepts - slopes * size[segment], 0.0)
        weights = short if prices is None else short * prices[entry]
        return np.bincount(segment, weights, len(size)).astype(float)

    def _split(self, size: Floats, wanted: np.ndarray) -> bool:
        least = np.maximum(_LEAST_LENGTH, _LEAST_SHARE * size)
        split = np.flatnonzero(wanted & (self.near + least < size) & (size < self.far - least))
        self.variable, self.sign, self.far = (
            np.append(part, part[split]) for part in (self.variable, self.sign, self.far)
        )
        self.near, self.far[split] = np.append(self.near, size[split]), size[split]
        return len(split) > 0
