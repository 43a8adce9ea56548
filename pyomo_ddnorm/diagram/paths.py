"""Longest paths. For any direction g, g'x <= the longest path holds on the whole set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pyomo_ddnorm.diagram.convolution import extend_paths
from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import kernel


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
    layers, priced = len(diagram.arc_start) - 1, len(diagram.cost) > 0
    for i in range(layers):
        slope, price = direction[i], direction[layers + i] if priced else 0.0
        for a in range(diagram.arc_start[i], diagram.arc_start[i + 1]):
            gain = slope * diagram.label[a] if slope != 0.0 else 0.0
            gain += price * diagram.cost[a] if price < 0.0 else price
            through = longest[diagram.tail[a]] + gain
            if through > longest[diagram.head[a]]:
                longest[diagram.head[a]], last_arc[diagram.head[a]] = through, a
    node = len(longest) - 1
    for i in range(layers - 1 if longest[node] > -np.inf else -1, -1, -1):
        a = last_arc[node]
        point[i], node = diagram.label[a], diagram.tail[a]
        if priced:
            point[layers + i] = 1.0 if direction[layers + i] > 0.0 else diagram.cost[a]
    return longest[-1]


@kernel
def lift(diagram: Diagram, direction: Floats) -> None:
    """Weigh each layer's cost as little as leaves the longest path no longer, in place.

    The longest path through each arc, its max-marginal, says how much that arc can spare.
    """
    layers, label, cost = len(diagram.arc_start) - 1, diagram.label, diagram.cost
    before, after = np.full(len(diagram.state), -np.inf), np.full(len(diagram.state), -np.inf)
    before[0] = after[-1] = 0.0
    for i in range(layers - 1, -1, -1):
        for a in range(diagram.arc_start[i], diagram.arc_start[i + 1]):
            through = (
                after[diagram.head[a]] + direction[i] * label[a] + direction[layers + i] * cost[a]
            )
            after[diagram.tail[a]] = max(after[diagram.tail[a]], through)
    for i in range(layers):
        price = 0.0
        for a in range(diagram.arc_start[i], diagram.arc_start[i + 1]):
            unpaid = before[diagram.tail[a]] + direction[i] * label[a] + after[diagram.head[a]]
            if cost[a] > 0.0:
                price = min(price, (after[0] - unpaid) / cost[a])
        price = direction[layers + i] = max(price, direction[layers + i])
        for a in range(diagram.arc_start[i], diagram.arc_start[i + 1]):
            through = before[diagram.tail[a]] + direction[i] * label[a] + price * cost[a]
            before[diagram.head[a]] = max(before[diagram.head[a]], through)


@kernel
def best_spending(gains: Floats, spent: Ints) -> float:
    """The most that layers gain with fewer units than the width, and the units each spends."""
    layers, width = gains.shape
    longest = np.zeros((layers + 1, width))  # [i, s]: over i layers, within s units
    for i in range(layers):
        extend_paths(longest[i], gains[i], longest[i + 1])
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
    for i in range(len(direction)):
        labels = diagram.high[i] if direction[i] > 0.0 else diagram.low[i]
        for c in range(len(labels)):
            gains[i, c] = direction[i] * labels[c] if direction[i] != 0.0 else 0.0
    length = best_spending(gains, spent)
    for i in range(len(direction)):
        point[i] = diagram.high[i, spent[i]] if direction[i] > 0.0 else diagram.low[i, spent[i]]
    return length
