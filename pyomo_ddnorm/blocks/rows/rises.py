"""What each value adds to each row of its variable."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.rows.network import FUZZ
from pyomo_ddnorm.blocks.rows.values import Values, term_values
from pyomo_ddnorm.numerics.arrays import Floats, Ints, runs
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
    nonzeros = sparse.coo_array(problem.rows)
    entries = problem.entries
    height = len(problem.row_upper)
    nonzeros.eliminate_zeros()
    limited = np.isfinite(values.row_lower) | np.isfinite(values.row_upper)
    terms = entries.select(np.append(limited, False)[entries.owner])
    rows, columns = np.append(nonzeros.row, terms.owner), np.append(nonzeros.col, terms.variable)
    keys, place = np.unique(rows.astype(np.int64) * problem.size + columns, return_inverse=True)
    coefficient = np.bincount(place[: nonzeros.nnz], nonzeros.data, len(keys))
    limited = limited[keys // problem.size]
    rows, columns = np.divmod(keys[limited], problem.size)
    counts = np.diff(values.start)[columns]
    value = runs(values.start[columns], counts)
    first = np.cumsum(counts) - counts
    row = np.repeat(rows, counts)
    rise = np.repeat(coefficient[limited], counts) * values.x[value]
    own = (np.cumsum(limited) - 1)[place[nonzeros.nnz :]]
    each = term_values(terms, values.start, values.x)[1]
    paid = np.bincount(runs(first[own], counts[own]), each, len(rise))
    rise, size = rise + paid, np.abs(rise) + paid
    largest = np.maximum.reduceat(size, first) if len(size) else size
    share = 4 * FUZZ + 4 * UNIT * np.bincount(rows, minlength=height)
    return Rises(row, value, rise, share * np.bincount(rows, largest, height))
