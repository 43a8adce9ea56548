"""The diagram of a linear row: its state is the row's activity, and its arcs carry costs.

Its hull covers {(x, t): lower <= a'x <= upper, t_i >= cost_i(x_i)}. Where costs are concave, a
vertex of that set has every variable at a *knot*, which is a bound or zero, but for at most one,
and then the row is tight. So Algorithm 1 runs over the knots twice, from each end of the row, and
a *bridge* from the first diagram to the second gives one variable whatever the row still lacks.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.construction import Skeleton, grow
from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.knots import Knots, RowTerms, place_knots, segment_cost
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.pieces import ScaleTable

_NOISE = 1e-12  # of the row's size. It covers the rounding of a sum of 1000 parts, and of the data.
_MOST_BRIDGES = 40_000


class RowDiagram(NamedTuple):
    """A label may be off by its layer's `blur`, in one layer of a path."""

    diagram: Diagram
    blur: Floats
    exact: bool


def row_diagram(
    coefficients: Floats,
    limits: tuple[float, float],
    moved: float,
    terms: RowTerms,
    table: ScaleTable,
    domain: Domain,
    width: int,
) -> RowDiagram | None:
    """None if no point of the domain, which must be bounded, meets the row.

    `moved` is the size of the numbers from which the limits were worked out.
    """
    knots = place_knots(terms, table, domain)
    counts = np.diff(knots.start)
    if not counts.all():
        return None
    size = np.abs(coefficients) @ np.maximum(-domain.lower, domain.upper)
    noise = _NOISE * (size + moved)
    rise, tight = np.repeat(coefficients, counts) * knots.x, np.unique(limits)
    tight = tight[np.abs(tight) <= size + noise]
    if bridging := len(knots.low) * len(tight):
        width = min(max(width // 2, 1), max(int((_MOST_BRIDGES / bridging) ** 0.5), 2))
    room = len(rise) * width
    forth = grow(knots.start, rise, *limits, noise, width, room, False)
    back = grow(
        len(rise) - knots.start[::-1], rise[::-1].copy(), *limits, noise, width, room, False
    )
    parts = _join(forth, back, knots, coefficients, tight, noise, terms, table, domain)
    diagram = _without_dead_ends(*parts)
    if not len(diagram.tail):
        return None
    finite = [limit for limit in limits if np.isfinite(limit)]
    diagram.state[-1] = finite[-1]
    exact = not (forth.merged or back.merged or knots.loose)
    return RowDiagram(diagram, 4 * noise / np.abs(coefficients), exact)


@kernel
def _join(
    forth: Skeleton,
    back: Skeleton,
    knots: Knots,
    coefficients: Floats,
    tight: Floats,
    noise: float,
    terms: RowTerms,
    table: ScaleTable,
    domain: Domain,
) -> tuple[Ints, Floats, Ints, Ints, Ints, Floats, Floats]:
    """The fields of a `Diagram`. A layer has the nodes of `forth`, and then those of `back`."""
    layers, room = len(coefficients), len(forth.tail) + len(back.tail)
    node_start, state = np.zeros(layers + 2, np.int64), np.empty(len(forth.low) + len(back.low) - 2)
    early, late, nodes = np.empty(len(forth.low), np.int64), np.empty(len(back.low), np.int64), 0
    for i in range(layers + 1):
        for u in range(forth.node_start[i], forth.node_start[i + 1] if i < layers else 0):
            early[u], state[nodes], nodes = nodes, forth.low[u], nodes + 1
        for v in range(back.node_start[layers - i], back.node_start[layers - i + 1] if i else 0):
            late[v], state[nodes] = nodes, (tight[-1] if len(tight) else 0.0) - back.high[v]
            nodes += 1
        node_start[i + 1] = nodes
        if i < layers:
            pairs = forth.node_start[i + 1] - forth.node_start[i]
            pairs *= back.node_start[layers - i] - back.node_start[layers - i - 1]
            room += 2 * pairs * len(tight) * (knots.segment_start[i + 1] - knots.segment_start[i])
    early[-1] = nodes - 1
    arc_start, arcs = np.zeros(layers + 1, np.int64), 0
    tail, head = np.empty(room, np.int64), np.empty(room, np.int64)
    label, cost = np.empty(room), np.empty(room)
    for i in range(layers):
        mirror = layers - 1 - i
        for a in range(forth.arc_start[i], forth.arc_start[i + 1]):
            tail[arcs], head[arcs], k = early[forth.tail[a]], early[forth.head[a]], forth.choice[a]
            label[arcs], cost[arcs], arcs = knots.x[k], knots.cost[k], arcs + 1
        for a in range(back.arc_start[mirror], back.arc_start[mirror + 1] if i else 0):
            tail[arcs], head[arcs] = late[back.head[a]], late[back.tail[a]]
            k = len(knots.x) - 1 - back.choice[a]
            label[arcs], cost[arcs], arcs = knots.x[k], knots.cost[k], arcs + 1
        for u in range(forth.node_start[i], forth.node_start[i + 1]):
            for v in range(back.node_start[mirror], back.node_start[mirror + 1]):
                for limit in tight:
                    least = (limit - forth.high[u] - back.high[v] - noise) / coefficients[i]
                    most = (limit - forth.low[u] - back.low[v] + noise) / coefficients[i]
                    for s in range(knots.segment_start[i], knots.segment_start[i + 1]):
                        low = max(min(least, most), knots.low[s])
                        high = min(max(least, most), knots.high[s])
                        if low > high:
                            continue
                        near, far = (low, high) if knots.high[s] > 0.0 else (high, low)
                        for end in range(1 + ((high - low) * abs(coefficients[i]) > 3.0 * noise)):
                            tail[arcs], head[arcs], label[arcs] = (
                                early[u],
                                late[v],
                                far if end else near,
                            )
                            cost[arcs] = segment_cost(
                                terms, table, domain, i, knots.low[s], knots.high[s], label[arcs]
                            )
                            arcs += 1
        arc_start[i + 1] = arcs
    return node_start, state, arc_start, tail[:arcs], head[:arcs], label[:arcs], cost[:arcs]


def _without_dead_ends(
    node_start: Ints,
    state: Floats,
    arc_start: Ints,
    tail: Ints,
    head: Ints,
    label: Floats,
    cost: Floats,
) -> Diagram:
    alive = _on_a_path(tail, head, len(state))
    kept = alive[tail] & alive[head]
    nodes, arcs = np.append(0, np.cumsum(alive)), np.append(0, np.cumsum(kept))
    ends = nodes[tail[kept]], nodes[head[kept]]
    return Diagram(nodes[node_start], state[alive], arcs[arc_start], *ends, label[kept], cost[kept])


@kernel
def _on_a_path(tail: Ints, head: Ints, nodes: int) -> np.ndarray:
    reached, alive = np.zeros(nodes, np.bool_), np.zeros(nodes, np.bool_)
    reached[0] = True
    for a in range(len(tail)):
        reached[head[a]] |= reached[tail[a]]
    alive[-1] = reached[-1]
    for a in range(len(tail) - 1, -1, -1):
        alive[tail[a]] |= reached[tail[a]] and alive[head[a]]
    return alive
