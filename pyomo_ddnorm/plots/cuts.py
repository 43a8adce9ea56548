"""A constraint in two variables: its set, its diagram's boxes, their hull, and cuts in order."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from pyomo_ddnorm.diagram.work import CutRecord
from pyomo_ddnorm.inspection import constraint_diagram, separate
from pyomo_ddnorm.inspection.diagrams import scale_problem
from pyomo_ddnorm.inspection.oracle import Cut
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, INK, RED, SKY
from pyomo_ddnorm.plots.record import plot_record
from pyomo_ddnorm.problem.problem import Problem

_USUAL_WIDTH = 6


def plot_cuts(
    constraint: Any,
    partitions: Sequence[ArrayLike] | None = None,
    *,
    width: int | None = None,
    cuts: int = 4,
    direction: ArrayLike | None = None,
    method: str = "min_norm",
    ax: Any = None,
) -> Any:
    """The set of a constraint on two entries, inside the boxes of its diagram and their hull.

    Starting from the bounding box, each of up to `cuts` rounds cuts off a numbered corner: the
    best one in `direction`, or with none given, the one that allows the deepest cut.

    In place of a constraint it takes one of the `results.ddsbc.diagrams.cuts` of a recorded solve,
    and shows how the point that the cut removed adds up to more than the cut allows.
    """
    if isinstance(constraint, CutRecord):
        return plot_record(constraint, ax)
    width = _USUAL_WIDTH if width is None and partitions is None else width
    problem, diagram = (
        scale_problem(constraint),
        constraint_diagram(constraint, partitions, width=width),
    )
    boxes, names = _boxes(diagram, problem, constraint.name)
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    rounds = _cutting_planes(diagram, _corners(np.array([low, high])), cuts, direction, method)
    ax = canvas.axes(ax, (6.4, 7.2))
    _draw_set(ax, problem, low, high)
    for i, box in enumerate(boxes):
        label = None if i else "the diagram's boxes"
        ax.fill(*_corners(box).T, facecolor="#DDEFFA", linewidth=0, zorder=1, label=label)
        ax.fill(*_corners(box).T, fill=False, edgecolor=SKY, linewidth=1, zorder=2)
    hull = _hull(np.concatenate([_corners(box) for box in boxes]))
    ax.fill(*hull.T, fill=False, edgecolor=INK, ls="--", lw=1.5, zorder=4, label="their hull")
    for count, (corner, cut, edge) in enumerate(rounds, 1):
        _draw_cut(ax, count, corner, cut, edge)
    margin = 0.09 * np.where(high > low, high - low, 1.0)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]))
    ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))
    canvas.caption(ax, "Cuts from a decision diagram", *names)
    canvas.legend_below(ax, 2, points=42)
    return ax


def _boxes(diagram: nx.MultiDiGraph, problem: Problem, name: str) -> tuple[Floats, list[str]]:
    """The (low, high) corners of each box that lies in no other, and the two variables' names."""
    variables = problem.entries.variable[problem.entries.owner == 0]
    if len(variables) != 2 or len(set(variables)) != 2 or problem.rows[[0]].count_nonzero():
        raise ValueError(f"constraint '{name}' must have two entries, and no linear part")
    found = {
        ((first["lower"], second["lower"]), (first["upper"], second["upper"]))
        for _, middle, first in diagram.out_edges(0, data=True)
        for _, _, second in diagram.out_edges(middle, data=True)
    }
    boxes = np.array(sorted(found))
    if not len(boxes) or not np.isfinite(boxes).all():
        raise ValueError(f"the set of constraint '{name}' is empty, or needs bounds to be drawn")
    covers = [((boxes[:, 0] <= low) & (high <= boxes[:, 1])).all(axis=1) for low, high in boxes]
    return boxes[[cover.sum() == 1 for cover in covers]], [*map(problem.variable_name, variables)]


