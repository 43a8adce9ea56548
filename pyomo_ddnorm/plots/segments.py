"""A diagram of segments along the axis of time."""

from itertools import pairwise
from typing import Any

import networkx as nx

from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, RED, number


def draw_segments(diagram: nx.MultiDiGraph, ax: Any) -> Any:
    """Each arc spans its times at the height of its first level. The shortest path is red."""
    ax = canvas.axes(ax, (10, 5))
    from matplotlib.collections import LineCollection

    time = nx.get_node_attributes(diagram, "layer")
    root, *_, terminal = sorted(time, key=time.__getitem__)
    length, path = nx.single_source_bellman_ford(diagram, root, terminal, weight="cost")
    on_path = set(pairwise(path))
    lines, marked = [], []
    for tail, head, level in diagram.edges(data="label"):
        lines.append([(time[tail], level), (time[head], level)])
        if (tail, head) in on_path:
            marked.append(lines[-1])
    faintness = min(0.6, 8 / len(lines) ** 0.5)
    ax.add_collection(LineCollection(lines, colors=BLUE, lw=0.8, alpha=faintness, label="arcs"))
    ax.add_collection(LineCollection(marked, colors=RED, lw=3.5, label="shortest path"))
    ax.autoscale()
    title = f"Shortest path: {number(length, 4)}, over {len(marked):,} of {len(lines):,} arcs"
    canvas.caption(ax, title, "time", "level")
    canvas.legend_below(ax, 2, 40)
    return ax
