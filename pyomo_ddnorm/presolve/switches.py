"""A binary z that only switches a variable with a term, by |x| <= M z, is l0(x)."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import (
    is_curved,
    is_linear_row,
    is_plain,
    marked,
    upright,
    with_entries,
    with_objective_row,
    without_columns,
    without_rows,
)
from pyomo_ddnorm.presolve.reduction import Reduction, zeroing
from pyomo_ddnorm.problem.domain import whole_bounds
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp

_LOOSE = 1e5  # an LP gains from a smaller M. With this one, z = 1e-6 lets x through.


def merge_switches(problem: Problem) -> Reduction | None:
    size, height = problem.size, len(problem.row_upper)
    switch = problem.integer & (problem.lower == 0) & (problem.upper == 1)
    if not (switch.any() and len(problem.entries)):
        return None
    problem = upright(problem)
    switch &= is_plain(problem)
    links = is_linear_row(problem) & (np.diff(problem.rows.indptr) == 2)
    links = np.flatnonzero(links & np.isinf(problem.row_lower) & (problem.row_upper == 0))
    # Each link is a x - M z <= 0.
    cells = problem.rows.indptr[links] + np.array([[0], [1]])
    cells = np.where(switch[problem.rows.indices[cells[0]]], cells[::-1], cells)
    (x, z), (a, minus_m) = problem.rows.indices[cells], problem.rows.data[cells]
    real = switch[z] & (minus_m < 0) & marked(size, problem.entries.variable)[x]
    links, x, z, a, reach = links[real], x[real], z[real], a[real], (-minus_m / a)[real]

    target = np.zeros(size, np.int64)
    target[z] = x
    switch &= marked(size, z) & ~marked(size, z[target[z] != x])
    switch &= (problem.upper[target] <= 0) | marked(size, z[a > 0])
    switch &= (problem.lower[target] >= 0) | marked(size, z[a < 0])
    uses = with_objective_row(problem).tocoo()
    elsewhere = ~marked(height + 1, links)[uses.row]
    pushed_up = (uses.data < 0) | np.append(np.isfinite(problem.row_lower), False)[uses.row]
    switch[uses.col[elsewhere & pushed_up]] = False
    # Among other integers or beside amounts, a binary is part of a MILP, whose cuts need it.
    gone, counting = np.flatnonzero(switch), np.unique(uses.row[elsewhere & switch[uses.col]])
    beside = problem.rows[counting[counting < height]].indices
    has_other_integers = (problem.integer & ~switch & ~marked(size, x)).any()
    if not len(gone) or not switch[beside].all() or has_other_integers:
        return None
    is_milp = not is_curved(problem) and set(problem.entries.scales) <= {L0(), Lp(1.0)}
    if is_milp and np.abs(reach).min() < _LOOSE:
        return None

    links, x, a, reach = (part[switch[z]] for part in (links, x, a, reach))
    reach = np.where(np.abs(a) == 1, reach, reach * (1 + 1e-15))
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.minimum.at(upper, x[a > 0], reach[a > 0])
    np.maximum.at(lower, x[a < 0], reach[a < 0])
    whole = problem.integer
    lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
    if (lower > upper).any():
        return None
    paid = elsewhere & switch[uses.col]
    owners = np.where(uses.row[paid] == height, OBJECTIVE, uses.row[paid])
    merged = replace(problem, lower=lower, upper=upper)
    merged = with_entries(merged, L0(), target[uses.col[paid]], uses.data[paid], owners)

    def back(point: Floats) -> Floats:
        point[gone] = point[target[gone]] != 0
        return point

    merged = without_columns(without_rows(merged, links), gone)
    work = {"read {n} big-M variable{s} as l0": len(gone)}
    return Reduction(merged, work, back, zeroing(gone), changed=gone)
