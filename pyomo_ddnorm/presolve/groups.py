"""Finds counted groups: variables that l0 counts as one, through a radius that lies above them."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.tolerances import BUDGET_TOLERANCE
from pyomo_ddnorm.presolve.editing import (
    is_coupled,
    is_linear_row,
    is_opaque,
    marked,
    upright,
    without_rows,
)
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_MOST_COSTS = 10_000_000  # each group's cost in each budget is held in a dense table


@dataclass(frozen=True, eq=False)
class Ties:
    """slope[k] x[member[k]] <= x[radius[k]], which is the row row[k]."""

    row: Ints
    member: Ints
    radius: Ints
    slope: Floats

    def select(self, keep: Bools) -> "Ties":
        return Ties(self.row[keep], self.member[keep], self.radius[keep], self.slope[keep])


@dataclass(frozen=True, eq=False)
class Grouping:
    """The variables of each group, and the problem without terms, its radii fixed at 0."""

    rest: Problem
    members: list[Ints]


@dataclass(frozen=True, eq=False)
class Groups(Grouping):
    """Minimise `rest` + the prices of the groups in use, for costs @ used <= limits.

    A group is in use unless all its members are 0. Its term is on the variable `counted`, which is
    its radius or its only member.
    """

    counted: Ints
    price: Floats
    costs: Floats
    limits: Floats
    ties: Ties

    def with_radii(self, x: Floats) -> Floats:
        """A point of `rest` as a point of the whole problem."""
        x = x.copy()
        ties = self.ties
        np.maximum.at(x, ties.radius, ties.slope * x[ties.member])
        return x

    def domain(self, box: Domain, inside: Bools | Ints, outside: Bools | Ints) -> Domain:
        """What is left of the whole problem's box once some groups are in use, and some are not."""
        domain = box.copy()
        domain.hole[self.counted[inside]] = 0.0
        zero = marked(len(box.lower), self.counted[outside])
        zero[self.ties.member[zero[self.ties.radius]]] = True
        domain.lower[zero] = np.maximum(domain.lower[zero], 0.0)
        domain.upper[zero] = np.minimum(domain.upper[zero], 0.0)
        return domain


def find_groups(problem: Problem) -> Groups | None:
    """None unless there is a radius, all terms are l0, and their rows hold nothing else."""
    entries, budgets = problem.entries, problem.entries.rows
    most_costs = (len(budgets) + 1) * min(len(entries), problem.size)
    if len(problem.row_upper) == len(budgets) or not 0 < most_costs <= _MOST_COSTS:
        return None
    if any(entries.scales[k] != L0() for k in np.unique(entries.scale)):
        return None
    if problem.rows[budgets].count_nonzero() or not problem.formulas.keys().isdisjoint(budgets):
        return None
    ties = radius_ties(upright(problem))
    if not len(ties.row):
        return None
    counted, group = np.unique(entries.variable, return_inverse=True)
    weights = np.zeros((len(budgets) + 1, len(counted)))  # OBJECTIVE is the first owner
    np.add.at(weights, (np.searchsorted(budgets, entries.owner, "right"), group), entries.weight)
    order = np.argsort(ties.radius, kind="stable")
    first, last = (np.searchsorted(ties.radius[order], counted, side) for side in ("left", "right"))
    members = [
        np.unique(ties.member[order[a:b]]) if a < b else np.array([j])
        for j, a, b in zip(counted, first, last)
    ]
    limits = problem.row_upper[budgets]
    limits = limits + np.minimum(problem.row_tolerance[budgets], BUDGET_TOLERANCE * abs(limits)) / 2
    return Groups(_rest(problem, ties), members, counted, weights[0], weights[1:], limits, ties)


def radius_ties(problem: Problem) -> Ties:
    """Those of each radius that does nothing else, and whose members are 0 if it is."""
    rows = pruned(problem.rows)
    size = problem.size
    is_bare = marked(size, problem.entries.variable) & (problem.lower <= 0) & (problem.upper > 0)
    is_bare &= (problem.linear == 0) & (problem.ridge == 0) & ~problem.integer
    is_bare &= ~(is_coupled(problem) | is_opaque(problem))
    is_cone = (problem.row_upper == 0) & np.isinf(problem.row_lower) & is_linear_row(problem)
    pairs = np.flatnonzero(is_cone & (np.diff(rows.indptr) == 2))
    first = rows.indptr[pairs]
    is_second = is_bare[rows.indices[first + 1]] & (rows.data[first + 1] < 0)
    own, other = first + is_second, first + 1 - is_second
    slopes = -rows.data[other] / rows.data[own]
    ties = Ties(pairs, rows.indices[other], rows.indices[own], slopes).select(rows.data[own] < 0)
    is_bare &= np.bincount(ties.radius, minlength=size) == np.bincount(rows.indices, minlength=size)
    keys = ties.radius.astype(np.int64) * size + ties.member
    pair = np.searchsorted(np.sort(keys, kind="stable"), keys)  # one for each radius and member
    capped = marked(len(keys), pair[ties.slope > 0])[pair] | (problem.upper[ties.member] <= 0)
    floored = marked(len(keys), pair[ties.slope < 0])[pair] | (problem.lower[ties.member] >= 0)
    is_bare[ties.radius[~(capped & floored)]] = False
    return ties.select(is_bare[ties.radius])


def _rest(problem: Problem, ties: Ties) -> Problem:
    """The upper bound of a radius goes to its members."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    reach = problem.upper[ties.radius] / ties.slope
    rising = ties.slope > 0
    np.minimum.at(upper, ties.member[rising], reach[rising])
    np.maximum.at(lower, ties.member[~rising], reach[~rising])
    lower[ties.radius] = upper[ties.radius] = 0.0
    rest = without_rows(problem, np.r_[ties.row, problem.entries.rows])
    return replace(rest, lower=lower, upper=upper, entries=Entries())
