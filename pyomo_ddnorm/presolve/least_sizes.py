"""Rows that say "zero, or at least this much": least l0(x) <= x, <= -x, or <= |x|.

They stay in the problem as the rows that they are, so whatever does not know them is still right.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import (
    is_curved,
    with_columns,
    with_entries,
    with_rows,
    without_rows,
)
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.domain import whole_bounds
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.problem import Problem, row_room
from pyomo_ddnorm.scales.l0 import L0


class LeastSizes(NamedTuple):
    """Each of the `rows` is about one of the `variables`. Together they say that x is within
    `lower` and `upper`, and that each x[j] is 0 or has |x[j]| >= least[j].

    No bound lies between zero and its least size, unless the variable has no value at all.
    """

    rows: Ints
    variables: Ints
    least: Floats
    lower: Floats
    upper: Floats

    @property
    def signed(self) -> Floats:
        """Each least size with its variable's sign, or 0 if that may have either."""
        return self.least * (1.0 * (self.lower >= 0) - (self.upper <= 0))


def find_least_sizes(problem: Problem) -> LeastSizes:
    entries, cells = problem.entries, problem.rows
    counts = np.bincount(entries.owner + 1, minlength=len(problem.row_upper) + 1)
    is_alone = np.append(False, problem.row_upper == 0) & (counts == 1)
    own = np.flatnonzero(is_alone[entries.owner + 1])
    own = own[entries.is_count[own]] if len(own) else own
    rows, variables = entries.owner[own], entries.variable[own]
    lengths = np.diff(cells.indptr)[rows]
    # Each row is weight l0(x) <= slope x, or <= slope |x| if it has a formula.
    slopes = np.zeros(len(rows))
    has_formula = np.isin(rows, list(problem.formulas))
    single = np.flatnonzero((lengths == 1) & ~has_formula)
    first = cells.indptr[rows[single]]
    slopes[single] = -cells.data[first] * (cells.indices[first] == variables[single])
    for k in np.flatnonzero((lengths == 0) & has_formula):
        slopes[k] = _slope_of_size(problem.formulas[rows[k]], variables[k])

    found = slopes != 0
    rows, variables, slopes = rows[found], variables[found], slopes[found]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, variables[(slopes > 0) & ~has_formula[found]], 0.0)
    np.minimum.at(upper, variables[slopes < 0], 0.0)
    least = np.zeros(problem.size)
    np.maximum.at(least, variables, least_size(entries.weight[own[found]], slopes))
    return LeastSizes(rows, variables, *out_of_gaps(problem, least, lower, upper))


def least_size(weights: Floats, slopes: Floats) -> Floats:
    """The |x| at which |slope x| reaches the weight, rounded down."""
    return np.where(np.abs(slopes) == 1, weights, weights / np.abs(slopes) * (1 - 1e-15))


def out_of_gaps(
    problem: Problem, least: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats]:
    """Least sizes, and bounds that are zero or beyond them.

    A least size gives way to a bound that misses it by less than the judge allows.
    """
    if not least.any():
        return least, lower, upper
    for end in upper, -lower:
        is_near = (end < least) & (least - end <= row_room(2 * least))
        least = np.where(is_near, end, least)
    whole = np.maximum(whole_bounds(least, least)[0], least > 0)
    least = np.where(problem.integer, whole, least)
    new_lower = np.where(lower > -least, np.where(lower > 0, np.maximum(lower, least), 0.0), lower)
    new_upper = np.where(upper < least, np.where(upper < 0, np.minimum(upper, -least), 0.0), upper)
    return least, new_lower, new_upper


def _slope_of_size(formula: Formula, j: int) -> float:
    """The positive a for which a formula is -a |x[j]|, or 0."""
    parts = read_sum(formula, deep=False)
    if parts.constant or parts.linear or len(parts.rest) != 1:
        return 0.0
    [(weight, node)] = parts.rest
    if weight >= 0 or node[0] != "abs":
        return 0.0
    inside = read_sum(node[1], deep=False)
    if not inside.is_affine or inside.constant or list(inside.linear) != [j]:
        return 0.0
    return -weight * abs(inside.linear[j])


