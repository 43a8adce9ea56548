"""The kernel for shortest paths through the diagram, which works out few of its arcs.

Node t is a change just before time t, with node 0 for the root and the last for the terminal. A
node has a state for each count of changes, or just one. As in PELT, all rests on one fact: to
split a segment never costs more, so cost(s, t) >= cost(s, u) + cost(u, t).

A node s *waits at* the node u that its last arc reached. Its *offer* is value[s] + cost(s, u), or
less if those that wait at s offer less. It gets an arc to t only if offer + cost(u, t) could be the
best way there. PELT's rule is the case of an offer above value[u], which never can.

Every value is a bound from below, and all this holds for such bounds too.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.segments.arcs import Arcs, arc_cost
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT

_TOLERANCE = 1e-9  # of a level's cost
NO_NODE = -1
NODE = np.dtype(
    [
        ("price", "f8"),
        ("ceiling", "f8"),  # states that are worth as much are dropped
        ("step", "i8"),  # what a change here adds to the count
        ("earliest", "i8"),  # the first node that may follow. It never falls from node to node.
        ("is_barred", "?"),
        ("is_forced", "?"),
    ],
    align=True,
)
LINKS = np.dtype([("waits_at", "i8"), ("first_waiting", "i8"), ("next_waiting", "i8")])
PROGRESS = np.dtype(
    [
        ("node", "i8"),  # the next to be reached
        ("last", "i8"),  # the last that was not barred
        ("leader", "i8"),  # the parent of that one's best state
        ("ready", "i8"),  # the nodes before this one may be followed
        ("widest", "i8"),  # the most arcs that were worked out into one node
    ]
)


class Paths(NamedTuple):
    """By node and count: the best path, with the node's own price, and the node's offer."""

    value: Floats
    parent: np.ndarray
    offer: Floats
    links: np.ndarray
    stack: Ints
    arriving: Floats  # by the count before the present node: the best, without that node's price
    source: Ints  # and the node that it comes from


@lean_kernel
def sweep(arcs: Arcs, nodes: np.ndarray, paths: Paths, progress: np.ndarray, work: float) -> None:
    """Goes on from the node that `progress` has, until the terminal or so much more work."""
    state, stop = progress[0], arcs.work[0] + work
    while state["node"] < len(nodes) and arcs.work[0] < stop:
        t = state["node"]
        state["node"] += 1
        if nodes[t]["is_barred"]:
            if nodes[t]["is_forced"]:  # no path is left
                state["node"] = len(nodes)
            continue
        while nodes[state["ready"]]["earliest"] <= t:
            _wake(paths, state["ready"])
            state["ready"] += 1
        paths.arriving[:] = nodes[t]["ceiling"] - nodes[t]["price"]
        paths.source[:] = NO_NODE
        width = _arrive(arcs, paths, state["last"], state["leader"], state["ready"], t)
        state["last"], state["leader"] = t, _settle(nodes, paths, t)
        if nodes[t]["is_forced"]:
            paths.links[t]["first_waiting"] = state["leader"] = NO_NODE
        state["widest"] = max(state["widest"], width)
        arcs.work[0] += width * (20.0 + 5.0 * len(paths.source))


@inner
def _below(number: float) -> float:
    """Less than the result of which this is the rounding."""
    return number * (1.0 - 4.0 * UNIT if number > 0.0 else 1.0 + 4.0 * UNIT)


@inner
def _wake(paths: Paths, s: int) -> None:
    """Node s may now be followed, which its own offer and those that hold it do not yet show."""
    while s != NO_NODE:
        paths.offer[s, 0] = -math.inf
        s = paths.links[s]["waits_at"]


@inner
def _arrive(arcs: Arcs, paths: Paths, last: int, leader: int, ready: int, t: int) -> int:
    """Finds the best arcs into t, and returns how many it worked out.

    The leader's comes first, since it mostly stays the best and then spares the others.
    """
    links, offer, stack = paths.links, paths.offer, paths.stack
    leaders_cost = 0.0 if leader == NO_NODE else _try_arc(arcs, paths, leader, ready, t)
    stack[0], height, width = last, 1, 0
    while height > 0:
        height -= 1
        width += 1
        u = stack[height]
        cost = leaders_cost if u == leader else _try_arc(arcs, paths, u, ready, t)
        if cost == math.inf:  # and so is every longer arc
            continue
        for k in range(offer.shape[1]):
            offer[u, k] = paths.value[u, k] if u < ready else math.inf
        s, links[u]["first_waiting"] = links[u]["first_waiting"], NO_NODE
        while s != NO_NODE:
            following, could_win = links[s]["next_waiting"], False
            for k in range(offer.shape[1]):
                could_win |= offer[s, k] + cost < paths.arriving[k]
            if could_win:
                stack[height] = s
                height += 1
            else:
                _wait(links, s, u)
                for k in range(offer.shape[1]):
                    offer[u, k] = min(offer[u, k], offer[s, k])
            s = following
        for k in range(offer.shape[1]):
            offer[u, k] = _below(offer[u, k] + cost)
        _wait(links, u, t)
    return width


@inner
def _wait(links: np.ndarray, s: int, u: int) -> None:
    links[s]["waits_at"], links[s]["next_waiting"] = u, links[u]["first_waiting"]
    links[u]["first_waiting"] = s


@inner
def _try_arc(arcs: Arcs, paths: Paths, s: int, ready: int, t: int) -> float:
    """Returns its cost."""
    cost = arc_cost(arcs, s, t, _TOLERANCE)
    if s < ready:
        for k in range(len(paths.source)):
            if paths.value[s, k] + cost < paths.arriving[k]:
                paths.arriving[k], paths.source[k] = paths.value[s, k] + cost, s
    return cost


@inner
def _settle(nodes: np.ndarray, paths: Paths, t: int) -> int:
    """Stores the states of t, and returns the parent of the best."""
    node, leader, least = nodes[t], NO_NODE, math.inf
    for k in range(node["step"], len(paths.source)):
        before = k - node["step"]
        if paths.source[before] == NO_NODE:
            continue
        paths.value[t, k] = _below(_below(paths.arriving[before]) + node["price"])
        paths.parent[t, k] = paths.source[before]
        if paths.value[t, k] < least:
            leader, least = paths.source[before], paths.value[t, k]
    return leader
