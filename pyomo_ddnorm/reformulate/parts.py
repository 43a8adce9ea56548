"""Sums of flows, as in f + g + h <= x with no flow below zero: if x is zero, so is each part.

A binary that switches x may then switch each part at the part's own bound, which is tighter.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import is_linear_row
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem

_SMALL = 0.5  # of the whole. The sum's own row says nearly as much of a larger part.


class Parts(NamedTuple):
    """sign x[part] is at most `reach`, and is 0 if x[whole] is."""

    whole: Ints
    part: Ints
    sign: Floats
    reach: Floats


def find_parts(problem: Problem, domain: Domain) -> Parts:
    """From each side of a row that reads cells @ x <= 0, and in which one cell can be negative."""
    is_sum = np.r_[problem.row_upper, problem.row_lower] == 0
    is_sum &= np.tile(is_linear_row(problem), 2)
    cells = pruned(sparse.vstack([problem.rows, -problem.rows]))[is_sum].tocoo()
    row, column = cells.row, cells.col.astype(np.int64)
    ends = cells.data * np.array([domain.lower[column], domain.upper[column]])
    least, most = ends.min(axis=0), ends.max(axis=0)
    falls = least < 0
    falling_cell = np.zeros(cells.shape[0], np.int64)
    falling_cell[row[falls]] = np.flatnonzero(falls)
    whole = falling_cell[row]
    is_part = ~falls & (np.bincount(row[falls], minlength=cells.shape[0])[row] == 1)
    is_part &= (0 < most) & (most < -_SMALL * least[whole])
    part, sign = column[is_part], np.sign(cells.data[is_part])
    reach = np.where(sign > 0, domain.upper[part], -domain.lower[part])
    return Parts(column[whole[is_part]], part, sign, reach)
