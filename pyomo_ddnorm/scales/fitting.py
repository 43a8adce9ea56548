"""Few lines that samples prove to lie below a function, or above it.

A rising line is under the staircase of samples if it is under each corner (sizes[i], floors[i]).
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.scales.polyline import Line, Lines, joined
from pyomo_ddnorm.scales.samples import ROUNDING, STEPS_PER_TOLERANCE, Accuracy, Samples

_HUGE = 1e30  # a function that overflows beyond this value has not levelled off
_UNRESOLVED = 1e-9  # of the smallest size: below it, a slope can hide in a function's rounding


class _Chord(NamedTuple):
    """From (start, foot) to (end, top), past the corners first to last."""

    first: int
    last: int
    start: float
    end: float
    foot: float
    top: float

    @property
    def slope(self) -> float:
        return (self.top - self.foot) / (self.end - self.start)

    def line(self) -> Line:
        return Line(self.end, self.foot - self.slope * self.start, self.slope)


class _Corridor:
    """At each size, a line must be under the corner and should be within the tolerance."""

    def __init__(self, samples: Samples, accuracy: Accuracy) -> None:
        count = int(np.searchsorted(samples.sizes, accuracy.largest, "right"))
        base = samples.base(accuracy.smallest)
        self.sizes = samples.sizes[:count]
        self.values = samples.values[:count]
        self.floors = samples.floors[:count]
        self.tolerance = accuracy.tolerance(self.sizes, self.values, base)
        self.steps = np.minimum(self.values - self.floors, self.tolerance / STEPS_PER_TOLERANCE)
        self.small = int(np.searchsorted(self.sizes, accuracy.smallest))
        self.lowest = self.values - self.tolerance
        self.lowest[: self.small] = -np.inf
        # A narrow dead band keeps a line of its own, as a budget of 0 must leave it open.
        is_narrow = ROUNDING * accuracy.smallest < samples.onset < accuracy.smallest
        self.dead = int(np.count_nonzero(self.values == 0)) if is_narrow else 0
        # No staircase resolves a slope at zero, so the first line is below it only up to rounding.
        # It never passes a flat stretch, whose value may fill a budget exactly.
        self.highest = self.floors.copy()
        if samples.onset < accuracy.smallest:
            rises = (self.floors < self.values) | (self.sizes < _UNRESOLVED * accuracy.smallest)
            self.highest[self.dead : self.small] += ROUNDING * base * rises[self.dead : self.small]
        self.at_zero = float(self.values[0]) if self.values[0] > ROUNDING * base else 0.0

    def after(self, before: _Chord | None) -> _Chord:
        """The longest chord that follows another, or starts at zero."""
        if self.dead and not before:
            return _Chord(0, self.dead - 1, 0.0, float(self.sizes[self.dead - 1]), 0.0, 0.0)
        i = before.last + 1 if before else 0
        start, foot = (before.end, before.top) if before else (0.0, self.at_zero)
        if self.lowest[i] - foot > self.tolerance[i]:  # a jump
            foot = max(foot, self.floors[i] - self.steps[i : i + 128].max())
        last, slope = self._reach(i, start, foot)
        end = float(self.sizes[last])
        if i and self.floors[i] == self.values[last]:  # a flat stretch is met exactly
            foot = self.floors[i]
        # Ending a step below the function leaves the next line free to follow it.
        top = min(
            foot + slope * (end - start), self.values[last] - self.steps[last : last + 8].max()
        )
        return _Chord(i, last, start, end, float(foot), float(max(top, foot)))

    def admits(self, chord: _Chord) -> bool:
        corners = slice(chord.first, chord.last + 1)
        heights = chord.foot + chord.slope * (self.sizes[corners] - chord.start)
        return bool((heights <= self.highest[corners] * (1 + 1e-15)).all())

    def _reach(self, i: int, start: float, foot: float) -> tuple[int, float]:
        """The last corner that one line from (start, foot) can pass, and its steepest slope."""
        least = max(self.small - i, 1)
        window = least + 1024
        while True:
            ahead = slice(i, i + window)
            run = self.sizes[ahead] - start
            lowest = self.lowest[ahead].copy()
            lowest[:16] -= max(lowest[0] - foot, 0.0)  # a few steps in which to catch up
            with np.errstate(over="ignore"):
                steepest = np.minimum.accumulate((self.highest[ahead] - foot) / run)
                flattest = np.maximum.accumulate((lowest - foot) / run)
            length = max(int(np.count_nonzero(flattest <= steepest)), least)
            if length < window:
                return i + length - 1, float(steepest[length - 1])
            window *= 4


def fit_below(samples: Samples, accuracy: Accuracy) -> Lines:
    """Lines under the staircase, each as long as the tolerance allows, and flat after the last."""
    corridor = _Corridor(samples, accuracy)
    chords = [corridor.after(None)]
    while chords[-1].last + 1 < len(corridor.sizes):
        chord = corridor.after(chords[-1])
        if chord.foot > chords[-1].top:
            raised = chords[-1]._replace(top=chord.foot)
            if corridor.admits(raised):  # the jump was not the function's
                chords.pop()
                _append(chords, raised, corridor)
        _append(chords, chord, corridor)
    return joined([*(chord.line() for chord in chords), Line(math.inf, chords[-1].top, 0.0)])


def _append(chords: list[_Chord], chord: _Chord, corridor: _Corridor) -> None:
    """Bridge the dents that sampling leaves, because hosts are fastest on a concave function."""
    while chords and chords[-1].top == chord.foot and chords[-1].slope <= chord.slope:
        bridge = chords[-1]._replace(last=chord.last, end=chord.end, top=chord.top)
        if not corridor.admits(bridge):
            break
        chord = bridge
        chords.pop()
    chords.append(chord)


def with_rising_tail(lines: Lines, samples: Samples, start: float) -> Lines:
    """Let the last line, which is flat from `start`, rise as samples out to infinity allow.

    Its slope is just under the steepest from 2 `start`, and it then begins as early as it can.
    """
    height = lines[-1].constant
    beyond = samples.sizes > start
    if samples.values[-1] > _HUGE:
        beyond &= np.isfinite(samples.raw)
    sizes = samples.sizes[beyond]
    rises = samples.floors[beyond] - height
    far = sizes > 2 * start
    with np.errstate(over="ignore"):
        slopes = rises[far] / (sizes[far] - 2 * start)
        slope = 0.999 * float(slopes.min(initial=1e3 * height / start))
        if slope * start <= ROUNDING * height or not far.any():
            return lines
        knee = float((sizes - rises / slope).max(initial=start * (1 + 1e-9)))
    return (*lines[:-1], Line(knee, height, 0.0), Line(math.inf, height - slope * knee, slope))


def fit_above(samples: Samples, held: float, start: float) -> Lines | None:
    """Three lines over a function, which meet it at the size `held`. None if it outgrows lines."""
    samples = samples.including(np.array([held] if held > 0 else []))
    start = max(start, held)
    height = samples.at(start)
    beyond = np.flatnonzero(samples.sizes > start)
    slope = float(((samples.values[beyond] - height) / samples.sizes[beyond - 1]).max(initial=0))
    known = samples.sizes[np.isfinite(samples.raw)]
    if slope * start > 1e6 * height or known[-1] < 1e300 and samples.values[-1] > _HUGE:
        return None
    near = [Line(held, samples.at(held), 0.0)] if 0 < held < start else []
    return joined([*near, Line(start, height, 0.0), Line(math.inf, height, slope)])
