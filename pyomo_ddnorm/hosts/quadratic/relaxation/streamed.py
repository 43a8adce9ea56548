"""A loss that is read from its data at each step, because it is wide or has no Gram matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Data
from pyomo_ddnorm.losses.table import CODES, SQUARED
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.losses import Loss

_NO_INDICES = np.zeros(0, np.int32)
_CELLS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class StreamedLoss:
    """Variable j has column[j] of the matrix, or none if that is -1. Dropping one copies no data.

    `curvature` is each variable's coefficient of x^2, at the typical curvature of the loss.
    """

    whole: Loss
    column: Ints
    curvature: Floats

    @classmethod
    def of(cls, loss: Loss, size: int) -> "StreamedLoss":
        column = np.full(size, -1)
        curvature = np.zeros(size)
        column[loss.columns] = np.arange(len(loss.columns))
        squares = _weighted_squares(loss.matrix, loss.weights)
        curvature[loss.columns] = squares * loss.function.curvature / 2
        return cls(loss, column, curvature)

    def restricted(self, kept: Ints) -> "StreamedLoss":
        return StreamedLoss(self.whole, self.column[kept], self.curvature[kept])

    def part(self, variables: Ints) -> Loss:
        """A copy of the columns of these variables, which are numbered from 0."""
        present = np.flatnonzero(self.column[variables] >= 0)
        matrix = self.whole.matrix[:, self.column[variables[present]]]
        matrix = matrix if sparse.issparse(matrix) else np.asfortranarray(matrix)
        return replace(self.whole, matrix=matrix, columns=present)

    def gradient(self, x: Floats) -> Floats:
        return np.append(self.whole.matrix.T @ self._derivatives(x)[0], 0.0)[self.column]

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        used = np.flatnonzero(x)
        return self.whole.derivatives(self.part(used).fit(x[used]))

    def data(self) -> Data:
        loss = self.whole
        present = self.column >= 0
        if sparse.issparse(loss.matrix):
            values = loss.matrix.data
            edges = loss.matrix.indptr.astype(np.int64)
            indices = np.require(loss.matrix.indices, np.int32, ["C", "W"])
        else:
            values = loss.matrix.ravel(order="F")
            indices = _NO_INDICES
            edges = len(loss.target) * np.arange(len(loss.columns) + 1)
        begin, end = (np.where(present, edges[self.column + shift], 0) for shift in (0, 1))
        target, weights, offset = (
            np.array(part, float) for part in (loss.target, loss.weights, loss.offset)
        )
        at_zero = float(weights @ loss.function.value(offset, target, loss.parameter))
        kind = CODES[loss.kind], float(loss.parameter), loss.function.curvature, at_zero
        return Data(values, indices, begin, end, target, weights, offset, *kind)


def no_data(size: int) -> Data:
    edges = np.zeros(size, np.int64)
    nothing = np.zeros(0)
    return Data(
        nothing, _NO_INDICES, edges, edges, nothing, nothing, nothing, SQUARED, 0.0, 2.0, 0.0
    )


def _weighted_squares(matrix: Any, weights: Floats) -> Floats:
    """Of each column. A few columns go at a time, so that their squares stay in the cache."""
    width = matrix.shape[1]
    is_sparse = sparse.issparse(matrix)
    step = max(_CELLS_AT_ONCE * width // max(matrix.size, 1), 1)
    squares = np.zeros(width)
    for begin in range(0, width, step):
        part = matrix[:, begin : begin + step]
        squares[begin : begin + step] = (part.power(2) if is_sparse else part * part).T @ weights
    return squares
