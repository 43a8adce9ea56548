"""A binary that only switches one variable x is l0(x). Its rows become bounds and a least size."""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.editing import (
    is_curved,
    marked,
    with_entries,
    with_objective_row,
    without_columns,
    without_rows,
)
from pyomo_ddnorm.presolve.least_sizes import with_least_sizes
from pyomo_ddnorm.presolve.links import Links, find_links
from pyomo_ddnorm.presolve.reduction import Reduction, zeroing
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp

_LOOSE = 1e5  # an LP gains from a smaller M. With this one, z = 1e-6 lets x through.


def merge_switches(problem: Problem) -> Reduction | None:
    links = find_links(problem)
    if not len(links.rows):
        return None
    problem, size, height = links.problem, problem.size, len(problem.row_upper)
    links = links.select(_gains(links))
    target = np.zeros(size, np.int64)
    target[links.binary] = links.variable
    is_shared = target[links.binary] != links.variable
    switch = marked(size, links.binary) & ~marked(size, links.binary[is_shared])
    uses = with_objective_row(problem).tocoo()
    elsewhere = ~marked(height + 1, links.rows)[uses.row]
    pushed_up = (uses.data < 0) | np.append(np.isfinite(problem.row_lower), False)[uses.row]
    switch[uses.col[elsewhere & pushed_up]] = False
    # Among other integers or beside amounts, a binary is part of a MILP, whose cuts need it.
    gone, counting = np.flatnonzero(switch), np.unique(uses.row[elsewhere & switch[uses.col]])
    beside = problem.rows[counting[counting < height]].indices
    has_other_integers = (problem.integer & ~switch & ~marked(size, links.variable)).any()
    if not len(gone) or not switch[beside].all() or has_other_integers:
        return None
    is_milp = not is_curved(problem) and set(problem.entries.scales) <= {L0(), Lp(1.0)}
    if is_milp and links.reach.min() < _LOOSE:
        return None

    links = links.select(switch[links.binary])
    merged = links.bounded()
    if (merged.lower > merged.upper).any():
        return None
    paid = elsewhere & switch[uses.col] & (uses.data != 0)
    owners = np.where(uses.row[paid] == height, OBJECTIVE, uses.row[paid])
    merged = with_entries(merged, L0(), target[uses.col[paid]], uses.data[paid], owners)
    floors = links.select(links.is_floor)
    merged = with_least_sizes(merged, floors.variable, floors.weight, -floors.slope)

    def back(point: Floats) -> Floats:
        point[gone] = point[target[gone]] != 0
        return point

    merged = without_columns(without_rows(merged, links.rows), gone)
    work = {"read {n} big-M variable{s} as l0": len(gone)}
    return Reduction(merged, work, back, zeroing(gone), changed=gone)


def _gains(links: Links) -> Bools:
    """A variable does if it has a term already, or a convex objective may lend it curvature."""
    problem = links.problem
    has_term = marked(problem.size, problem.entries.variable)[links.variable]
    return has_term | (is_curved(problem) and not problem.formulas)
