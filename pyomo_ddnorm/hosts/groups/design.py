"""A grouped problem as least squares: one matrix, and a target for each response.

The data is read a block of rows at a time. So a sparse matrix stays sparse, and the clock is heard.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DOUBTFUL, Dependence, dependence_in_gram
from pyomo_ddnorm.numerics.extended import EXTENDED_COST, EXTENDED_UNIT, add_products
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.groups import Grouping, Groups
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock

ALWAYS = -1
_ENTRIES_PER_BLOCK = 1 << 18
_NO_LOSS = Loss("squared", sparse.csc_array((0, 0)), np.zeros(0, np.int64), *np.zeros((3, 0)))


class OutOfTime(Exception):
    """The clock has expired, or would during a step that cannot be cut short."""


def require_time(clock: Clock, products: float = 0.0) -> None:
    if clock.expired or not clock.affords(products):
        raise OutOfTime


@dataclass(frozen=True, eq=False)
class Design:
    """Minimise constant + the sum over t of weights @ (target t - matrix @ x[variables[t]])^2.

    `table` is the matrix and then the targets, as a dense or a CSC array. Column j may be used only
    if its group, label[j], is. The ridge has become further rows.
    """

    table: Any
    weights: Floats
    constant: float
    variables: Ints
    label: Ints

    @property
    def targets(self) -> Ints:
        """Their columns in the table."""
        return np.arange(len(self.label), self.table.shape[1])

    def columns_of(self, groups: Ints | int) -> Ints:
        return np.flatnonzero(np.isin(self.label, groups))

    def blocks(self, columns: Ints, clock: Clock) -> Iterator[tuple[Floats, Floats]]:
        """Some columns of the table as dense blocks of rows, each with its weights."""
        step = _ENTRIES_PER_BLOCK // max(len(columns), 1) + 1
        is_sparse = sparse.issparse(self.table)
        table = self.table[:, columns].tocsr() if is_sparse else self.table
        for begin in range(0, len(self.weights), step):
            require_time(clock)
            rows = slice(begin, begin + step)
            yield table[rows].toarray() if is_sparse else table[rows, columns], self.weights[rows]

    def products(self, columns: Ints, count: int, clock: Clock) -> Floats:
        """The first `count` rows of the columns' Gram matrix, and what rounding left of them."""
        products = np.zeros((2, count, len(columns)))
        if count:
            for block, weights in self.blocks(columns, clock):
                add_products(block[:, :count], block, weights, *products)
        return products

    def dependence(self, gram: Floats, candidates: int, clock: Clock) -> Dependence:
        """For a Gram matrix as `products` gives it. Only the `candidates` may join the basis."""
        require_time(clock, EXTENDED_COST * candidates**2 * gram.shape[1] / 2)
        return dependence_in_gram(gram[0], gram[1], len(self.weights), candidates=candidates)

    def fit(self, chosen: Ints, clock: Clock) -> tuple[Floats, float | None]:
        """The best fit with some groups, in twice the precision.

        Returns each target's coefficients, and a bound on the sum of squares. That is None if the
        columns are too nearly dependent.
        """
        used = self.columns_of(np.r_[ALWAYS, chosen])
        columns = np.r_[used, self.targets]
        count = len(used)
        gram = self.products(columns, len(columns), clock)
        found = self.dependence(gram, count, clock)
        coefficients = np.zeros(self.variables.shape)
        coefficients[:, used[found.basis]] = fits = found.combinations[count:]
        if (found.kinds[:count] == DOUBTFUL).any():
            return coefficients, None
        norms = np.sqrt(gram[0].diagonal())
        lengths = norms[count:] + np.abs(fits) @ norms[found.basis]
        error = 4 * (len(self.weights) + len(columns) + 8) * EXTENDED_UNIT * lengths**2
        squares = np.maximum(found.pivots[count:] * (1 - 8 * UNIT) - error, 0.0)
        return coefficients, float(squares.sum())

    def point(self, rest: Problem, coefficients: Floats) -> Floats:
        """The point of `rest` with these coefficients, which may break its bounds."""
        x = rest.snap(np.zeros(rest.size))
        x[self.variables] = coefficients
        return x


