"""How a search went: its tree, and its two bounds over time."""

from typing import Any

import networkx as nx
import numpy as np

from pyomo_ddnorm.inspection import search_tree
from pyomo_ddnorm.inspection.trees import statistics_of
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, GREEN, GREY, ORANGE, PALE, PINK, RED, SMALL, number

_FATES = {
    "branched": (BLUE, "o"),
    "pruned": (GREEN, "s"),
    "infeasible": (GREY, "X"),
    "stalled": (PINK, "D"),
    "open": (ORANGE, "^"),
}
_BREAK = np.nan, np.nan
_MOST_LABELLED_LEAVES, _MOST_LABELLED_DEPTH = 10, 7


def plot_tree(results: Any, *, ax: Any = None) -> Any:
    """The tree of a solve with `record_tree=True`, or a graph from `search_tree`.

    Nodes are coloured by their fate. A small tree also shows bounds and branches.
    """
    tree = results if isinstance(results, nx.DiGraph) else search_tree(results)
    ax, places = canvas.axes(ax, (10, 5.6)), _places(tree)
    leaves = sum(degree == 0 for _, degree in tree.out_degree)
    depth = max((depth for _, depth in tree.nodes(data="depth")), default=0)
    labelled = leaves <= _MOST_LABELLED_LEAVES and depth <= _MOST_LABELLED_DEPTH
    lines = [point for edge in tree.edges for point in (*(places[n] for n in edge), _BREAK)]
    ax.plot(*np.reshape(lines, (-1, 2)).T, color=PALE, linewidth=1.5 if leaves < 100 else 0.6)
    for fate, (colour, marker) in _FATES.items():
        nodes = [node for node, own in tree.nodes(data="fate") if own == fate]
        if nodes:
            ax.scatter(
                [],
                [],
                70,
                colour,
                marker="s" if labelled else marker,
                label=f"{fate} ({len(nodes):,})",
            )
            x, y = np.array([places[node] for node in nodes]).T
            size = np.clip(3000 / leaves, 4, 70)
            ax.scatter(x, y, size, colour, marker=marker, linewidths=0, zorder=3)
    if labelled:
        _label_tree(ax, tree, places)
    ax.margins(0.08)
    ax.set_axis_off()
    title, best = "Search tree" + " with bounds" * labelled, tree.graph["best"]
    canvas.caption(ax, f"{title}: best value {number(best, 6)}" if np.isfinite(best) else title)
    if len(tree):
        canvas.legend_below(ax, len(_FATES))
    return ax


def _places(tree: nx.DiGraph) -> dict[Any, tuple[float, float]]:
    """Leaves stand side by side, and a parent above the middle of its children."""
    places: dict[Any, tuple[float, float]] = {}
    leaves = 0
    for root in [node for node, degree in tree.in_degree if not degree]:
        for node in nx.dfs_postorder_nodes(tree, root):
            below = [places[child][0] for child in tree.successors(node)]
            leaves += not below
            places[node] = float(np.mean(below or [leaves])), -tree.nodes[node]["depth"]
    return places


def _label_tree(ax: Any, tree: nx.DiGraph, places: dict[Any, tuple[float, float]]) -> None:
    for node, data in tree.nodes.items():
        patch = {"boxstyle": "round,pad=0.3", "facecolor": _FATES[data["fate"]][0], "lw": 0}
        canvas.tag(ax, places[node], number(data["bound"], 5), "white", bbox=patch, weight="bold")
    for parent, child, branch in tree.edges(data="branch"):
        x, y = np.add(places[parent], places[child]) / 2
        side = "right" if x < places[parent][0] else "left"
        canvas.tag(ax, (x, y), branch, ha=side, size=SMALL - 1)


def plot_bounds(results: Any, *, ax: Any = None) -> Any:
    """The best value and the proved bound of a solve, against time."""
    statistics = statistics_of(results)
    seconds, _, _, bound, best = np.array(statistics.history, float).T
    bound, best = (np.where(np.isfinite(values), values, np.nan) for values in (bound, best))
    ax = canvas.axes(ax)
    ax.fill_between(seconds, bound, best, step="post", color=ORANGE, alpha=0.2, linewidth=0)
    for values, colour, name in ((best, BLUE, "best point"), (bound, RED, "proved bound")):
        last = f": {number(values[-1], 6)}" if np.isfinite(values[-1]) else ": none"
        ax.step(seconds, values, where="post", color=colour, linewidth=2.5, label=name + last)
        ax.plot(seconds[-1], values[-1], "o", color=colour)
    ax.set_xlim(left=0)
    _zoom(ax, bound, best)
    status = statistics.status.value.replace("_", " ")
    canvas.caption(
        ax, f"Both bounds: {status} after {statistics.nodes:,} nodes", "seconds", "objective"
    )
    canvas.legend_below(ax, 2, points=42)
    return ax


def _zoom(ax: Any, bound: np.ndarray, best: np.ndarray) -> None:
    """The first bounds are often so far apart that they would flatten all the rest."""
    gaps = np.abs(best - bound)
    known = np.flatnonzero(gaps > 0)
    if len(known) > 5:
        span = 3 * np.quantile(gaps[known], 0.75, method="lower")
        near = np.concatenate(
            [values[np.abs(values - best[-1]) <= span] for values in (bound, best)]
        )
        if np.ptp(near) > 0:
            ax.set_ylim(near.min() - 0.08 * np.ptp(near), near.max() + 0.08 * np.ptp(near))
