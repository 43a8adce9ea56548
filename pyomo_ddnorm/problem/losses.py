"""A loss over a data matrix that is kept whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.losses.base import LossKind
from pyomo_ddnorm.losses.table import KINDS
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.extended import extended_fit

_CANCELLING = 1e6  # a fit's terms, against what it misses by


@dataclass(frozen=True, eq=False)
class Loss:
    """The sum over observations i of weights[i] times a loss of z[i] and target[i], where
    z = matrix @ x[columns] + offset. `kind` names one of `losses.table`, and some take a
    `parameter`. No loss is below 0: `floor` is what its usual form has beyond it.

    `matrix` is a float64 array in Fortran order, or a CSC array. It is never written to, so the
    same object means the same data. `columns` are distinct, and `weights` are not negative.
    """

    kind: str
    matrix: Any
    columns: Ints
    target: Floats
    weights: Floats
    offset: Floats
    parameter: float = 0.0

    @property
    def function(self) -> LossKind:
        return KINDS[self.kind]

    @property
    def floor(self) -> float:
        return float(self.weights @ self.function.floor(self.target))

    def derivatives(self, fit: Floats) -> tuple[Floats, Floats]:
        """The first and the second, in the fit of each observation."""
        slopes, bends = self.function.derivatives(fit, self.target, self.parameter)
        return self.weights * slopes, self.weights * bends

    def fit(self, x: Floats) -> Floats:
        """z at x."""
        entries = x[self.columns]
        used = np.flatnonzero(entries)
        if 4 * len(used) < len(entries):
            return self.matrix[:, used] @ entries[used] + self.offset
        return self.matrix @ entries + self.offset

    @cached_property
    def _lengths(self) -> Floats:
        """Of the columns, roughly: a few samples serve to tell a cancellation."""
        if sparse.issparse(self.matrix):
            cells = self.matrix.tocoo()  # abs() would sort a matrix that may be read-only
            return np.bincount(cells.col, np.abs(cells.data), len(self.columns)).astype(float)
        step = max(len(self.target) // 8, 1)
        return step * np.abs(self.matrix[::step]).sum(axis=0)

    def value(self, x: Floats) -> float:
        """With the fit summed in twice the precision if its terms nearly cancel."""
        used = np.flatnonzero(x[self.columns])
        entries, fit = x[self.columns[used]], self.fit(x)
        miss = np.abs(self.target - fit).sum()
        if _CANCELLING * miss < self._lengths[used] @ np.abs(entries) < 1e250:
            del fit  # on tall sparse data, such vectors take more memory than the matrix
            fit = extended_fit(self.matrix[:, used], entries, self.offset)
        values = self.function.value(fit, self.target, self.parameter)
        values[self.weights == 0] = 0.0
        return float(self.weights @ values)


def stack_losses(losses: Sequence[Loss]) -> Loss:
    """The rows of several losses as one loss, of the first one's kind."""
    if len(losses) == 1:
        return losses[0]
    columns, blocks = np.unique(np.concatenate([loss.columns for loss in losses])), []
    for loss in losses:
        part = sparse.coo_array(loss.matrix)
        places = part.row, np.searchsorted(columns, loss.columns)[part.col]
        blocks.append(sparse.coo_array((part.data, places), shape=(part.shape[0], len(columns))))
    target, weights, offset = (
        np.concatenate([getattr(loss, name) for loss in losses])
        for name in ("target", "weights", "offset")
    )
    matrix = sparse.csc_array(sparse.vstack(blocks))
    return Loss(losses[0].kind, matrix, columns, target, weights, offset, losses[0].parameter)
