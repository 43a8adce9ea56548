"""The design matrix as the solver sees it, and the way back to the user's units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling.data_matrix import private_copy, read_only
from pyomo_ddnorm.modeling.magnitudes import is_ordinary, require_ordinary
from pyomo_ddnorm.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Design:
    """Column j of `matrix` is (X[:, j] - shift[j]) * factor[j]. A column of ones may come last.

    `weights` sum to 1. `variance` is that of each column of the matrix, taken about zero if there
    is no intercept. A column that can explain nothing has the factor 0. All fits share the hosts'
    `memory`, and so one Gram matrix.
    """

    matrix: Any
    weights: Floats
    shift: Floats
    factor: Floats
    variance: Floats
    total_weight: float  # as the user gave them
    memory: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, X: Any, weights: Floats, intercept: bool, ones: bool, standardize: bool
    ) -> "Design":
        """Copies X. With an intercept a dense copy is centred, and a sparse one needs `ones`."""
        features, total_weight = X.shape[1], float(weights.sum())
        weights = weights / total_weight
        matrix = private_copy("fit", X, list(range(features)), ones)
        prepare = _prepare_sparse if sparse.issparse(matrix) else _prepare_dense
        with np.errstate(over="ignore", invalid="ignore"):  # `require_ordinary` reports these
            parts = prepare(matrix, features, weights, intercept, standardize)
        return cls(read_only(matrix), weights, *parts, total_weight)

    @property
    def features(self) -> int:
        return len(self.factor)

    @property
    def has_ones(self) -> bool:
        return self.matrix.shape[1] > self.features

    def in_user_units(self, x: Floats) -> tuple[Floats, float]:
        """The coefficients and the intercept that give the same fit on X as x on the matrix."""
        coefficients = x[: self.features] * self.factor + 0.0
        return coefficients, float(x[self.features :].sum() - self.shift @ coefficients)


def _prepare_dense(
    matrix: Floats, features: int, weights: Floats, intercept: bool, standardize: bool
) -> tuple[Floats, Floats, Floats]:
    matrix.flags.writeable = True
    columns, shift, used = matrix[:, :features], np.zeros(features), weights[:, None] > 0
    least = columns.min(axis=0, where=used, initial=np.inf)
    idle = _idle(least, columns.max(axis=0, where=used, initial=-np.inf), intercept)
    for _ in range(2 * intercept):  # the second pass removes the rounding error of the first
        mean = weights @ columns
        columns -= mean
        shift += mean
    variance = np.einsum("ij,ij,i->j", columns, columns, weights)
    factor = _factor(variance, idle, standardize)
    columns *= factor
    return shift, factor, variance * factor**2


def _prepare_sparse(
    matrix: Any, features: int, weights: Floats, intercept: bool, standardize: bool
) -> tuple[Floats, Floats, Floats]:
    """Centring would fill the matrix in, so it is only scaled."""
    matrix.data.flags.writeable = True
    used = matrix if weights.all() else matrix[np.flatnonzero(weights)]
    least, most = (ends.toarray().ravel()[:features] for ends in (used.min(0), used.max(0)))
    counts, end = np.diff(matrix.indptr)[:features], matrix.indptr[features]
    column, stored = np.repeat(np.arange(features), counts), weights[matrix.indices[:end]]
    mean = intercept * (matrix.T @ weights)[:features]
    # The stored entries first, and then the zeros, each of which is `mean` away.
    variance = np.bincount(column, stored * (matrix.data[:end] - mean[column]) ** 2, features)
    of_zeros = np.maximum(1 - np.bincount(column, stored, features), 0) * (counts < len(weights))
    variance = variance + of_zeros * mean**2
    factor = _factor(variance, _idle(least, most, intercept), standardize)
    matrix.data[:end] *= factor[column]
    return np.zeros(features), factor, variance * factor**2


def _idle(least: Floats, most: Floats, intercept: bool) -> Bools:
    """Columns of zeros, and constant ones beside an intercept."""
    return (least == most) & (intercept | (most == 0))


def _factor(variance: Floats, idle: Bools, standardize: bool) -> Floats:
    for j in np.flatnonzero(~idle & ~is_ordinary(variance))[:1]:
        require_ordinary(variance[j], f"the spread of column {j} of X")
    spread = np.sqrt(variance) if standardize else 1.0
    return np.divide(1.0, spread, np.zeros(len(idle)), where=~idle)
