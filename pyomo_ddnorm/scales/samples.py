"""What samples prove about one side of a function that never falls away from zero.

Between two neighbouring samples it is at least its value at the inner one. That staircase is all
that is known, so samples are added until its steps are as small as the accuracy asks.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats

ROUNDING = 1e-12  # differences under this share of the function's value are not resolved
STEPS_PER_TOLERANCE = 3
_MOST_SAMPLES = 2_000_000
_MOST_PARTS = 8  # into which one step is divided at a time
_MOST_DIVIDED = 20_000  # steps at a time
_BATCH = 256  # calls of the function between two looks at the clock
_NEAR_ZERO = 0.004  # the relative step below the smallest size that matters
_PAST_ONSET = 1e-4  # this close to the end of a dead band, a function's own rounding shows
_SKETCH = np.r_[5e-324, np.geomspace(1e-300, 1e-20, 15), np.geomspace(1e-9, 1e6, 61)]


class Anchor(NamedTuple):
    """A size and its value, where the error may be `error`. It grows with distance by `share`."""

    size: float
    value: float
    error: float
    share: float


class Accuracy(NamedTuple):
    """Between two sizes the error may be `share` of the value, and less around the anchors."""

    smallest: float
    largest: float
    share: float
    anchors: tuple[Anchor, ...] = ()

    def tolerance(self, sizes: Floats, values: Floats, base: float) -> Floats:
        """The error allowed at each sample, given the value `base` at the smallest size."""
        allowed = self.share * (values + base)
        for anchor in self.anchors:
            # A higher power would need more samples, and a lower one more rounds.
            shift = abs(sizes - anchor.size) / np.maximum(sizes, anchor.size)
            rise = abs(values - anchor.value) / np.maximum(values, anchor.value or 1.0)
            growth = anchor.share * (values + base) * np.maximum(rise, shift / 2) ** 1.5
            allowed = np.minimum(allowed, anchor.error + growth)
        return np.maximum(allowed, 100 * ROUNDING * values)


@dataclass(frozen=True, eq=False)
class Samples:
    """function(sign * sizes), from the least float upward. It is NaN where that overflows."""

    function: Callable[[Floats], Floats]
    sign: float
    sizes: Floats
    raw: Floats

    @classmethod
    def sketch(cls, function: Callable[[Floats], Floats], sign: float) -> "Samples":
        """A first few. The end of a dead band is found at once, to adjacent floats."""
        samples = cls(function, sign, _SKETCH, function(sign * _SKETCH))
        if not 0 < samples.onset < _SKETCH[-1]:
            return samples
        samples = samples._divided(
            lambda _, values: np.where(values > 0, np.inf, 0.0), np.inf, bool
        )
        return samples.including(samples.onset * np.array([1 + _PAST_ONSET, 2]))

    @cached_property
    def onset(self) -> float:
        """The largest size at which the function is known to be 0."""
        return float(self.sizes[self.values == 0].max(initial=0.0))

    def base(self, smallest: float) -> float:
        """A value beside which errors are measured, so that none need be small beside 0."""
        return self.at(max(smallest, self.onset * (1 + _PAST_ONSET)))

    @cached_property
    def values(self) -> Floats:
        """The least that the function can be at each size."""
        return np.fmax.accumulate(np.append(0.0, self.raw))[1:]

    @cached_property
    def floors(self) -> Floats:
        """The least that it can be on (sizes[i - 1], sizes[i]], which may hold just one float."""
        gaps = np.diff(self.sizes.view(np.int64), prepend=0)
        return np.where(gaps == 1, self.values, np.r_[0.0, self.values[:-1]])

    def at(self, size: float) -> float:
        """The value at the last sample up to a size."""
        return float(self.values[max(int(np.searchsorted(self.sizes, size, "right")) - 1, 0)])

    def extent(self, size: float, factor: float) -> float:
        """How far past a size to go, for neither it nor its value to grow much beyond a factor."""
        size = max(size, 2 * self.onset) if self.values[-1] > 0 else size
        beyond = self.sizes[self.values > factor * self.at(size)]
        return float(max(size, min([factor * size, *beyond[:1]])))

    def including(self, sizes: Floats, stop: Callable[[], bool] = bool) -> "Samples":
        """With samples at more sizes, or at as many of them as there is time for."""
        sizes = np.unique(sizes)
        new = sizes[self.sizes.take(np.searchsorted(self.sizes, sizes), mode="clip") != sizes]
        batches = [np.zeros(0)]
        for first in range(0, len(new), _BATCH):
            batches.append(self.function(self.sign * new[first : first + _BATCH]))
            if stop():
                break
        raw = np.concatenate(batches)
        return self.merged(Samples(self.function, self.sign, new[: len(raw)], raw))

    def merged(self, other: "Samples") -> "Samples":
        sizes, first = np.unique(np.append(self.sizes, other.sizes), return_index=True)
        return Samples(self.function, self.sign, sizes, np.append(self.raw, other.raw)[first])

    def refined(self, accuracy: Accuracy, stop: Callable[[], bool] = bool) -> "Samples":
        """With steps small enough for an accuracy. A jump ends up between adjacent floats."""
        ends = [accuracy.smallest, accuracy.largest, *(one.size for one in accuracy.anchors)]
        samples = self.including(np.array(ends))
        base = samples.base(accuracy.smallest)
        at_zero = samples.values[0]

        def step(sizes: Floats, values: Floats) -> Floats:
            inner = _NEAR_ZERO * (values - at_zero) + ROUNDING * base
            outer = accuracy.tolerance(sizes, values, base) / STEPS_PER_TOLERANCE
            allowed = np.where(sizes < accuracy.smallest, inner, outer)
            return np.where(sizes > accuracy.largest, np.inf, allowed)

        return samples._divided(step, accuracy.largest, stop)

    def to_infinity(self, start: float, share: float, stop: Callable[[], bool]) -> "Samples":
        """Out to the largest float, with steps of `share` of the value beyond `start`."""
        samples = self.including(np.r_[start, np.geomspace(1e6, 1e308, 303), sys.float_info.max])
        return samples._divided(
            lambda sizes, values: np.where(sizes < start, np.inf, share * values), np.inf, stop
        )

    def _divided(
        self, step: Callable[[Floats, Floats], Floats], largest: float, stop: Callable[[], bool]
    ) -> "Samples":
        """Divide every step that is too high. Positive floats are ordered as their bits are."""
        samples = self
        while len(samples.sizes) < _MOST_SAMPLES and not stop():
            bits = samples.sizes.view(np.int64)
            values = samples.values
            with np.errstate(all="ignore"):
                allowed = step(samples.sizes, values)
                excess = np.diff(values) / np.minimum(allowed[:-1], allowed[1:])
            widths = np.diff(bits)
            high = np.flatnonzero((excess > 1) & (widths > 1) & (samples.sizes[1:] <= largest))
            if not len(high := high[:_MOST_DIVIDED]):
                break
            parts = np.ceil(np.minimum(1.1 * excess[high], _MOST_PARTS)).astype(np.int64)
            shares = np.arange(1, _MOST_PARTS) / parts[:, None]
            offsets = (widths[high, None] * shares)[shares < 1].astype(np.int64)
            new = np.repeat(bits[high], parts - 1) + offsets
            samples = samples.including(new.view(np.float64), stop)
        return samples
