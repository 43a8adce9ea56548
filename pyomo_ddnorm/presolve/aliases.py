"""Terms on w, where a row says only that w is a multiple of x, move to x."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.editing import (
    is_coupled,
    is_linear_row,
    is_opaque,
    marked,
    without_columns,
)
from pyomo_ddnorm.presolve.reduction import Reduction, zeroing
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Stretched
from pyomo_ddnorm.scales.l0 import L0


def merge_aliases(problem: Problem) -> Reduction | None:
    matrix, entries = problem.rows, problem.entries
    pairs = (np.diff(matrix.indptr) == 2) & (problem.row_lower == 0) & (problem.row_upper == 0)
    rows = np.flatnonzero(pairs & is_linear_row(problem))
    if not len(rows):
        return None
    alias = marked(problem.size, entries.variable) & ~(is_coupled(problem) | is_opaque(problem))
    alias &= np.bincount(matrix.indices, minlength=problem.size) == 1
    alias &= (problem.linear == 0) & (problem.ridge == 0) & ~problem.integer
    cells = matrix.indptr[rows] + np.array([[0], [1]])
    cells = np.where(alias[matrix.indices[cells[1]]], cells[::-1], cells)
    (w, x), (own, other) = matrix.indices[cells], matrix.data[cells]
    # The row has a tolerance, and a rounded product can land beyond a jump that w need not cross.
    may_jump = marked(problem.size, entries.variable[entries.may_jump])
    exact = alias[w] & _is_power_of_two(own) & (_is_power_of_two(other) | ~may_jump[w])
    rows, w, x, own, ratio = (part[exact] for part in (rows, w, x, own, -other / own))
    if not len(rows):
        return None

    source, stretch = np.arange(problem.size), np.ones(problem.size)
    source[w], stretch[w] = x, ratio
    scales = {item: k for k, item in enumerate(entries.scales)}
    scale = entries.scale.copy()
    for e in np.flatnonzero(stretch[entries.variable] != 1):
        if (old := entries.scales[scale[e]]) != L0():
            new = Stretched(old, float(stretch[entries.variable[e]]))
            scale[e] = scales.setdefault(new, len(scales))
    moved = Entries(tuple(scales), scale, source[entries.variable], entries.weight, entries.owner)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()  # these take w's bounds
    lower[rows], upper[rows] = np.sort(-own * [problem.lower[w], problem.upper[w]], axis=0)

    def back(point: Floats) -> Floats:
        point[w] = ratio * point[x]
        return point

    merged = without_columns(replace(problem, entries=moved, row_lower=lower, row_upper=upper), w)
    work = {"merged {n} copied variable{s}": len(w)}
    return Reduction(merged, work, back, zeroing(w), changed=w.astype(np.int64))


def _is_power_of_two(factors: Floats) -> Bools:
    return np.abs(np.frexp(factors)[0]) == 0.5
