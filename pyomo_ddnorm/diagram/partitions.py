"""A user's partitions: whether they cover a domain, and the implicit diagram on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.numerics.arrays import Floats

_ROUNDING = 1e-12  # of an interval's ends, by which breakpoints that are computed may miss them


def gaps(intervals: Floats, lower: float, upper: float) -> Iterator[tuple[float, float]]:
    """The stretches of [lower, upper] that no interval covers. The intervals start in order."""
    reached, has_begun = lower, False
    for start, end in intervals[(intervals[:, 1] >= lower) & (intervals[:, 0] <= upper)].tolist():
        if start > reached:
            yield reached, start
        reached, has_begun = max(reached, end), True
    if reached < upper or not has_begun:
        yield reached, upper


def covering(given: Any, lower: float, upper: float) -> Floats:
    """Breakpoints in rising order, from `lower` to `upper`. Those beyond the ends are dropped."""
    try:
        points = np.array(list(given), float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or len(points) < 2 or np.isnan(points).any():
        raise ValueError(f"it must give two breakpoints or more, not {given!r}")
    noise = _ROUNDING * max(abs(lower), abs(upper))
    if points.min() > lower + noise or points.max() < upper - noise:
        raise ValueError(
            f"the breakpoints go from {points.min():.12g} to {points.max():.12g}, and miss part of "
            f"the domain [{lower:.12g}, {upper:.12g}]"
        )
    return np.unique(np.clip(np.r_[lower, points, upper], lower, upper))


def widen(diagram: LevelDiagram, layer: int, breakpoints: Floats) -> None:
    """Put one layer on a partition, in place.

    An interval costs the least on it, so a cost buys each interval that touches its level set.
    Labels only move outward, so the diagram stays a relaxation whatever the breakpoints are.
    """
    low, high = diagram.low[layer], diagram.high[layer]
    below = np.maximum(np.searchsorted(breakpoints, low, "left") - 1, 0)
    above = np.minimum(np.searchsorted(breakpoints, high, "right"), len(breakpoints) - 1)
    np.minimum(low, breakpoints[below], out=low)
    np.maximum(high, breakpoints[above], out=high)
