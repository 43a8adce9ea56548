"""What a series pays for missing its data: the rows of losses, and kinks however spelled."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.segments.series import NONE, Series
from pyomo_ddnorm.losses.table import CODES
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import is_linear_row, is_plain
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem

KINK = CODES["quantile"]
# A kink costs `weight` for each unit by which the fit is above its target, and `parameter` below.
TERMS = np.dtype(
    [("kind", "i8"), ("target", "f8"), ("offset", "f8"), ("weight", "f8"), ("parameter", "f8")]
)


class Observations(NamedTuple):
    """Row i of `matrix`, over the flattened levels, is the fit that is charged by terms[i]."""

    matrix: Any
    terms: np.ndarray

    @property
    def cell(self) -> Ints:
        """The first of each."""
        return self.matrix.indices[self.matrix.indptr[:-1]].astype(np.int64)

    @property
    def is_coupled(self) -> bool:
        """Whether some fit holds several levels."""
        return self.matrix.nnz > len(self.terms)

    def select(self, keep: Bools) -> "Observations":
        return self if keep.all() else Observations(self.matrix[keep], self.terms[keep])


class Kinks(NamedTuple):
    """In each row, x[above] takes up what the rest exceeds the limit by, and x[below] its lack."""

    row: Ints
    above: Ints
    below: Ints
    of_above: Floats  # the sizes of their coefficients
    of_below: Floats

    def select(self, keep: Bools) -> "Kinks":
        return Kinks._make(field[keep] for field in self)

    def renumbered(self, place: Ints) -> "Kinks":
        return self._replace(above=place[self.above], below=place[self.below])


def find_kinks(problem: Problem, rows: Any) -> Kinks:
    """The equations with two slacks, as presolve writes a quantile loss or an absolute value."""
    is_slack = (problem.lower == 0) & (problem.upper == np.inf) & (problem.linear > 0)
    if is_slack.any():
        is_slack &= is_plain(problem) & ~problem.integer
        is_slack &= np.bincount(rows.indices, minlength=problem.size) == 1
    cells = np.flatnonzero(is_slack[rows.indices])
    row = np.searchsorted(rows.indptr, cells, "right") - 1
    is_equation = (problem.row_lower == problem.row_upper) & is_linear_row(problem)
    is_pair = is_equation[row] & (np.bincount(row)[row] == 2)
    first, second = cells[is_pair].reshape(-1, 2).T
    is_turned = rows.data[first] > 0
    above, below = np.where(is_turned, [second, first], [first, second])
    kinks = Kinks(
        row[is_pair][::2],
        rows.indices[above],
        rows.indices[below],
        -rows.data[above],
        rows.data[below],
    )
    return kinks.select((kinks.of_above > 0) & (kinks.of_below > 0))


def read_observations(problem: Problem, series: Series, kinks: Kinks) -> Observations | None:
    """None if one of them ties a level to another time, or to a variable that is no level.

    All the `kinks` must hold levels, and every term on a level must be an absolute value.
    """
    cell_of = series.cell_of(problem.size)
    parts = [_of_kinks(problem, kinks), _of_absolute_values(problem, cell_of != NONE)]
    for loss in problem.losses:
        if (cell_of[loss.columns] != NONE).any():
            parts.append(_of_loss(loss, problem.size))
    matrix = sparse.csr_array(sparse.vstack([part.matrix for part in parts], "csr"))
    terms = np.concatenate([part.terms for part in parts])
    holds_level = abs(matrix) @ (cell_of != NONE) > 0
    matrix, terms = Observations(matrix, terms).select(holds_level & (terms["weight"] > 0))
    cells = cell_of[matrix.indices]
    time = cells // series.levels.shape[1]
    if (cells == NONE).any() or (time != time[matrix.indptr[:-1]].repeat(_lengths(matrix))).any():
        return None
    shape = len(terms), series.levels.size
    return Observations(sparse.csr_array((matrix.data, cells, matrix.indptr), shape=shape), terms)


def _lengths(matrix: Any) -> Ints:
    return np.diff(matrix.indptr)


def as_terms(count: int, **fields: Any) -> np.ndarray:
    terms = np.zeros(count, TERMS)
    for name, values in fields.items():
        terms[name] = values
    return terms


def _of_loss(loss: Loss, size: int) -> Observations:
    fits = pruned(loss.matrix)
    cells = fits.data, loss.columns[fits.indices], fits.indptr
    terms = as_terms(
        len(loss.target),
        kind=CODES[loss.kind],
        target=loss.target,
        offset=loss.offset,
        weight=loss.weights,
        parameter=loss.parameter,
    )
    if CODES[loss.kind] == KINK:
        terms["weight"] = loss.weights * (1 - loss.parameter)
        terms["parameter"] = loss.weights * loss.parameter
    return Observations(sparse.csr_array(cells, shape=(len(terms), size)), terms)


def _of_kinks(problem: Problem, kinks: Kinks) -> Observations:
    fits = problem.rows[kinks.row]
    fits.data[np.isin(fits.indices, np.r_[kinks.above, kinks.below])] = 0.0
    terms = as_terms(
        len(kinks.row),
        kind=KINK,
        target=problem.row_upper[kinks.row],
        weight=problem.linear[kinks.above] / kinks.of_above,
        parameter=problem.linear[kinks.below] / kinks.of_below,
    )
    return Observations(pruned(fits), terms)


def _of_absolute_values(problem: Problem, is_level: Bools) -> Observations:
    entries = problem.entries.select(is_level[problem.entries.variable])
    count = len(entries)
    cells = np.ones(count), entries.variable, np.arange(count + 1)
    terms = as_terms(count, kind=KINK, weight=entries.weight, parameter=entries.weight)
    return Observations(sparse.csr_array(cells, shape=(count, problem.size)), terms)
