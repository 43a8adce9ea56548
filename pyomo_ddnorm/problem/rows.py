"""All rows with their scale terms, as flat arrays for kernels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem


class Rows(NamedTuple):
    """The rows in CSR form, with their entries. The last row is the objective's linear part and
    penalty: set upper[-1] to the cutoff less the least that the rest of the objective can be.
    """

    start: Ints
    variable: Ints
    coefficient: Floats
    lower: Floats
    upper: Floats
    entry_start: Ints
    entry_variable: Ints
    entry_scale: Ints
    entry_weight: Floats
    integer: Bools


def flatten_rows(problem: Problem) -> Rows:
    """Rows with a nonlinear formula come out with no bounds."""
    matrix = sparse.csr_array(sparse.vstack([problem.rows, sparse.csr_array(problem.linear[None])]))
    matrix.eliminate_zeros()
    lower, upper = np.append(problem.row_lower, -np.inf), np.append(problem.row_upper, np.inf)
    nonlinear = list(problem.formulas)
    lower[nonlinear], upper[nonlinear] = -np.inf, np.inf
    entries = problem.entries
    owner = np.where(entries.owner == OBJECTIVE, len(upper) - 1, entries.owner)
    order = np.argsort(owner, kind="stable")
    return Rows(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(float),
        lower,
        upper,
        np.searchsorted(owner[order], np.arange(len(upper) + 1)),
        entries.variable[order],
        entries.scale[order],
        entries.weight[order],
        problem.integer.copy(),
    )
