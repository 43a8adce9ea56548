"""What each value adds to each row of its variable."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.linked.network import FUZZ
from pyomo_ddnorm.hosts.linked.values import Values, term_values, value_ids
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.problem import Problem


class Rises(NamedTuple):
    """Value number value[k] adds rise[k] to row[k]. They are in order of row, and then of value.

    The rises of a feasible point add up to within `noise` of each row's limits.
    """

    row: Ints
    value: Ints
    rise: Floats
    noise: Floats

    def select(self, keep: np.ndarray) -> "Rises":
        return Rises(self.row[keep], self.value[keep], self.rise[keep], self.noise)


def row_rises(problem: Problem, values: Values) -> Rises:
    """Rows with no limits are left out."""
    cells, entries, height = sparse.coo_array(problem.rows), problem.entries, len(problem.row_upper)
    cells.eliminate_zeros()
    terms = entries.owner >= 0
    rows, columns = (
        np.append(cells.row, entries.owner[terms]),
        np.append(cells.col, entries.variable[terms]),
    )
    keys, place = np.unique(rows.astype(np.int64) * problem.size + columns, return_inverse=True)
    coefficient = np.bincount(place[: cells.nnz], cells.data, len(keys))
    limited = (np.isfinite(values.row_lower) | np.isfinite(values.row_upper))[keys // problem.size]
    rows, columns = np.divmod(keys[limited], problem.size)
    counts, value = np.diff(values.start)[columns], value_ids(values.start, columns)
    row, rise = np.repeat(rows, counts), np.repeat(coefficient[limited], counts) * values.x[value]
    size = np.abs(rise)
    for i in entries.rows.tolist():
        span = slice(*np.searchsorted(row, [i, i + 1]))
        paid = term_values(problem, i, values.start, values.x)[value[span]]
        rise[span], size[span] = rise[span] + paid, size[span] + paid
    largest = np.maximum.reduceat(size, np.cumsum(counts) - counts) if len(size) else size
    share = 4 * FUZZ + 4 * UNIT * np.bincount(rows, minlength=height)
    return Rises(row, value, rise, share * np.bincount(rows, largest, height))
