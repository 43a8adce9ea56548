"""Finds the few variables that many parts of an objective share, such as a seasonal amplitude."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import is_linear_row, marked, without_columns, without_rows
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem

_MOST_SHARED = 64
_TIMES_THE_MEDIAN = 3  # a shared variable is in more parts than this many of the others are
_LONGEST_PART = 16  # variables, beside the shared ones


@dataclass(frozen=True, eq=False)
class Shared:
    """The variables `columns` have no terms, and are in no row but `rows`, which hold no others."""

    problem: Problem
    columns: Ints
    rows: Ints

    @cached_property
    def rest(self) -> Problem:
        """With the shared variables at 0, and without their rows."""
        return without_columns(without_rows(self.problem, self.rows), self.columns)

    @cached_property
    def normals(self) -> Floats:
        """Their rows, over them alone."""
        return self.problem.rows[self.rows][:, self.columns].toarray()

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self.problem.row_lower[self.rows], self.problem.row_upper[self.rows]

    @cached_property
    def curvature(self) -> Floats:
        """H, with each loss at the `curvature` of its kind, rounded up: the form in g is g'Hg."""
        problem, columns = self.problem, self.columns
        form = np.diag(problem.ridge[columns])
        if problem.quadratic is not None:
            form += sparse.csr_array(problem.quadratic)[columns][:, columns].toarray()
        summands = len(columns) + 8
        for loss, part in zip(problem.losses, self._parts):
            products = (part.T * loss.weights) @ part
            form += loss.function.curvature / 2 * products.toarray()
            summands += len(loss.weights)
        return form + len(columns) * summands * UNIT * np.diag(form.diagonal())

    def at(self, values: Floats, share: float) -> Problem:
        """A problem in the others, which lies below the whole with the shared at these values.

        Rounding moves each fit by some d. A loss L >= 0 whose second derivative is at most c then
        loses at most sqrt(2 c L) |d| <= share L + c d^2 / (2 share).
        """
        problem = self.problem
        share = min(share, 0.5)  # the weights must stay positive, however wide a gap is allowed
        x = np.zeros(problem.size)
        x[self.columns] = values
        slopes = problem.linear + problem.ridge * x
        linear = self.rest.linear
        if problem.quadratic is not None:
            pull = problem.quadratic @ x
            slopes = slopes + pull
            linear = np.where(marked(problem.size, self.columns), 0.0, linear + 2 * pull)
        error = (2 * len(values) + 4) * UNIT
        constant = problem.constant + slopes @ x - error * self._size_of_constant(np.abs(x))
        losses = []
        for loss, part in zip(self.rest.losses, self._parts):
            slips = error * (abs(part) @ np.abs(values) + np.abs(loss.offset))
            constant -= loss.function.curvature * (loss.weights @ slips**2) / (2 * share)
            loss = replace(loss, offset=loss.offset + part @ values)
            if len(loss.columns):
                losses.append(replace(loss, weights=(1 - share) * loss.weights))
            else:
                constant += (1 - share) * loss.value(x)
        return replace(self.rest, constant=float(constant), linear=linear, losses=tuple(losses))

    def _size_of_constant(self, sizes: Floats) -> float:
        problem = self.problem
        slopes = np.abs(problem.linear) + np.abs(problem.ridge) * sizes
        if problem.quadratic is not None:
            slopes += abs(problem.quadratic) @ sizes
        return abs(problem.constant) + float(slopes @ sizes)

    @cached_property
    def _parts(self) -> list[Any]:
        """Of each loss's matrix, with a column for each shared variable."""
        parts = []
        for loss in self.problem.losses:
            own = np.flatnonzero(np.isin(loss.columns, self.columns))
            places = sparse.csr_array(1.0 * (loss.columns[own, None] == self.columns))
            parts.append(sparse.csr_array(loss.matrix[:, own]) @ places)
        return parts


def find_shared(problem: Problem) -> Shared | None:
    """None unless the other variables are each in few of the objective's parts."""
    if problem.formulas or problem.sos or any(map(_is_dense, problem.losses)):
        return None
    counts = _count_parts(problem)
    if not counts.any():
        return None
    is_shared = counts > _TIMES_THE_MEDIAN * np.median(counts[counts > 0])
    is_shared[problem.entries.variable] = False
    if not is_shared.any():
        return None
    cells = abs(problem.rows)
    is_own = (cells @ ~is_shared == 0) & is_linear_row(problem)
    is_shared &= ~is_own @ cells == 0
    is_own &= (cells @ ~is_shared == 0) & (cells @ is_shared > 0)
    if not 0 < is_shared.sum() <= _MOST_SHARED or is_shared[cells[~is_own].indices].any():
        return None
    return Shared(problem, np.flatnonzero(is_shared), np.flatnonzero(is_own))


def _is_dense(loss: Loss) -> bool:
    """By one observation, which spares a pass over the data."""
    if sparse.issparse(loss.matrix):
        return False
    return bool(np.count_nonzero(loss.matrix[:1]) > _MOST_SHARED + _LONGEST_PART)


def _count_parts(problem: Problem) -> Floats:
    """For each variable, the observations and the products that hold it."""
    counts = np.zeros(problem.size)
    for loss in problem.losses:
        if sparse.issparse(loss.matrix):
            counts[loss.columns] += np.diff(loss.matrix.indptr)
        else:
            counts[loss.columns] += np.count_nonzero(loss.matrix, axis=0)
    if problem.quadratic is not None:
        counts += np.diff(sparse.csr_array(problem.quadratic).indptr)
    return counts
