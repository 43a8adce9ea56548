"""Algorithm 1: the nodes and arcs of a diagram, one layer after another.

A layer offers choices, such as the intervals of a partition or the values of a variable. Each adds
its *rise* to the state: its least cost under a budget, or its share of a row's activity.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel


class Skeleton(NamedTuple):
    """Layer i holds nodes node_start[i]:node_start[i + 1], and arcs arc_start[i]:arc_start[i + 1]
    lead from them to the next layer. Node 0 is the root, and the last node is the terminal.

    The rises of every path to a node add up to between its `low` and `high`.
    """

    node_start: Ints
    low: Floats
    high: Floats
    arc_start: Ints
    tail: Ints
    head: Ints
    choice: Ints
    merged: bool  # if not, a path reaches the terminal only if its sum is within the limits
    whole: bool  # if not, there was no room for all arcs, and the rest means nothing


@kernel
def grow(
    choice_start: Ints,
    rise: Floats,
    lower: float,
    upper: float,
    noise: float,
    width: int,
    room: int,
    dead_ends: bool,
) -> Skeleton:
    """A diagram with a path for each way to choose whose rises add up to within [lower, upper].

    States within `noise` of each other are one, and `noise` must cover the rounding of a sum. A
    layer has at most `width` nodes, and all have `room` arcs. The paper keeps the `dead_ends`,
    whose states the remaining layers cannot bring within the limits.
    """
    layers = len(choice_start) - 1
    floor, ceiling = np.full(layers, lower - noise), np.full(layers, upper + noise)
    for i in range(layers - 1, 0, -1):  # where a state must be, to end within the limits
        least, most = np.inf, -np.inf
        for c in range(choice_start[i], choice_start[i + 1]):
            least, most = min(least, rise[c]), max(most, rise[c])
        floor[i - 1], ceiling[i - 1] = floor[i] - most, ceiling[i] - least
    node_start, arc_start = np.zeros(layers + 2, np.int64), np.zeros(layers + 1, np.int64)
    nodes = min(layers * width, room) + 2
    low, high, reached = np.empty(nodes), np.empty(nodes), np.empty(room)
    tail, head = np.empty(room, np.int64), np.empty(room, np.int64)
    choice = np.empty(room, np.int64)
    low[0] = high[0] = 0.0
    node_start[1], nodes, arcs, merged = 1, 1, 0, False
    for i in range(layers):
        first, last = arcs, i == layers - 1
        for u in range(node_start[i], node_start[i + 1]):
            for c in range(choice_start[i], choice_start[i + 1]):
                alive = low[u] + rise[c] <= ceiling[i] and high[u] + rise[c] >= floor[i]
                if alive or (dead_ends and not last):
                    if arcs == room:
                        return Skeleton(
                            node_start, low, high, arc_start, tail, head, choice, merged, False
                        )
                    tail[arcs], choice[arcs], reached[arcs] = u, c, low[u] + rise[c]
                    arcs += 1
        if last:
            head[first:arcs], low[nodes], high[nodes] = nodes, lower, upper
            nodes += 1
        elif arcs > first:
            order = first + np.argsort(reached[first:arcs], kind="mergesort")
            merged |= _group(reached, order, noise, width, ceiling[i], dead_ends, head)
            for a in order:
                if node_start[i + 1] + head[a] == nodes:
                    low[nodes], high[nodes] = reached[a], -np.inf
                    nodes += 1
                head[a] = nodes - 1
                high[nodes - 1] = max(high[nodes - 1], high[tail[a]] + rise[choice[a]])
        node_start[i + 2], arc_start[i + 1] = nodes, arcs
    return Skeleton(
        node_start,
        low[:nodes].copy(),
        high[:nodes].copy(),
        arc_start,
        tail[:arcs].copy(),
        head[:arcs].copy(),
        choice[:arcs].copy(),
        merged,
        True,
    )


@inner
def _group(
    states: Floats,
    order: Ints,
    noise: float,
    width: int,
    ceiling: float,
    dead_ends: bool,
    group: Ints,
) -> bool:
    """Number the distinct states in rising order. True if there were too many, and some merged.

    Then the states in each of `width` equal ranges become one (Remark 1). If there are dead ends,
    the last range is theirs.
    """
    count, fence = 0, -np.inf
    for a in order:
        if states[a] > fence:
            count, fence = count + 1, states[a] + noise
        group[a] = count - 1
    if count <= width:
        return False
    origin, ranges = states[order[0]], float(width - dead_ends)
    span, count, fence = min(states[order[-1]], ceiling) - origin, 0, -np.inf
    for a in order:
        place = np.floor((states[a] - origin) / span * ranges) if span > 0.0 else 0.0
        place = ranges if states[a] > ceiling else max(min(place, ranges - 1.0), 0.0)
        if place > fence:
            count, fence = count + 1, place
        group[a] = count - 1
    return True
