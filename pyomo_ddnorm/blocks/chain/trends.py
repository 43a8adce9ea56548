"""Find trends: a weighted fit with l0 terms on its second differences, evenly spaced or not."""

from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.forests import spanning_forest
from pyomo_ddnorm.presolve.structure.forms import Forms
from pyomo_ddnorm.presolve.structure.sites import Costs, Placement, Smooth, column_costs
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0


@dataclass(frozen=True, eq=False)
class Trend:
    """Site t is the t-th height, and site n + t the kink there. Bounds are left out."""

    forms: Forms
    place: Ints  # of each of the forms' vertices
    step: Floats  # the time from height t to height t + 1
    site: Ints  # of each form
    smooth: Smooth
    costs: Costs
    exact: bool  # the second differences vanish on straight lines, with no rounding
    strays: Ints  # the forms that fit nowhere
    relaxed: int  # 1 if it has bounds or integers

    @property
    def size(self) -> int:
        return len(self.place)

    @property
    def links(self) -> int:
        return self.size - 1


def find_trend(problem: Problem, forms: Forms) -> Trend | None:
    entries = problem.entries
    if forms.products is not None or not len(entries):
        return None
    size, matrix, lengths = len(forms.vertices), forms.matrix, forms.lengths
    if (lengths[entries.variable] != 3).any():
        return None
    if not all(isinstance(entries.scales[s], L0) for s in np.unique(entries.scale)):
        return None
    bends = np.unique(entries.variable)
    cells = matrix.indptr[bends][:, None] + np.arange(3)
    by_size = np.argsort(np.abs(matrix.data[cells]), axis=1)  # the middle height's is the largest
    cells = np.take_along_axis(cells, by_size, axis=1)
    vertices, coefficients = matrix.indices[cells], matrix.data[cells]
    skew = np.abs(coefficients.sum(axis=1))
    if forms.offset[bends].any() or (skew > 8 * UNIT * np.abs(coefficients[:, 2])).any():
        return None
    if (order := _in_order(size, vertices, coefficients)) is None:
        return None
    place, step = order

    site, factor = np.full(len(lengths), -1), np.ones(len(lengths))
    site[bends] = size + place[vertices[:, 2]]
    single = np.flatnonzero(lengths == 1)
    start = matrix.indptr[single]
    site[single], factor[single] = place[matrix.indices[start]], matrix.data[start]
    strays = np.flatnonzero(site < 0)
    site[strays] = 2 * size + np.arange(len(strays))
    count, shift = 2 * size + len(strays), np.where(lengths == 1, forms.offset, 0.0)
    placed = Placement(site, factor, shift)
    polynomial, squares = column_costs(problem, placed, forms.squares, count)
    rounded = bool(not forms.exact or shift.any() or (np.abs(factor) != 1).any())
    smooth = Smooth(placed.of(slice(problem.size)), polynomial, squares, rounded)
    costs = smooth.costs(np.full(count, -np.inf), np.full(count, np.inf))
    if costs is None or costs.curve[size : 2 * size].any():
        return None
    bounded = (forms.lower > -np.inf) | (forms.upper < np.inf)
    relaxed = int(np.delete(bounded, strays).any() or problem.integer.any())
    exact = not skew.any() and bool((step == step[0]).all())
    return Trend(forms, place, step, site, smooth, costs, exact, strays, relaxed)


def _in_order(size: int, vertices: Ints, coefficients: Floats) -> tuple[Ints, Floats] | None:
    """The place of each vertex and the steps in time, if the triples overlap along paths."""
    ends, middles = vertices[:, :2].T.ravel(), np.tile(vertices[:, 2], 2)
    degree = np.bincount(np.r_[ends, middles], None, size)
    forest = spanning_forest(size, ends, middles, -degree.astype(float))
    places = forest.place[vertices]
    middle, before = places[:, 2], places[:, 0] < places[:, 1]
    if (np.abs(places[:, :2] - middle[:, None]) != 1).any():
        return None
    # a x[t-1] - (a + c) x[t] + c x[t+1] is 0 on lines if step[t] / step[t-1] = a / c.
    ratios = coefficients[:, 0] / coefficients[:, 1]
    ratios, growth = np.where(before, ratios, 1 / ratios), np.ones(size - 1)
    growth[middle] = ratios
    if (np.abs(growth[middle] - ratios) > 8 * UNIT * ratios).any():
        return None
    with np.errstate(over="ignore"):
        step = np.cumprod(growth, dtype=float)
    return (forest.place, step) if step.max() < 1e9 * step.min() else None
