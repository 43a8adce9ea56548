"""Binaries that are switches, and the rows that link each to the variables that it holds at zero.

a x <= M z        a cap
w l0(x) <= M z    a count, with M >= w
l z <= a x        a floor, with which z = l0(x) and x has a least size
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import is_plain, marked, upright
from pyomo_ddnorm.problem.domain import whole_bounds
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem


class Links(NamedTuple):
    """Row rows[k] of `problem` is weight[k] z + slope[k] x <= 0, for z = binary[k] and
    x = variable[k]. A count has the slope 0. The links of each pair hold x at 0 if z is.

    The problem is upright.
    """

    problem: Problem
    rows: Ints
    binary: Ints
    variable: Ints
    weight: Floats
    slope: Floats

    @property
    def is_floor(self) -> Bools:
        return self.weight > 0

    @property
    def reach(self) -> Floats:
        """How far from 0 each link lets its variable go."""
        is_cap = (self.weight < 0) & (self.slope != 0)
        sizes = np.abs(self.slope)
        reach = np.divide(-self.weight, sizes, out=np.full(len(sizes), np.inf), where=is_cap)
        return np.where(sizes == 1, reach, reach * (1 + 1e-15))

    def select(self, keep: Bools) -> "Links":
        places = self.rows[keep], self.binary[keep], self.variable[keep]
        return Links(self.problem, *places, self.weight[keep], self.slope[keep])

    def bounded(self) -> Problem:
        """The problem with the bounds that the links imply."""
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        reach = np.where(self.is_floor, 0.0, self.reach)
        np.minimum.at(upper, self.variable[self.slope > 0], reach[self.slope > 0])
        np.maximum.at(lower, self.variable[self.slope < 0], 0.0 - reach[self.slope < 0])
        whole = self.problem.integer
        lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
        return replace(self.problem, lower=lower, upper=upper)


def is_plain_binary(problem: Problem) -> Bools:
    is_binary = problem.integer & (problem.lower == 0) & (problem.upper == 1)
    return is_binary & is_plain(problem) if is_binary.any() else is_binary


def find_links(problem: Problem) -> Links:
    is_binary = is_plain_binary(problem)
    if not is_binary.any():
        none = np.zeros(0, np.int64)
        return Links(problem, none, none, none, np.zeros(0), np.zeros(0))
    problem = upright(problem)
    cells, entries, height = problem.rows, problem.entries, len(problem.row_upper)
    is_usable = np.isinf(problem.row_lower) & (problem.row_upper == 0)
    is_usable[[row for row in problem.formulas if row != OBJECTIVE]] = False
    lengths = np.diff(cells.indptr)
    terms = np.bincount(entries.owner + 1, minlength=height + 1)[1:]

    linear = np.flatnonzero(is_usable & (lengths == 2) & (terms == 0))
    places = cells.indptr[linear] + np.array([[0], [1]])
    of_x, of_z = np.where(is_binary[cells.indices[places[0]]], places[::-1], places)

    is_counting = np.append(is_usable & (lengths == 1) & (terms == 1), False)
    own = np.flatnonzero(is_counting[entries.owner] & entries.is_count)
    own = own[entries.weight[own] <= -cells.data[cells.indptr[entries.owner[own]]]]
    of_z = np.r_[of_z, cells.indptr[entries.owner[own]]]

    links = Links(
        problem,
        np.r_[linear, entries.owner[own]],
        cells.indices[of_z].astype(np.int64),
        np.r_[cells.indices[of_x], entries.variable[own]],
        cells.data[of_z],
        np.r_[cells.data[of_x], np.zeros(len(own))],
    )
    is_real = np.r_[cells.data[of_x] != 0, np.ones(len(own), bool)] & (links.weight != 0)
    links = links.select(is_real & is_binary[links.binary] & ~is_binary[links.variable])
    pair = np.unique(links.binary * problem.size + links.variable, return_inverse=True)[1]
    from_above = marked(len(pair), pair[links.slope >= 0])[pair]
    from_below = marked(len(pair), pair[links.slope <= 0])[pair]
    from_above |= problem.upper[links.variable] <= 0
    from_below |= problem.lower[links.variable] >= 0
    return links.select(from_above & from_below)
