"""Linked diagrams: one for each row, which must agree on the value of every variable.

The cost of a value is split into *shares*, one for each row of its variable. Whatever the split,
the shortest paths of all diagrams add up to a lower bound. A value's *excess* is what that sum
rises by if the value is forced, so a value whose excess passes the gap can be dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import kernel
from pyomo_ddnorm.numerics.rounding import sum_error

FREE = -1


class Linked(NamedTuple):
    """Layer i is variable[i], which is in degree[i] rows and may take the values with the numbers
    value[value_start[i]:value_start[i + 1]].

    Each value has a *slot* for each of these rows, in order. Slot s has a share, and the arcs
    arc_start[s]:arc_start[s + 1]. All diagrams follow one order, so one pass serves them all.
    """

    variable: Ints
    degree: Ints
    value_start: Ints
    value: Ints
    share: Floats
    arc_start: NDArray[np.uint32]
    tail: NDArray[np.uint32]
    head: NDArray[np.uint32]
    ends: Ints  # the roots, and the terminals
    nodes: int
    fixed: Ints  # the value of each variable that has no layer any more, and else FREE


class Paths(NamedTuple):
    """`after` is the shortest path from a node to its terminal. `before` is that from its root,
    less the shortest of the whole diagram. `bound` + `excess` has paid for its rounding.
    """

    bound: float
    before: Floats
    after: Floats
    slot_excess: Floats
    excess: Floats


@kernel
def shortest_paths(linked: Linked, cost: Floats) -> Paths:
    """The bound of the present split, and the min-marginals. `cost` is that of every value."""
    share, start, tail, head = linked.share, linked.arc_start, linked.tail, linked.head
    bound = size = 0.0
    for k in linked.fixed:
        if k != FREE:
            bound, size = bound + cost[k], size + abs(cost[k])
    slot = 0
    for i in range(len(linked.variable)):  # the last share is what the others leave
        largest = 0.0
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            left = cost[linked.value[k]]
            used = abs(left)
            for s in range(slot, slot + linked.degree[i] - 1):
                left, used = left - share[s], used + abs(share[s])
            slot += linked.degree[i]
            share[slot - 1], largest = left, max(largest, used)
        size += 2.0 * largest
    before, after = np.full(linked.nodes, np.inf), np.full(linked.nodes, np.inf)
    for terminal in linked.ends[1]:
        after[terminal] = 0.0
    for s in range(len(share) - 1, -1, -1):
        for a in range(start[s], start[s + 1]):
            after[tail[a]] = min(after[tail[a]], share[s] + after[head[a]])
    for root in linked.ends[0]:
        bound, before[root] = bound + after[root], -after[root]
    slot_excess, excess = np.empty(len(share)), np.zeros(len(linked.value))
    slot = 0
    for i in range(len(linked.variable) if bound < np.inf else 0):
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            for s in range(slot, slot + linked.degree[i]):
                least = np.inf
                for a in range(start[s], start[s + 1]):
                    reached = before[tail[a]] + share[s]
                    before[head[a]] = min(before[head[a]], reached)
                    least = min(least, reached + after[head[a]])
                slot_excess[s] = least
                excess[k] += least
            slot += linked.degree[i]
    error = 4.0 * sum_error(len(linked.fixed) + 2 * linked.ends.shape[1], size)
    return Paths(bound - error if error < np.inf else -np.inf, before, after, slot_excess, excess)


@kernel
def restrict(linked: Linked, paths: Paths, allowed: Bools, gap: float) -> Linked:
    """Only the allowed values and the arcs whose excess is within `gap`, which must be finite.

    A variable with one value left loses its layer: each of its arcs shrinks to its head.
    """
    layers, values, slots, arcs = (
        len(linked.variable),
        len(allowed),
        len(linked.share),
        len(linked.tail),
    )
    variable, degree = np.empty(layers, np.int64), np.empty(layers, np.int64)
    value_start, value = np.empty(layers + 1, np.int64), np.empty(values, np.int64)
    share, arc_start = np.empty(slots), np.empty(slots + 1, np.uint32)
    tail, head = np.empty(arcs, np.uint32), np.empty(arcs, np.uint32)
    fixed, ends, nodes = linked.fixed.copy(), linked.ends.copy(), linked.ends.shape[1]
    name = np.full(linked.nodes, -1)  # only nodes that reach a terminal get one
    for r in range(nodes):
        name[ends[1, r]], ends[1, r] = r, r
    value_start[layers], arc_start[slots], slot = values, arcs, slots
    for i in range(layers - 1, -1, -1):  # the new arrays fill from their ends
        kept = 0
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            kept += allowed[k] and paths.excess[k] <= gap
        for k in range(linked.value_start[i + 1] - 1, linked.value_start[i] - 1, -1):
            slot -= linked.degree[i]
            if not (allowed[k] and paths.excess[k] <= gap):
                continue
            for s in range(slot + linked.degree[i] - 1, slot - 1, -1):
                spare = gap - (paths.excess[k] - paths.slot_excess[s]) - linked.share[s]
                for a in range(linked.arc_start[s], linked.arc_start[s + 1]):
                    u, v = linked.tail[a], linked.head[a]
                    if name[v] < 0 or paths.before[u] + paths.after[v] > spare:
                        continue
                    if kept == 1:
                        name[u] = name[v]
                        continue
                    if name[u] < 0:
                        name[u], nodes = nodes, nodes + 1
                    arcs -= 1
                    tail[arcs], head[arcs] = name[u], name[v]
                if kept > 1:
                    slots -= 1
                    share[slots], arc_start[slots] = linked.share[s], arcs
            if kept == 1:
                fixed[linked.variable[i]] = linked.value[k]
            else:
                values -= 1
                value[values] = linked.value[k]
        if kept > 1:
            layers -= 1
            variable[layers], degree[layers] = linked.variable[i], linked.degree[i]
            value_start[layers] = values
    for r in range(ends.shape[1]):  # a root that reaches no terminal becomes a node with no arcs
        ends[0, r] = name[ends[0, r]] if name[ends[0, r]] >= 0 else nodes
    for s in range(slots, len(arc_start)):
        arc_start[s] -= arcs
    for i in range(layers, len(value_start)):
        value_start[i] -= values
    return Linked(
        variable[layers:].copy(),
        degree[layers:].copy(),
        value_start[layers:].copy(),
        value[values:].copy(),
        share[slots:].copy(),
        arc_start[slots:].copy(),
        tail[arcs:].copy(),
        head[arcs:].copy(),
        ends,
        nodes + 1,
        fixed,
    )
