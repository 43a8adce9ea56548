"""Piecewise linear scale functions, and fitting one with few pieces below a staircase."""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.pieces import piece
from pyomo_ddnorm.scales.samples import ROUNDING, STEPS_PER_TOLERANCE, Accuracy, Samples

_HUGE = 1e30  # a function that overflows beyond this value has not levelled off


class Line(NamedTuple):
    """constant + slope t, for sizes t beyond the line before, up to and including `end`."""

    end: float
    constant: float
    slope: float


Lines = tuple[Line, ...]


@dataclass(frozen=True)
class Polyline(Scale):
    """Lines for x > 0 and for x < 0. They never fall, may jump, and the last ends at infinity."""

    right: Lines
    left: Lines
    name = "polyline"

    def value(self, x: Floats) -> Floats:
        size, sides = abs(x), []
        for lines in (self.right, self.left):
            end, constant, slope = np.array(lines).T
            k = np.searchsorted(end[:-1], size)
            sides.append(constant[k] + slope[k] * np.where(slope[k] > 0, size, 0))
        return np.where(x > 0, sides[0], np.where(x < 0, sides[1], 0.0))

    def pieces(self, negative: bool) -> list[list[float]]:
        lines = self.left if negative else self.right
        starts = [0.0, *(line.end for line in lines)]
        return [piece(start, *line) for start, line in zip(starts, lines)]

    def stretched(self, factor: float) -> "Polyline":
        """self(factor * x), with every float on the same side of each jump."""
        size = abs(factor)
        right, left = (
            tuple(Line(_last_within(end, size), low, slope * size) for end, low, slope in lines)
            for lines in (self.right, self.left)
        )
        return Polyline(right, left) if factor > 0 else Polyline(left, right)


def fit_below(samples: Samples, accuracy: Accuracy) -> Lines:
    """Lines under the staircase, each as long as the tolerance allows, and flat after the last.

    A rising line is under the staircase if it is under each corner (sizes[i], floors[i]).
    """
    count = int(np.searchsorted(samples.sizes, accuracy.largest, "right"))
    sizes, values, floors = (a[:count] for a in (samples.sizes, samples.values, samples.floors))
    base = samples.at(accuracy.smallest)
    tolerance = accuracy.tolerance(sizes, values, base)
    lowest = np.where(sizes < accuracy.smallest, -np.inf, values - tolerance)
    # No staircase resolves a slope at zero, so the first line is below it only up to rounding.
    highest = floors + np.where(sizes < accuracy.smallest, ROUNDING * base, 0.0)
    steps = np.minimum(values - floors, tolerance / STEPS_PER_TOLERANCE)
    lines: list[Line] = []
    start, height, i = 0.0, float(values[0]) if values[0] > ROUNDING * base else 0.0, 0
    while i < count:
        if lowest[i] - height > tolerance[i]:  # a jump
            height = max(height, floors[i] - steps[i : i + 128].max())
        lag = max(lowest[i] - height, 0.0)
        least = int(np.searchsorted(sizes, accuracy.smallest)) if i == 0 else 1
        length, slope = _longest(sizes[i:], start, lowest[i:], highest[i:], height, lag, least)
        last = i + length - 1
        if i and floors[i] == values[last]:  # a flat stretch is met exactly
            height, slope = floors[i], 0.0
        # Ending a step below the function leaves the next line free to follow it.
        room = values[last] - steps[last : last + 8].max() - height
        slope = max(min(slope, room / max(sizes[last] - start, 1e-300)), 0.0)
        lines.append(Line(float(sizes[last]), float(height - slope * start), float(slope)))
        start, height, i = sizes[last], height + slope * (sizes[last] - start), last + 1
    return _joined([*lines, Line(math.inf, float(max(height, values[-1])), 0.0)])


def with_rising_tail(lines: Lines, samples: Samples, start: float) -> Lines:
    """Let the last line, which is flat from `start`, rise as samples out to infinity allow.

    Its slope is just under the steepest from 2 `start`, and it then begins as early as it can.
    """
    height, beyond = lines[-1].constant, samples.sizes > start
    if samples.values[-1] > _HUGE:
        beyond &= np.isfinite(samples.raw)
    sizes, rises = samples.sizes[beyond], samples.floors[beyond] - height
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
    height, beyond = samples.at(start), np.flatnonzero(samples.sizes > start)
    slope = float(((samples.values[beyond] - height) / samples.sizes[beyond - 1]).max(initial=0))
    known = samples.sizes[np.isfinite(samples.raw)]
    if slope * start > 1e6 * height or known[-1] < 1e300 and samples.values[-1] > _HUGE:
        return None
    near = [Line(held, samples.at(held), 0.0)] if 0 < held < start else []
    return _joined([*near, Line(start, height, 0.0), Line(math.inf, height, slope)])


def _longest(
    sizes: Floats,
    start: float,
    lowest: Floats,
    highest: Floats,
    height: float,
    lag: float,
    least: int,
) -> tuple[int, float]:
    """How many corners one line from (start, height) can pass, and its steepest slope."""
    window = least + 1024
    while True:
        run = sizes[:window] - start
        eased = lowest[:window].copy()
        eased[:16] -= lag  # a line that starts too low has a few steps in which to catch up
        with np.errstate(over="ignore"):
            steepest = np.minimum.accumulate((highest[:window] - height) / run)
            flattest = np.maximum.accumulate((eased - height) / run)
        length = max(int(np.count_nonzero(flattest <= steepest)), least)
        if length < window:
            return length, float(steepest[length - 1])
        window *= 4


def _joined(lines: list[Line]) -> Lines:
    """Without the breaks between equal lines."""
    return (*(line for line, after in zip(lines, lines[1:]) if line[1:] != after[1:]), lines[-1])


def _last_within(end: float, factor: float) -> float:
    """The largest t with factor * t <= end in floating point."""
    t = end / factor
    if not sys.float_info.min < min(t, end) < math.inf:
        return t
    while factor * t <= end:
        t = math.nextafter(t, math.inf)
    while factor * t > end:
        t = math.nextafter(t, 0)
    return t
