"""The coefficients along an estimator's path."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, PALE, PINK, RED, SKY, SMALL

if TYPE_CHECKING:
    from pyomo_ddnorm.estimators import Path

_COLOURS = BLUE, RED, GREEN, ORANGE, PINK, SKY, INK, "#7B3294", "#8C510A", GREY
_AXES = {"lam": "lam", "k": "k, the most features", "limit": "limit"}


def plot_path(path: "Path", *, row: int = 0, ax: Any = None) -> Any:
    """Each coefficient along a path, from the sparsest fit on the left. The largest are named.

    With more than two classes, `row` picks one. Fits that were not proved optimal are marked.
    """
    order = np.argsort(path.values)[:: -1 if path.parameter == "lam" else 1]
    values, first = path.values[order], path.estimators[0]
    coefs = path.coefs.reshape(len(values), -1, first.n_features_in_)[order]
    title = "Coefficients of the proved fits"
    if coefs.shape[1] > 1:
        title += f" for class {canvas.literal(str(first.classes_[row]))}"
    coefs, ax = coefs[:, row], canvas.axes(ax)
    sizes = np.abs(coefs).max(axis=0)
    used = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    named = used[: len(_COLOURS)]
    ax.hlines(0, values[0], values[-1], color=PALE, linewidth=2.5, zorder=2.5)
    if len(used) > len(named):
        ax.plot(values, coefs[:, used[len(named) :]], color=PALE, linewidth=1)
    for j, colour in zip(named, _COLOURS):
        marked = coefs[:, j] != 0
        ax.plot(values, coefs[:, j], "o-", color=colour, lw=2, markersize=4, markevery=marked)
    unproved = values[path.statuses[order] != "optimal"]
    for i, value in enumerate(unproved):
        ax.axvline(value, color=GREY, linestyle=":", label=None if i else "not proved")
    if len(unproved):
        title = title.replace("proved", "best")
        ax.legend(fontsize=SMALL, frameon=False)
    if path.parameter == "lam":
        ax.set_xscale("log" if values.min() > 0 else "linear")
        ax.invert_xaxis()
    elif path.parameter == "k":
        ax.locator_params("x", integer=True)
    names = getattr(first, "feature_names_in_", None)
    _name_lines(ax, [f"x{j}" if names is None else names[j] for j in named], coefs[-1, named])
    canvas.caption(ax, title, _AXES[path.parameter], "coefficient")
    return ax


def _name_lines(ax: Any, names: list[str], ends: Floats) -> None:
    """To the right of the axes, pushed apart where lines end close together."""
    low, high = ax.get_ylim()
    order, spacing = np.argsort(ends), 0.055 * np.arange(len(ends))
    packed = (ends[order] - low) / (high - low) - spacing
    heights = (np.maximum.accumulate(packed) + np.minimum.accumulate(packed[::-1])[::-1]) / 2
    for i, height in zip(order, heights + spacing):
        style = {"ha": "left", "transform": ax.transAxes, "size": canvas.TEXT, "bbox": None}
        canvas.tag(ax, (0.975, height), names[i], _COLOURS[i], **style)