def _corners(box: Floats) -> Floats:
    (left, bottom), (right, top) = box
    return np.array([[right, top], [left, top], [left, bottom], [right, bottom]])


def _hull(points: Floats) -> Floats:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # they lie on one line
        return points


def _cutting_planes(
    diagram: nx.MultiDiGraph, polygon: Floats, count: int, direction: ArrayLike | None, method: str
) -> list[tuple[Floats, Cut, Floats]]:
    """For each round, the corner, its cut, and the two ends of the edge that the cut leaves."""
    if direction is not None and np.shape(direction) != (2,):
        raise ValueError(f"the direction needs two numbers, not {direction!r}")
    rounds = []
    for _ in range(count):
        corners = polygon if direction is None else polygon[[np.dot(polygon, direction).argmax()]]
        found = [(point, cut) for point in corners if (cut := separate(diagram, point, method))]
        if not found:
            break
        corner, cut = max(found, key=lambda pair: round(_depth(*pair), 9))
        polygon, edge = _clipped(polygon, cut)
        rounds.append((corner, cut, edge))
    return rounds


def _depth(point: Floats, cut: Cut) -> float:
    return float(cut.direction @ point - cut.bound)


def _clipped(polygon: Floats, cut: Cut) -> tuple[Floats, Floats]:
    """What a cut leaves of a polygon, and where it crosses the border."""
    kept, crossings = [], []
    for start, end in zip(polygon, np.roll(polygon, -1, axis=0)):
        before, after = _depth(start, cut), _depth(end, cut)
        if before <= 0:
            kept.append(start)
        if (before <= 0) != (after <= 0):
            crossings.append(start + before / (before - after) * (end - start))
            kept.append(crossings[-1])
    return np.array(kept), np.array(crossings or [polygon[0]] * 2)


def _draw_cut(ax: Any, count: int, corner: Floats, cut: Cut, edge: Floats) -> None:
    ends = edge[0] + np.outer([-0.06, 1.06], edge[-1] - edge[0])
    label = None if count > 1 else "cuts, and the corners they remove"
    ax.plot(*ends.T, color=RED, linewidth=2, zorder=3.5, label=label)
    foot = corner - _depth(corner, cut) * cut.direction
    ax.plot(*np.array([corner, foot]).T, color=RED, linewidth=1.2, linestyle=":", zorder=3.5)
    disc = {"boxstyle": "circle,pad=0.22", "facecolor": RED, "edgecolor": "none"}
    canvas.tag(ax, corner, str(count), "white", bbox=disc, fontweight="bold")


def _draw_set(ax: Any, problem: Problem, low: Floats, high: Floats) -> None:
    """From the functions themselves. The axes are drawn apart, since there the set may be thin."""
    entries = problem.entries.select(problem.entries.owner == 0)
    grids, costs = [], []
    for scale, weight, j, left, right in zip(
        entries.scale, entries.weight, entries.variable, low, high
    ):
        grid = np.union1d(np.linspace(left, right, 600), np.clip([-1e-300, 0, 1e-300], left, right))
        grids.append(grid[(problem.lower[j] <= grid) & (grid <= problem.upper[j])])
        costs.append(weight * entries.scales[scale].value(grids[-1]))
    spent = costs[0] + costs[1][:, None]
    limit = problem.row_upper[0] + problem.row_tolerance[0]
    if min(spent.shape) > 1:
        ax.contourf(*grids, spent, [-1, limit], colors=BLUE, zorder=3)
    x, y = np.meshgrid(*grids)
    x = np.where(spent <= limit, x, np.nan)
    row, column = np.abs(grids[1]).argmin(), np.abs(grids[0]).argmin()
    thickness = 2 if np.isfinite(x).mean() > 0.02 else 4
    for line in (np.s_[row], np.s_[:, column]):
        ax.plot(x[line], y[line], color=BLUE, linewidth=thickness, zorder=3)
    ax.fill([], [], color=BLUE, label="the true set")
