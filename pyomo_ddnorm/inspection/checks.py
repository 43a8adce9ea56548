"""Slips in a hand-made diagram that would make its bounds false."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_ddnorm.diagram.partitions import gaps
from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.custom import Custom

Function = Callable[[float], float]

_SAMPLES = 200  # on each side of zero, beside the breakpoints
_ROUNDING = 1e-12


def require_scale_function(function: Function, intervals: Floats, i: int) -> None:
    """By samples, and only between zero and the partition's ends, where it may alone be defined."""
    lower, upper = min(intervals.min(), 0.0), max(intervals.max(), 0.0)

    def inside(x: float) -> float:
        return function(float(min(max(x, lower), upper)))

    inside.__name__ = f"function {i}"
    scale = Custom(inside)
    for sign in (1.0, -1.0):
        ends = sign * intervals[np.isfinite(intervals)]
        sizes = np.union1d(ends[ends > 0], np.linspace(0.0, ends.max(initial=0.0), _SAMPLES))
        scale.sample(sign * sizes)


def require_cover(
    problem: Problem, j: int, intervals: Floats, cost: Function, limit: float
) -> None:
    """A partition may leave out only what lies between integers, or costs more than the limit."""
    lower, upper = problem.lower[j], problem.upper[j]
    for start, end in gaps(intervals, lower, upper):
        if 0 < end - start < _ROUNDING * min(abs(start), abs(end)):  # as in the bounds of x - 0.1
            continue
        if problem.integer[j] and not _misses_an_integer(intervals, start, end):
            continue
        if cost(float(np.clip(0.0, start, end)) * (1 + _ROUNDING)) <= limit:
            raise ModelError(
                f"the partition of {problem.variable_name(j)} misses the values from {start:.12g} "
                f"to {end:.12g}, which are in its domain [{lower:.12g}, {upper:.12g}]"
            )


def _misses_an_integer(intervals: Floats, start: float, end: float) -> bool:
    if end - start > 2:
        return True
    whole = range(math.ceil(start), math.floor(end) + 1)
    return not all(((intervals[:, 0] <= n) & (n <= intervals[:, 1])).any() for n in whole)
