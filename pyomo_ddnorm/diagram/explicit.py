"""A diagram with stored nodes and arcs, and the paper's diagram of a budget on any partition."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ddnorm.diagram.construction import grow
from pyomo_ddnorm.numerics.arrays import Floats, Ints

MOST_ARCS = 20_000_000


class Diagram(NamedTuple):
    """Layer i holds nodes node_start[i]:node_start[i + 1], and arcs arc_start[i]:arc_start[i + 1]
    lead from them to the next layer. An arc's label is a value of variable i.

    Node 0 is the root. The last node is the terminal, and its state is the limit.

    In the diagram of a linear row, an arc also has the `cost` that its variable's terms pay. A
    path's point is then its labels followed by its costs, any of which may be raised to 1.
    """

    node_start: Ints
    state: Floats
    arc_start: Ints
    tail: Ints
    head: Ints
    label: Floats
    cost: Floats = np.zeros(0)

    @property
    def variables(self) -> int:
        return len(self.arc_start) - 1

    def states(self, layer: int) -> Floats:
        """The states after `layer` variables."""
        return self.state[self.node_start[layer] : self.node_start[layer + 1]]


class Layer(NamedTuple):
    """The arcs of one variable, and the states they lead to. Nodes count from 0 in each layer."""

    tail: Ints
    head: Ints
    label: Floats
    states: Floats


def build_diagram(
    functions: Callable[[float], float] | Sequence[Callable[[float], float]],
    partitions: Sequence[ArrayLike],
    budget: float,
    width: int | None = None,
    control: Literal["merge", "coarsen"] = "merge",
) -> Diagram:
    """Algorithm 1: a relaxed diagram of sum functions[i](x_i) <= budget.

    A partition is a list of (lower, upper) intervals, or of rising breakpoints. A layer that would
    be wider than `width` has its close states merged, or its intervals joined (Remark 1).
    """
    each = [functions] * len(partitions) if callable(functions) else list(functions)
    if not partitions or len(each) != len(partitions):
        raise ValueError(f"{len(each)} functions do not match {len(partitions)} partitions")
    if control not in ("merge", "coarsen") or (width is not None and width < 1):
        raise ValueError("a diagram needs width >= 1, and control 'merge' or 'coarsen'")
    most = MOST_ARCS if width is None else width
    intervals = [as_intervals(partition, i) for i, partition in enumerate(partitions)]
    costs = [_least_costs(*pair, i) for i, pair in enumerate(zip(each, intervals))]
    if control == "coarsen":
        _coarsen(intervals, costs, most)
    start = np.cumsum([0, *map(len, costs)])
    limit = budget + 1e-12 * abs(budget)
    built = grow(start, np.concatenate(costs), -math.inf, limit, 0.0, most, MOST_ARCS // 2, True)
    require_room(2 * (len(built.tail) + (not built.whole)))
    return Diagram(  # two arcs for each interval, labelled with its ends
        built.node_start,
        np.append(built.low[:-1], budget),
        2 * built.arc_start,
        np.repeat(built.tail, 2),
        np.repeat(built.head, 2),
        np.concatenate(intervals)[built.choice].ravel(),
    )


def require_room(arcs: int) -> None:
    if arcs > MOST_ARCS:
        raise ValueError(
            f"the diagram would store at least {arcs:,} arcs, and the limit is {MOST_ARCS:,}: "
            "give it a smaller width"
        )


def stack_layers(layers: Sequence[Layer], root_state: float = 0.0) -> Diagram:
    node_start = np.cumsum([0, 1, *(len(layer.states) for layer in layers)], dtype=np.int64)
    return Diagram(
        node_start,
        np.concatenate([[root_state], *(layer.states for layer in layers)]),
        np.cumsum([0, *(len(layer.tail) for layer in layers)], dtype=np.int64),
        np.concatenate([layer.tail + first for layer, first in zip(layers, node_start)]),
        np.concatenate([layer.head + first for layer, first in zip(layers, node_start[1:])]),
        np.concatenate([layer.label for layer in layers]),
    )


def as_intervals(partition: ArrayLike, i: int) -> Floats:
    """Rows (lower, upper) in the order of their lower ends."""
    given = np.asarray(partition, float)
    intervals = np.column_stack([given[:-1], given[1:]]) if given.ndim == 1 else given
    if not intervals.size or intervals.shape[1:] != (2,):
        raise ValueError(f"partition {i} must list intervals, or two breakpoints or more")
    if not (intervals[:, 0] <= intervals[:, 1]).all():
        raise ValueError(f"partition {i} has an interval whose ends are NaN or out of order")
    return intervals[np.argsort(intervals[:, 0], kind="stable")]


def _least_costs(function: Callable[[float], float], intervals: Floats, i: int) -> Floats:
    """A scale function is least at the point of an interval that is nearest to zero."""
    nearest = np.clip(0.0, intervals[:, 0], intervals[:, 1])
    costs = np.array([function(x) if x else 0.0 for x in nearest.tolist()], float)
    for x, cost in zip(nearest, costs):
        if not 0 <= cost < math.inf:
            raise ValueError(f"function {i} is not a scale function: it is {cost:g} at {x:g}")
    return costs


def _coarsen(intervals: list[Floats], costs: list[Floats], width: int) -> None:
    """Join neighbouring intervals until each layer fits. With one left, a layer does not widen."""
    states = np.zeros(1)
    for i in range(len(costs) - 1):
        require_room(2 * len(states) * len(costs[i]))
        while len(reached := np.unique(states[:, None] + costs[i])) > width:
            pairs = np.arange(0, len(costs[i]), 2)
            ends = intervals[i][pairs, 0], np.maximum.reduceat(intervals[i][:, 1], pairs)
            intervals[i], costs[i] = np.column_stack(ends), np.minimum.reduceat(costs[i], pairs)
        states = reached
