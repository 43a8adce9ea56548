"""A diagram as a networkx graph, and back.

A node has a `layer` and a `state`. An arc has the `variable` that it sets, its `label`, and the
`lower` and `upper` ends of the interval that the label is an end of. An arc of a linear row stands
for its label alone, and has a `cost`.
"""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.levels import LevelDiagram, expand, expanded_size
from pyomo_ddnorm.numerics.arrays import Floats

MOST_GRAPH_ARCS = 300_000  # networkx keeps two dicts for each

Arc = tuple[Any, Any, Any]  # tail, head and key


def to_networkx(diagram: Diagram | LevelDiagram, names: Sequence[str]) -> nx.MultiDiGraph:
    """`names` has one name for each variable. Nodes keep their numbers."""
    if isinstance(diagram, LevelDiagram):
        _require_small(*expanded_size(diagram))
        stored = expand(diagram)
        intervals = _level_sets(diagram, stored)
    else:
        _require_small(len(diagram.state), len(diagram.tail))
        stored = diagram
        intervals = np.column_stack([diagram.label] * 2)
        if not len(diagram.cost):
            intervals = np.repeat(diagram.label.reshape(-1, 2), 2, axis=0)
    graph = nx.MultiDiGraph(budget=float(stored.state[-1]))
    for layer in range(stored.variables + 1):
        states = enumerate(stored.states(layer).tolist(), int(stored.node_start[layer]))
        graph.add_nodes_from((node, {"layer": layer, "state": state}) for node, state in states)
    layers = np.repeat(np.arange(stored.variables), np.diff(stored.arc_start))
    columns = stored.tail, stored.head, layers, stored.label + 0.0, *(intervals.T + 0.0)
    for a, (tail, head, layer, label, lower, upper) in enumerate(
        zip(*(part.tolist() for part in columns))
    ):
        paid = {"cost": float(stored.cost[a])} if len(stored.cost) else {}
        graph.add_edge(
            tail, head, variable=names[layer], label=label, lower=lower, upper=upper, **paid
        )
    return graph


def from_networkx(graph: nx.MultiDiGraph) -> tuple[Diagram, list[Arc]]:
    """The diagram of a graph, and the graph's arcs in the diagram's order."""
    layer = nx.get_node_attributes(graph, "layer") if isinstance(graph, nx.MultiDiGraph) else {}
    if not layer or len(layer) < len(graph):
        raise ValueError("a diagram is needed: a MultiDiGraph whose nodes have a layer and a state")
    if graph.graph.get("kind") == "segments":
        raise ValueError("a diagram of segments has no layer for each variable, and gives no cuts")
    nodes = sorted(graph, key=layer.__getitem__)
    arcs = sorted(graph.edges(keys=True), key=lambda arc: layer[arc[0]])
    number = {node: i for i, node in enumerate(nodes)}
    depth = layer[nodes[-1]]
    diagram = Diagram(
        np.searchsorted([layer[node] for node in nodes], np.arange(depth + 2)),
        np.array([graph.nodes[node]["state"] for node in nodes], float),
        np.searchsorted([layer[arc[0]] for arc in arcs], np.arange(depth + 1)),
        np.array([number[arc[0]] for arc in arcs], np.int64),
        np.array([number[arc[1]] for arc in arcs], np.int64),
        np.array([graph.edges[arc]["label"] for arc in arcs], float),
    )
    return diagram, arcs


def _require_small(nodes: int, arcs: int) -> None:
    if arcs > MOST_GRAPH_ARCS:
        raise ValueError(
            f"the diagram has {nodes:,} nodes and {arcs:,} arcs, and the limit for a graph is "
            f"{MOST_GRAPH_ARCS:,} arcs: give it a smaller width"
        )


def _level_sets(diagram: LevelDiagram, stored: Diagram) -> Floats:
    """For each arc, the cheapest level set that its label is an end of."""
    intervals = []
    for i, (low, high) in enumerate(zip(diagram.low, diagram.high)):
        sets = np.column_stack([low, high])
        labels, first = np.unique(sets.ravel(), return_index=True)
        own = stored.label[stored.arc_start[i] : stored.arc_start[i + 1]]
        intervals.append(sets[first[np.searchsorted(labels, own)] // 2])
    return np.concatenate(intervals)
