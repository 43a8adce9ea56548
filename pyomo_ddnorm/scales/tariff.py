"""A table of breakpoints and costs, checked and turned into a `Polyline`."""

import math
import sys
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from pyomo_ddnorm.scales.polyline import Line, Lines, Polyline, joined

Point = tuple[float, float]  # a breakpoint and its cost
_LARGEST = 1e50


def from_table(breakpoints: Sequence[float], costs: Sequence[float]) -> Polyline:
    """The lines through the points. With no negative breakpoint, they are a function of |x|."""
    points = _checked(breakpoints, costs)
    origin = points.index((0.0, 0.0))
    right, left = points[origin:], points[origin::-1]
    if breakpoints[0] == 0:
        _require_rising(points)
        left = right
    for side, other in (right, left), (left, right):
        _require_rising(side)
        # A side with no line of its own goes on at the slope with which the other side arrives.
        if not side[-1][0] and _slopes(other)[:1] > [0.0]:
            raise ValueError(
                "piecewise goes on at its last slope, and so would fall beyond 0. Add a positive "
                "breakpoint, with the cost 0 if that side is free"
            )
    return Polyline(_lines(right), _lines(left))


@lru_cache(maxsize=256)
def on_integers(scale: Polyline) -> Polyline:
    """The same at each whole number, with all its breakpoints whole.

    No tolerance on integrality can then blur a jump, as it would one at 2.9999999999999996.
    """
    return Polyline(_with_whole_ends(scale.right), _with_whole_ends(scale.left))


def _with_whole_ends(lines: Lines) -> Lines:
    """A chord joins the whole numbers on either side of each other end."""
    side, found, start = Polyline(lines, lines), [], 0.0
    for line in lines[:-1]:
        below, above = float(math.floor(line.end)), float(math.ceil(line.end))
        if start < below:
            found.append(line._replace(end=below))
        if start <= below < above:
            low, high = side.value(np.array([below, above])).tolist()
            found.append(_chord((below, low), (above, max(low, high))))
        start = above
    return joined([*found, lines[-1]])


def _checked(breakpoints: Sequence[float], costs: Sequence[float]) -> list[Point]:
    """The points, with (0, 0) among them."""
    for name, numbers in ("breakpoint", breakpoints), ("cost", costs):
        for item in numbers:
            if not (item == 0 or 1 / _LARGEST <= abs(item) <= _LARGEST):
                raise ValueError(
                    f"piecewise has the {name} {item:g}, but each must be 0, or between "
                    f"{1 / _LARGEST:g} and {_LARGEST:g} in size"
                )
    for before, after in pairwise(breakpoints):
        if after < before:
            raise ValueError(
                f"piecewise needs its breakpoints in order, but {after:g} follows {before:g}"
            )
    if not breakpoints[0] <= 0 <= breakpoints[-1]:
        raise ValueError("piecewise must be 0 at 0: add the breakpoint 0, with the cost 0")
    points = list(zip(breakpoints, costs))
    if 0 not in breakpoints:
        k = sum(breakpoint < 0 for breakpoint in breakpoints)
        if costs[k - 1] == costs[k] == 0:
            points.insert(k, (0.0, 0.0))
    if (0.0, 0.0) not in points:
        raise ValueError(
            "piecewise must be 0 at 0. For a fixed charge, give the breakpoint 0 twice: with the "
            "cost 0, and with the charge"
        )
    return points


def _require_rising(side: list[Point]) -> None:
    """The points go outwards from 0."""
    for (near, high), (far, low) in pairwise(side):
        if low < high:
            raise ValueError(
                f"piecewise must not fall away from 0, but it goes from {high:g} at {near:g} to "
                f"{low:g} at {far:g}. For such a cost, use Pyomo's own Piecewise"
            )


def _slopes(side: list[Point]) -> list[float]:
    return [(high - low) / abs(b - a) for (a, low), (b, high) in pairwise(side) if a != b]


def _lines(side: list[Point]) -> Lines:
    """Each line holds its far end, so the lower cost holds at a jump."""
    sizes = [(abs(breakpoint), cost) for breakpoint, cost in side]
    lines = [_chord(near, far) for near, far in pairwise(sizes) if near[0] < far[0]]
    if lines and sizes[-2][0] < sizes[-1][0]:
        return joined([*lines[:-1], lines[-1]._replace(end=math.inf)])
    (start, cost), slope = sizes[-1], lines[-1].slope if lines else 0.0
    return joined([*lines, Line(math.inf, cost - slope * start, slope)])


def _chord(near: Point, far: Point) -> Line:
    """Rounding must not lift its end above the table's cost, which a limit may equal."""
    (start, low), (end, high) = near, far
    slope, less = (high - low) / (end - start), sys.float_info.epsilon
    while low - slope * start + slope * end > high:
        slope *= 1 - less
        less *= 2
    return Line(end, low - slope * start, slope)