def with_least_sizes(problem: Problem, variables: Ints, weights: Floats, slopes: Floats) -> Problem:
    """With a row weight l0(x) <= slope x for each of the variables."""
    count, height = len(variables), len(problem.row_upper)
    cells = sparse.csr_array((-slopes, (np.arange(count), variables)), (count, problem.size))
    larger = with_rows(problem, cells, -np.inf, 0.0)
    return with_entries(larger, L0(), variables, weights, height + np.arange(count))


def split_least_sizes(problem: Problem, has_domains: bool) -> Reduction | None:
    """Linear rows in place of |x|, unless a host that `has_domains` may take a curved objective.

    x = plus - minus, where each part has the least size and at most one is nonzero. Bounds that
    leave x only one sign need no parts, whatever the host.
    """
    if not (problem.formulas and len(problem.entries)):
        return None
    found = find_least_sizes(problem)
    is_two_sided = (found.lower < 0) & (found.upper > 0)
    goes = np.isin(found.rows, list(problem.formulas))
    if has_domains and is_curved(problem):
        goes &= ~is_two_sided[found.variables]
    if not goes.any() or (found.lower > found.upper).any():
        return None
    variables = np.unique(found.variables[goes])
    signed, split = variables[~is_two_sided[variables]], variables[is_two_sided[variables]]
    size, count = problem.size, len(split)
    rest = without_rows(replace(problem, lower=found.lower, upper=found.upper), found.rows[goes])
    signs = np.where(found.upper[signed] > 0, 1.0, -1.0)
    larger = with_least_sizes(rest, signed, found.least[signed], signs)

    larger = with_columns(larger, np.zeros(2 * count))
    larger.upper[size:] = np.r_[found.upper[split], -found.lower[split]]
    parts = size + np.arange(2 * count)
    pairs = np.tile(np.arange(count), 2)
    larger = with_least_sizes(larger, parts, found.least[split][pairs], np.ones(2 * count))
    places = np.tile(np.arange(count), 3), np.r_[split, parts]
    ties = sparse.csr_array((np.repeat([1.0, -1.0, 1.0], count), places), (count, larger.size))
    larger = with_rows(larger, ties, 0.0, 0.0)
    height = len(larger.row_upper)
    larger = with_rows(larger, sparse.csr_array((count, larger.size)), -np.inf, 1.0)
    larger = with_entries(larger, L0(), parts, np.ones(2 * count), height + pairs)
    larger = _with_squares_on_parts(larger, split, parts.reshape(2, count))

    def back(x: Floats) -> Floats:
        x[split] = x[size : size + count] - x[size + count :]
        return x[:size]

    def forth(x: Floats) -> Floats:
        return np.r_[x, np.maximum(x[split], 0), np.maximum(-x[split], 0)]

    return Reduction(larger, {"made {n} least size{s} linear": len(variables)}, back, forth)


def _with_squares_on_parts(problem: Problem, split: Ints, parts: Ints) -> Problem:
    """x^2 = plus^2 + minus^2, whose envelopes know the least size. The counts of x go along.

    The squares stay if a quadratic form may need them to be convex.
    """
    if problem.quadratic is not None:
        return problem
    is_squared = problem.ridge[split] > 0
    split, parts = split[is_squared], parts[:, is_squared]
    ridge = problem.ridge.copy()
    ridge[parts] = ridge[split]
    ridge[split] = 0.0
    entries = problem.entries
    goes = entries.is_count & np.isin(entries.variable, split)
    counts = entries.select(goes)
    moved = replace(problem, ridge=ridge, entries=entries.select(~goes))
    for side in parts[:, np.searchsorted(split, counts.variable)]:
        moved = with_entries(moved, L0(), side, counts.weight, counts.owner)
    return moved
