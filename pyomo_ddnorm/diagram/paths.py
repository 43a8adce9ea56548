"""Longest paths. For any direction g, g'x <= the longest path holds on the whole set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pyomo_ddnorm.arrays import Floats, Ints
from pyomo_ddnorm.diagram.convolution import extend_paths, longest_around
from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.jit import inner, kernel


def longest_path(diagram: Diagram | LevelDiagram, direction: Floats, point: Floats) -> float:
    """The most that direction @ x is worth on a path, whose labels are written to `point`.

    It is -inf if no path reaches the terminal. Kernels may call this too.
    """
    walk = _walk_levels if isinstance(diagram, LevelDiagram) else _walk_arcs
    return walk(diagram, direction, point)  # type: ignore[arg-type]


@overload(longest_path)
def _compiled_longest_path(diagram, direction, point) -> Callable[..., Any]:  # type: ignore[no-untyped-def]
    walk: Any = _walk_levels if diagram.instance_class is LevelDiagram else _walk_arcs
    return lambda diagram, direction, point: walk(diagram, direction, point)


@kernel
def _walk_arcs(diagram: Diagram, direction: Floats, point: Floats) -> float:
    longest, last_arc = np.empty(len(diagram.state)), np.empty(len(diagram.state), np.int64)
    for node in range(len(longest)):
        longest[node] = -np.inf if node else 0.0
    for i in range(len(direction)):
        for a in range(diagram.arc_start[i], diagram.arc_start[i + 1]):
            gain = direction[i] * diagram.label[a] if direction[i] != 0.0 else 0.0
            through = longest[diagram.tail[a]] + gain
            if through > longest[diagram.head[a]]:
                longest[diagram.head[a]], last_arc[diagram.head[a]] = through, a
    node = len(longest) - 1
    if longest[node] > -np.inf:
        for i in range(len(direction) - 1, -1, -1):
            point[i], node = diagram.label[last_arc[node]], diagram.tail[last_arc[node]]
    return longest[-1]


@inner
def _fill_gains(diagram: LevelDiagram, direction: Floats, gains: Floats) -> None:
    for i in range(len(direction)):
        labels = diagram.high[i] if direction[i] > 0.0 else diagram.low[i]
        for c in range(len(labels)):
            gains[i, c] = direction[i] * labels[c] if direction[i] != 0.0 else 0.0


@inner
def _sweep(gains: Floats, longest: Floats) -> None:
    """longest[k, s] is the longest path over the first k layers, within s units."""
    for s in range(longest.shape[1]):
        longest[0, s] = 0.0
    for k in range(len(gains)):
        extend_paths(longest[k], gains[k], longest[k + 1])


@kernel
def best_spending(gains: Floats, spent: Ints) -> float:
    """The most that layers gain with fewer units than the width, and the units each spends."""
    layers, width = gains.shape
    longest = np.empty((layers + 1, width))
    _sweep(gains, longest)
    left = width - 1
    for i in range(layers - 1, -1, -1):
        best = 0
        for c in range(1, left + 1):
            if longest[i, left - c] + gains[i, c] > longest[i, left - best] + gains[i, best]:
                best = c
        spent[i], left = best, left - best
    return longest[layers, width - 1]


@kernel
def _walk_levels(diagram: LevelDiagram, direction: Floats, point: Floats) -> float:
    gains, spent = np.empty(diagram.low.shape), np.empty(len(direction), np.int64)
    _fill_gains(diagram, direction, gains)
    length = best_spending(gains, spent)
    for i in range(len(direction)):
        point[i] = diagram.high[i, spent[i]] if direction[i] > 0.0 else diagram.low[i, spent[i]]
    return length


@kernel
def filter_arcs(
    diagram: LevelDiagram, direction: Floats, least: float, lower: Floats, upper: Floats
) -> float:
    """Write the box of the arcs on paths with direction @ x >= least. Returns the longest path."""
    layers, width = diagram.low.shape
    gains = np.empty((layers, width))
    before, after = np.empty((layers + 1, width)), np.empty((layers + 1, width))
    _fill_gains(diagram, direction, gains)
    _sweep(gains, before)
    for s in range(width):
        after[layers, s] = 0.0
    for i in range(layers - 1, 0, -1):
        extend_paths(after[i + 1], gains[i], after[i])
    for i in range(layers):
        lower[i], upper[i] = np.inf, -np.inf
        for c in range(width):
            low, high = diagram.low[i, c], diagram.high[i, c]
            if c and low == diagram.low[i, c - 1] and high == diagram.high[i, c - 1]:
                continue
            needed = least - longest_around(before[i], after[i + 1], c)
            if gains[i, c] >= needed:
                if direction[i] > 0.0:
                    low = max(low, needed / direction[i])
                elif direction[i] < 0.0:
                    high = min(high, needed / direction[i])
                lower[i], upper[i] = min(lower[i], low), max(upper[i], high)
    return before[layers, width - 1]


def round_into(
    restricted: LevelDiagram, point: Floats, importance: Floats
) -> tuple[Floats, Floats]:
    """The box of a restricted diagram that is nearest to a point, in a weighted 1-norm."""
    distance = np.abs(np.clip(point[:, None], restricted.low, restricted.high) - point[:, None])
    spent, layers = np.empty(len(point), np.int64), np.arange(len(point))
    best_spending(-importance[:, None] * distance, spent)
    return restricted.low[layers, spent], restricted.high[layers, spent]
