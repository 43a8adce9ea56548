"""A diagram in layers, from the root on the left to the terminal on the right."""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from pyomo_ddnorm.diagram.export import Arc, from_networkx
from pyomo_ddnorm.inspection.oracle import LongestPath, longest_path
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, GREY, INK, PALE, RED, SMALL, TEXT, number
from pyomo_ddnorm.plots.segments import draw_segments

_MOST_LABELLED_ARCS = 80  # in a layer, times the number of layers
_MOST_LABELLED_NODES = 9
_MOST_NAMED_LAYERS = 12
_MOST_DRAWN_NODES, _BANDS = 16, 6
_ALONG = np.linspace(0, 1, 25)
_SPOTS = sorted(range(5, 20), key=lambda spot: abs(spot - 12))  # for a label, the middle first


def plot_diagram(
    diagram: nx.MultiDiGraph, direction: ArrayLike | None = None, *, ax: Any = None
) -> Any:
    """A diagram with its states and labels, and its longest path in a direction (all ones).

    Of parallel arcs, only those with the least and the greatest label are drawn: the others add
    nothing to the hull. Labels and states are left out where there is no room for them. In a wide
    diagram, neighbouring states are drawn as one node, which shows the least of them.

    A diagram of segments is drawn against time, with its shortest path. It has no direction.
    """
    if isinstance(diagram, nx.Graph) and diagram.graph.get("kind") == "segments":
        return draw_segments(diagram, ax)
    stored, arcs = from_networkx(diagram)
    direction = np.ones(stored.variables) if direction is None else np.asarray(direction, float)
    path = longest_path(diagram, direction)
    widest = int(np.diff(stored.node_start).max())
    if widest > _MOST_DRAWN_NODES:
        diagram, path = _in_bands(diagram, path)
        stored, arcs = from_networkx(diagram)
    ax = canvas.axes(ax, (10, 5.6))
    places = _places(diagram)
    terminal = path.arcs[-1][1]
    alive = nx.ancestors(diagram, terminal) | {terminal}
    curves = _curves(diagram, arcs, places, path.arcs)
    _draw_arcs(ax, curves, alive, path.arcs)
    roomy = stored.variables <= _MOST_NAMED_LAYERS
    if roomy:
        _label_arcs(ax, diagram, curves, alive, path.arcs)
    with_states = roomy and np.diff(stored.node_start).max() <= _MOST_LABELLED_NODES
    _draw_nodes(ax, diagram, places, alive, path.arcs, with_states)
    names = [diagram.edges[arc]["variable"] for arc in path.arcs]
    ax.set_xticks(np.arange(len(names)) + 0.5, map(canvas.literal, names))
    ax.tick_params(length=0, labelsize=TEXT if roomy else 8, labelrotation=0 if roomy else 90)
    ax.set(yticks=[], xlim=(-0.06 * len(names), 1.06 * len(names)), ylim=(-0.6, 0.6))
    ax.spines[:].set_visible(False)
    title = f"Longest path: {number(path.length, 4)}"
    if stored.variables <= 4:
        title += f" at {_listed(path.point)}, in the direction {_listed(direction)}"
    note = (
        f"Up to {widest:,} states in a layer, drawn in {_BANDS} bands"
        if widest > _MOST_DRAWN_NODES
        else ""
    )
    canvas.caption(ax, title, note)
    return ax


def _in_bands(diagram: nx.MultiDiGraph, path: LongestPath) -> tuple[nx.MultiDiGraph, LongestPath]:
    """A narrow diagram for the eye. Between two bands it keeps the arc with the greatest label."""
    layers, band, narrow = defaultdict(list), dict[Any, Any](), nx.MultiDiGraph()
    for node, data in sorted(diagram.nodes.items(), key=lambda item: item[1]["state"]):
        layers[data["layer"]].append(node)
    for nodes in layers.values():
        for places in np.array_split(np.arange(len(nodes)), min(len(nodes), _BANDS)):
            band |= {nodes[k]: nodes[places[0]] for k in places}
            narrow.add_node(nodes[places[0]], **diagram.nodes[nodes[places[0]]])
    kept: dict[tuple[Any, Any], dict[str, Any]] = {}
    for tail, head, data in diagram.edges(data=True):
        pair = band[tail], band[head]
        if pair not in kept or data["label"] > kept[pair]["label"]:
            kept[pair] = data
    kept |= {(band[arc[0]], band[arc[1]]): diagram.edges[arc] for arc in path.arcs}
    narrow.add_edges_from((*pair, data) for pair, data in kept.items())
    return narrow, path._replace(arcs=[(band[tail], band[head], 0) for tail, head, _ in path.arcs])