def design_shape(groups: Grouping) -> tuple[int, int]:
    """The observations and the columns that each response has."""
    responses = len(_responses(groups)) or 1
    rows = sum(len(loss.target) for loss in groups.rest.losses)
    return rows // responses, len(fitted_variables(groups.rest)) // responses


def as_design(groups: Grouping) -> Design:
    rest = groups.rest
    if not (losses := _responses(groups)):
        whole = stack_losses(rest.losses or [_NO_LOSS])
        only_in_ridge = np.setdiff1d(fitted_variables(rest), whole.columns)
        matrix = _beside(whole.matrix, sparse.csc_array((len(whole.target), len(only_in_ridge))))
        losses = [replace(whole, matrix=matrix, columns=np.r_[whole.columns, only_in_ridge])]
    variables = np.array([loss.columns for loss in losses])
    ridge = rest.ridge[variables[0]]
    held = np.flatnonzero(ridge)
    centres = -rest.linear[variables[:, held]] / (2 * ridge[held])
    shift = float((centres**2 @ ridge[held]).sum())
    targets = np.array([loss.target - loss.offset for loss in losses])
    units = sparse.csr_array(sparse.identity(len(ridge)))[held]
    return Design(
        with_rows(_beside(losses[0].matrix, targets.T), _beside(units, centres.T)),
        np.r_[losses[0].weights, ridge[held]],
        rest.constant - shift * (1 + (centres.size + 8) * UNIT),
        variables,
        _labels(groups)[variables[0]],
    )


def with_rows(table: Any, rows: Any) -> Any:
    """The table with further rows, and sparse if it was."""
    if sparse.issparse(table):
        return sparse.csc_array(sparse.vstack([table, sparse.csc_array(rows)]))
    return np.vstack([table, sparse.csr_array(rows).toarray()])


def _beside(matrix: Any, columns: Any) -> Any:
    """The matrix with further columns, and sparse if it was."""
    if sparse.issparse(matrix):
        return sparse.csc_array(sparse.hstack([matrix, sparse.csc_array(columns)]))
    return np.hstack([matrix, sparse.csc_array(columns).toarray()])


def _responses(groups: Grouping) -> list[Loss]:
    """The losses, if there are several that differ only in their targets and their variables.

    Lengths tie the responses together, so that only counts can treat them one by one.
    """
    rest = groups.rest
    if len(rest.losses) < 2 or not isinstance(groups, Groups):
        return []
    first, *others = rest.losses
    columns = np.concatenate([loss.columns for loss in rest.losses])
    if not len(columns) == len(np.unique(columns)) == len(fitted_variables(rest)):
        return []
    labels = _labels(groups)
    for loss in others:
        pairs: list[tuple[np.ndarray, np.ndarray]] = [(first.weights, loss.weights)]
        pairs += [(given[first.columns], given[loss.columns]) for given in (labels, rest.ridge)]
        if not all(np.array_equal(*pair) for pair in pairs):
            return []
        if (sparse.csc_array(first.matrix) != sparse.csc_array(loss.matrix)).nnz:
            return []
    return list(rest.losses)


def fitted_variables(rest: Problem) -> Ints:
    """Those that a loss or the ridge holds."""
    return np.unique(
        np.concatenate([np.flatnonzero(rest.ridge), *(loss.columns for loss in rest.losses)])
    )


def signed_variables(rest: Problem) -> Ints:
    """The fitted variables whose bounds set their sign."""
    fitted = fitted_variables(rest)
    return fitted[(rest.lower[fitted] >= 0) | (rest.upper[fitted] <= 0)]


def _labels(groups: Grouping) -> Ints:
    labels = np.full(groups.rest.size, ALWAYS)
    for g, members in enumerate(groups.members):
        labels[members] = g
    return labels
