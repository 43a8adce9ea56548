"""Exact stand-ins for a user's functions: one table for each entry, sharpened where points land."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale, Stretched
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.fitting import fit_above, fit_below, with_rising_tail
from pyomo_ddnorm.scales.polyline import Line, Lines, Polyline
from pyomo_ddnorm.scales.samples import Accuracy, Anchor, Samples
from pyomo_ddnorm.search.clock import Clock

_FIRST_SHARE, _LAST_SHARE = 4e-3, 3e-4  # the relative error of a table far from its anchors
_MARGIN = 30.0  # a table reaches this factor beyond the sizes that have been seen
_FIRST_TAIL_SHARE, _LAST_TAIL_SHARE = 0.02, 2e-3
_ZERO: Lines = (Line(math.inf, 0.0, 0.0),)


@dataclasses.dataclass(frozen=True)
class _Side:
    """One side of an entry's function, in the function's own argument. Equal ones share a table."""

    function: Custom
    sign: float
    limit: float  # the variable's bound
    smallest: float
    largest: float
    anchors: tuple[Anchor, ...] = ()


class Surrogates:
    """Builds problems in which each inexact scale is a `Polyline`."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem = problem
        self.cut_short = False  # the last problem was built before all its samples were in
        self._clock = clock
        self._reserve = 0.0  # seconds that sampling leaves for the search
        self._share = _FIRST_SHARE
        self._tail_share = 0.0
        self._common: dict[tuple[Custom, float], Samples] = {}
        self._own: dict[tuple[int, float], Samples] = {}  # by entry: those around its anchors
        self._fitted: dict[_Side, Lines] = {}
        self._factors: dict[int, float] = {}  # of the entries whose sampling has begun
        self._sides: dict[tuple[int, float], _Side] = {}

    def below(self) -> Problem:
        """A relaxation of the problem. What half of the time left cannot sample counts as 0."""
        entries = self.problem.entries
        self._allot_time()
        for e, number in enumerate(entries.scale):
            if not (entries.scales[number].exact or e in self._factors or self._must_stop()):
                self._start(e, entries.scales[number])
                for side in self._used_sides(e):
                    self._below(e, side)
        return self._with(self._below)

    def above(self, point: Floats) -> Problem | None:
        """A restriction of the problem that keeps a given point. None if the time ran out."""
        self._allot_time()
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()

        def lines(e: int, side: _Side) -> Lines:
            j = self.problem.entries.variable[e]
            factor = side.sign * self._factors[e]
            held = max(float(factor * point[j]), 0.0)
            if self._must_stop():
                return _ZERO
            if fitted := fit_above(self._far_samples(side), held, side.largest):
                return fitted
            if factor > 0:  # no line is above it, so the variable goes no further this way
                upper[j] = min(upper[j], max(point[j], 0))
            else:
                lower[j] = max(lower[j], min(point[j], 0))
            return (Line(math.inf, float(side.function.value(np.array(side.sign * held))), 0.0),)

        restricted = dataclasses.replace(self._with(lines), lower=lower, upper=upper)
        return None if self.cut_short else restricted

    def sharpen(self, point: Floats, errors: Floats) -> None:
        """Make each entry's weighted error at a point at most errors[e], where that is finite."""
        entries = self.problem.entries
        for e, factor in self._factors.items():
            argument = float(factor * point[entries.variable[e]])
            if argument and errors[e] < math.inf:
                key = e, math.copysign(1.0, argument)
                self._sides[key] = self._anchored(
                    self._sides[key], abs(argument), errors[e] / entries.weight[e]
                )

    def sharpen_everywhere(self) -> None:
        """So that near ties do not take a round each."""
        self._share = max(self._share / 2.5, _LAST_SHARE)
        self._fitted.clear()

    def reach_out(self) -> None:
        """Extend the tables of unbounded variables, and let them rise beyond their ends."""
        self._tail_share = (
            max(self._tail_share / 3, _LAST_TAIL_SHARE) if self._tail_share else _FIRST_TAIL_SHARE
        )
        self._fitted.clear()
        for key, side in self._sides.items():
            if side.limit == math.inf:
                largest = self._samples(side).extent(side.largest, _MARGIN)
                self._sides[key] = dataclasses.replace(side, largest=largest)

    def _allot_time(self) -> None:
        self.cut_short = False
        self._reserve = self._clock.remaining / 2 if self._clock.limit < math.inf else 0.0

    def _must_stop(self) -> bool:
        self.cut_short |= self._clock.remaining <= self._reserve
        return self.cut_short

    def _used_sides(self, e: int) -> list[_Side]:
        sides = (self._sides.get((e, sign)) for sign in (1.0, -1.0))
        return [side for side in sides if side is not None and side.limit > 0]

    def _below(self, e: int, side: _Side) -> Lines:
        if side in self._fitted or self._must_stop():
            return self._fitted.get(side, _ZERO)
        lines = self._fit(e, side)
        if not self.cut_short:
            self._fitted[side] = lines
        return lines

    def _start(self, e: int, scale: Scale) -> None:
        factor = 1.0
        while isinstance(scale, Stretched):
            factor *= scale.factor
            scale = scale.scale
        assert isinstance(scale, Custom)
        self._factors[e] = factor
        j = self.problem.entries.variable[e]
        for sign in (1.0, -1.0):
            if (scale, sign) not in self._common:
                self._common[scale, sign] = Samples.sketch(scale.sample, sign)
            bounds = self.problem.lower[j], self.problem.upper[j]
            near, far = sorted(max(float(sign * factor * bound), 0.0) for bound in bounds)
            usual = max(min(far, 1.0), near)
            largest = min(self._common[scale, sign].extent(usual, _MARGIN), far)
            self._sides[e, sign] = _Side(scale, sign, far, max(usual / 100, near), largest)

    def _samples(self, side: _Side) -> Samples:
        return self._common[side.function, side.sign]

    def _far_samples(self, side: _Side) -> Samples:
        samples = self._samples(side).to_infinity(side.largest, self._tail_share, self._must_stop)
        self._common[side.function, side.sign] = samples
        return samples

    def _anchored(self, side: _Side, size: float, error: float) -> _Side:
        """A point may lie far out only because the table ends, so fast growth is met in stages."""
        samples = self._samples(side).including(np.array([size]))
        value = samples.at(size)
        if size > side.largest and value > _MARGIN**2 * samples.at(side.largest) > 0:
            wider = samples.extent(side.largest, _MARGIN**2)
            if wider < size:
                return dataclasses.replace(side, largest=wider)
        anchor = Anchor(size, value, error, self._share)
        return dataclasses.replace(
            side,
            smallest=min(side.smallest, max(size / 10, 1e-300)),
            largest=max(side.largest, min(samples.extent(size, 4.0), side.limit)),
            anchors=(*side.anchors, anchor),
        )

    def _fit(self, e: int, side: _Side) -> Lines:
        accuracy = Accuracy(side.smallest, side.largest, self._share)
        samples = self._samples(side).refined(accuracy, self._must_stop)
        self._common[side.function, side.sign] = samples
        if side.anchors:
            accuracy = accuracy._replace(anchors=side.anchors)
            samples = samples.merged(self._own.get((e, side.sign), samples))
            samples = self._own[e, side.sign] = samples.refined(accuracy, self._must_stop)
        lines = fit_below(samples, accuracy)
        if self._tail_share and side.limit == math.inf:
            return with_rising_tail(lines, self._far_samples(side), side.largest)
        return lines

    def _with(self, lines: Callable[[int, _Side], Lines]) -> Problem:
        entries = self.problem.entries
        numbers = []
        scales = dict[Scale, int]()
        for e, number in enumerate(entries.scale):
            scale = entries.scales[number]
            if not scale.exact:
                fitted = [lines(e, side) for side in self._used_sides(e)] or [_ZERO]
                scale = Polyline(fitted[0], fitted[-1])  # a side out of bounds mirrors the other
                if self._factors.get(e, 1) != 1:
                    scale = scale.stretched(self._factors[e])
            numbers.append(scales.setdefault(scale, len(scales)))
        entries = dataclasses.replace(entries, scales=tuple(scales), scale=np.array(numbers, int))
        return dataclasses.replace(self.problem, entries=entries)
