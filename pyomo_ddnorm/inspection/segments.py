"""The diagram of a series' segments."""

import math
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from pyomo_ddnorm.blocks.base import Part
from pyomo_ddnorm.blocks.segments.arcs import ENDLESS, Arcs
from pyomo_ddnorm.blocks.segments.block import SegmentBlock
from pyomo_ddnorm.blocks.segments.diagram import Diagram, build, fitted
from pyomo_ddnorm.blocks.segments.finding import find_layout
from pyomo_ddnorm.blocks.segments.series import NONE
from pyomo_ddnorm.diagram.export import MOST_GRAPH_ARCS
from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.pipeline import Presolve
from pyomo_ddnorm.search.clock import Clock

_NO_PRICES = np.zeros(0)


def segment_diagram(model: Any) -> nx.MultiDiGraph:
    """The diagram of a model's series, whose changes `l0` counts, with the arcs that PELT keeps.

    Node t is a change just before time t, and an arc is a whole segment with its best `levels`.
    The shortest path by `cost` is the best fit. The diagram holds the levels' bounds and a least
    length, and leaves out all other constraints, such as a limit on the count.
    """
    block = _block(model)
    problem, box = block.part.problem, block.root().box
    nodes = block.nodes(_NO_PRICES, box)
    diagram = build(block.arcs(_NO_PRICES, box), nodes, 1, Clock())
    value, times = diagram.value[:, 0], np.arange(len(nodes) - 1)
    alone = fitted(block.arcs(_NO_PRICES, box), times, times + 1)[0]
    if value[-1] == math.inf:
        raise ModelError("no levels meet the model's bounds, so it has no diagram of segments")
    if min(value.min(), alone.min()) < ENDLESS / 2:
        raise ModelError("a level's cost can fall without end, so it has no diagram of segments")

    before = np.r_[0.0, np.cumsum(alone)]  # what the times cost if each has levels of its own
    graph = nx.MultiDiGraph(kind="segments")
    for t in np.flatnonzero(value < math.inf).tolist():
        graph.add_node(t, layer=t, state=float(value[t] - before[t]))
    arcs = _kept_arcs(block.arcs(_NO_PRICES, box), diagram)
    for count, (start, end, cost, levels) in enumerate(arcs):
        if count == MOST_GRAPH_ARCS:
            raise ValueError(f"the diagram has over {count:,} arcs, which is the limit for a graph")
        columns = block.costs.levels[start]
        names = [problem.variable_name(j) for j in columns[columns != NONE]]
        graph.add_edge(
            start,
            end,
            variable=names[0],
            label=float(levels[columns != NONE][0]),
            levels=dict(zip(names, levels[columns != NONE].tolist())),
            cost=float(cost - (before[end] - before[start]) + nodes["price"][end]),
        )
    return graph


def _block(model: Any) -> SegmentBlock:
    """Presolve only respells the model, as it does for a specialist."""
    problem = read_model(model).problem
    presolve = Presolve(lambda _: True, lambda _: True, lambda: math.inf)
    problem = presolve.reduced(problem, np.ones(problem.size, bool)).problem
    layout = find_layout(problem, with_plain=True)
    if layout is None:
        raise ModelError(
            "the model has no diagram of segments: that needs l0 on the differences of a series, "
            "and convex losses that each hold the levels of one time"
        )
    whole = Part(np.arange(problem.size), problem, np.zeros(0, np.int64), _NO_PRICES)
    return SegmentBlock(whole, 1, layout)


def _kept_arcs(arcs: Arcs, diagram: Diagram) -> Iterator[tuple[int, int, float, Floats]]:
    """Each node has arcs until a later node, which is cheaper to reach, may be followed."""
    nodes, value = diagram.nodes, diagram.value[:, 0]
    is_reached = value < math.inf
    for start in np.flatnonzero(is_reached).tolist():
        end, expiry = start + 1, len(nodes)
        while end < expiry:
            [cost], [levels] = fitted(arcs, np.array([start]), np.array([end]))
            if cost == math.inf:
                break
            if is_reached[end] and end >= nodes["earliest"][start]:
                yield start, end, cost, levels
            if nodes["is_forced"][end]:
                break
            if value[start] + cost > value[end]:
                expiry = min(expiry, nodes["earliest"][end])
            end += 1
