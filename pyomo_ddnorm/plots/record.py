"""A cut of a real solve, at the point that it removed."""

from typing import Any

import numpy as np

from pyomo_ddnorm.diagram.work import CutRecord
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, INK, ORANGE, RED, SMALL, number

_MOST_NAMED = 14


def plot_record(cut: CutRecord, ax: Any) -> Any:
    """The cut's left side as a running sum: each variable adds its part, less what it pays."""
    ax = canvas.axes(ax, (10, 5.2))
    used = np.flatnonzero((cut.coefficients * cut.point != 0) | (cut.weights * cut.paid != 0))
    steps = np.column_stack([cut.coefficients * cut.point, -cut.weights * cut.paid])[used]
    starts, places = (np.cumsum(steps) - steps.ravel()).reshape(-1, 2), np.arange(len(used))
    aside = 0.2 if cut.weights.any() else 0.0
    ax.bar(places - aside, steps[:, 0], 0.38, starts[:, 0], color=BLUE, label="coefficient · value")
    if aside:
        label = "less weight · what its terms pay"
        ax.bar(places + aside, steps[:, 1], 0.38, starts[:, 1], color=ORANGE, label=label)
    total = float(steps.sum())
    ax.axhline(cut.bound, color=INK, ls="--", label=f"the cut's bound: {number(cut.bound)}")
    ax.plot([len(used)] * 2, [cut.bound, total], color=RED, linewidth=2, linestyle=":")
    ax.plot(len(used), total, "o", color=RED, markersize=11, label=f"the point: {number(total)}")
    names = [f"{canvas.literal(cut.variables[k])}\n= {number(cut.point[k])}" for k in used]
    if len(used) <= _MOST_NAMED:
        ax.set_xticks([*places, len(used)], [*names, "sum"], fontsize=SMALL)
    ax.use_sticky_edges = False
    ax.margins(0.08)
    canvas.caption(ax, f"A cut from '{canvas.literal(cut.row)}', at the point that it removed")
    canvas.legend_below(ax, 2, points=46)
    return ax