def _listed(vector: Floats) -> str:
    return f"({', '.join(map(number, vector))})"


def _places(diagram: nx.MultiDiGraph) -> dict[Any, Floats]:
    """States rise from the bottom of a layer to its top."""
    layers = defaultdict(list)
    for node, data in sorted(diagram.nodes.items(), key=lambda item: item[1]["state"]):
        layers[data["layer"]].append(node)
    widest = max(map(len, layers.values()))
    places = {}
    for layer, nodes in layers.items():
        reach = 0.5 * ((len(nodes) - 1) / max(widest - 1, 1)) ** 0.5
        for node, height in zip(nodes, np.linspace(-reach, reach, len(nodes))):
            places[node] = np.array([layer, height])
    return places


def _curves(
    diagram: nx.MultiDiGraph, arcs: list[Arc], places: dict[Any, Floats], path: list[Arc]
) -> dict[Arc, Floats]:
    """Parallel arcs bow apart, with the greatest label on top."""
    bundles, curves = defaultdict(list), {}
    for arc in sorted(arcs, key=lambda arc: diagram.edges[arc]["label"]):
        bundles[arc[:2]].append(arc)
    for (tail, head), bundle in bundles.items():
        bundle = [arc for arc in bundle if arc in (bundle[0], bundle[-1], *path)]
        straight = places[tail] + _ALONG[:, None] * (places[head] - places[tail])
        bows = (np.arange(len(bundle)) - (len(bundle) - 1) / 2) * min(0.055, 0.2 / len(path))
        for arc, bow in zip(bundle, bows):
            curves[arc] = straight + np.outer(4 * _ALONG * (1 - _ALONG), [0, bow])
    return curves


def _draw_arcs(ax: Any, curves: dict[Arc, Floats], alive: set[Any], path: list[Arc]) -> None:
    from matplotlib.collections import LineCollection

    colours = [GREY if arc[1] in alive else PALE for arc in curves]
    thickness = min(1.2, 12 / len(curves) ** 0.5)
    ax.add_collection(LineCollection(list(curves.values()), colors=colours, linewidths=thickness))
    marked = [curves[arc] for arc in path]
    ax.add_collection(LineCollection(marked, colors=RED, linewidths=3.5, label="longest path"))


def _label_arcs(
    ax: Any, diagram: nx.MultiDiGraph, curves: dict[Arc, Floats], alive: set[Any], path: list[Arc]
) -> None:
    """Each label goes where it hides the fewest other arcs, and no other label."""
    size = np.array([0.055 * len(path), 0.052])  # of a label
    for layer, marked in enumerate(path):
        arcs = [arc for arc in curves if diagram.nodes[arc[0]]["layer"] == layer]
        roomy = len(arcs) * len(path) <= _MOST_LABELLED_ARCS
        taken = [np.array([-9.0, 0.0])]
        for arc in [marked, *(arc for arc in arcs if roomy and arc[1] in alive and arc != marked)]:
            spots = curves[arc][_SPOTS]
            others = np.array([curves[other][_SPOTS, 1] for other in arcs if other != arc])
            clear = np.abs(others.reshape(-1, len(spots)) - spots[:, 1]).min(axis=0, initial=0.035)
            free = (np.abs(spots[:, None] - np.array(taken)) > size).any(axis=2).all(axis=1)
            if free.any():
                taken.append(spots[np.where(free, clear, -1).argmax()])
                bold: dict[str, Any] = {"colour": RED, "fontweight": "bold", "size": TEXT}
                label = number(round(diagram.edges[arc]["label"], 9))
                canvas.tag(ax, taken[-1], label, **(bold if arc == marked else {}))


def _draw_nodes(
    ax: Any,
    diagram: nx.MultiDiGraph,
    places: dict[Any, Floats],
    alive: set[Any],
    path: list[Arc],
    with_states: bool,
) -> None:
    on_path = {node for arc in path for node in arc[:2]}
    rims = [RED if node in on_path else BLUE if node in alive else PALE for node in places]
    x, y = np.array(list(places.values())).T
    if not with_states:
        ax.scatter(x, y, min(40, 4000 / len(places)), rims, linewidths=0, zorder=6)
        return
    ax.scatter(x, y, 1000, "white", edgecolors=rims, linewidths=2.2, zorder=6, clip_on=False)
    for node, place in places.items():
        state = f"{round(diagram.nodes[node]['state'], 9):.3g}"
        size = TEXT if len(state) < 4 else SMALL - 1
        canvas.tag(ax, place, state, INK if node in alive else GREY, bbox=None, zorder=7, size=size)
