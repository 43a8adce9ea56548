"""Equality rows that follow from others leave a curved problem, as their multipliers are free.

Leaving a row out only relaxes, so no proof rests on the rank that is found here.
"""

import numpy as np
from scipy import linalg

from pyomo_ddnorm.presolve.editing import is_curved, is_linear_row, without_rows
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.problem import Problem

_MOST_CELLS = 250_000
_DEPENDENT = 1e-14  # the distance of a unit row from the span of the others


def drop_dependent_rows(problem: Problem) -> Reduction | None:
    rows = np.flatnonzero((problem.row_lower == problem.row_upper) & is_linear_row(problem))
    if len(rows) < 2 or len(rows) * problem.size > _MOST_CELLS:
        return None
    if not is_curved(problem) or problem.formulas:
        return None
    table = np.c_[problem.rows[rows].toarray(), problem.row_upper[rows]]
    for axis in (1, 0, 1):
        table /= np.maximum(np.linalg.norm(table, axis=axis, keepdims=True), 1e-300)
    triangle, order = linalg.qr(table.T, mode="r", pivoting=True)
    dependent = rows[order[np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT) :]]
    if not len(dependent):
        return None
    work = {"dropped {n} dependent row{s}": len(dependent)}
    return Reduction(without_rows(problem, dependent), work, relaxes=True)
