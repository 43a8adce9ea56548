"""New columns for a design, each a combination of its own, and their Gram matrix.

A group may take any basis, so each can be made orthonormal, and orthogonal to the columns that are
always in. That is done in twice the precision, and removes offsets, units and redundant dummies.

With a unit diagonal, the Gram matrix and a Cholesky factorisation of any part of it err by less
than `shift` in norm. So if one of G - shift I succeeds, its last pivot is below the true sum of
squares.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design, require_time
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DOUBTFUL, Dependence
from pyomo_ddnorm.numerics.extended import add_products
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.search.clock import Clock


class Bases:
    """A *change* is a sparse matrix, and the new columns are table @ change.

    Any method may raise `OutOfTime`.
    """

    def __init__(self, design: Design, clock: Clock) -> None:
        self._design = design
        self._clock = clock
        self._always = design.columns_of(ALWAYS)
        self._width = design.table.shape[1]
        order = np.r_[self._always, np.setdiff1d(np.arange(self._width), self._always)]
        self._with_always = design.products(order, len(self._always), clock)[..., order.argsort()]

    def dependence(self, own: Ints) -> tuple[Ints, Dependence]:
        """The columns that are always in and then `own`, and how they depend on each other."""
        columns, gram = self._bordered(own)
        count = len(self._always)
        gram[:, count:, count:] = self._design.products(own, len(own), self._clock)
        return columns, self._design.dependence(gram, len(columns), self._clock)

    def orthonormal(self, group: int) -> Any | None:
        """The change to a basis of what a group adds to the columns that are always in.

        For ALWAYS it is a basis of those. None if columns are too nearly dependent to tell.
        """
        own = np.zeros(0, np.int64) if group == ALWAYS else self._design.columns_of(group)
        columns, found = self.dependence(own)
        if (found.kinds == DOUBTFUL).any():
            return None
        is_new = self._design.label[columns[found.basis]] == group
        if not is_new.any():
            return sparse.csc_array((self._width, 0))
        inverse = linalg.solve_triangular(found.factor.T, np.eye(len(is_new))[:, is_new])
        return self._change(columns[found.basis], inverse)

    def centred(self, own: Ints) -> Any:
        """The change that takes from each column its fit by those that are always in."""
        columns, gram = self._bordered(own)
        count = len(self._always)
        found = self._design.dependence(gram, count, self._clock)
        fits = self._change(columns[found.basis], found.combinations[count:].T)
        return self._change(own, np.eye(len(own))) - fits

    def lowered_gram(self, fixed: Any, change: Any) -> tuple[Floats, Floats]:
        """G - shift I for the new columns with `fixed` minimised out, and their sums of squares."""
        count = fixed.shape[1]
        change = sparse.csr_array(sparse.hstack([fixed, change]))
        width = change.shape[1]
        matrix = np.zeros((width, width))
        for block, weights in self._design.blocks(np.arange(self._width), self._clock):
            total, rest = np.zeros((2, width, len(block)))
            add_products(change, block.T, np.ones(self._width), total, rest)
            total += rest  # rounded once, however much its terms cancel
            matrix += (total * weights) @ total.T
        squares = matrix.diagonal().copy()
        norms = np.sqrt(np.where(squares > 0, squares, 1.0))
        matrix /= np.outer(norms, norms)
        shift = 2 * width * (len(self._design.weights) + width + 10) * UNIT
        matrix[np.diag_indices(width)] -= shift
        require_time(self._clock, count * width**2)
        return without_first(matrix, count)[1], squares[count:]

    def _bordered(self, own: Ints) -> tuple[Ints, Floats]:
        """The columns that are always in and then `own`, with only the former's products."""
        columns = np.r_[self._always, own]
        count = len(self._always)
        gram = np.zeros((2, len(columns), len(columns)))
        gram[:, :count] = self._with_always[..., columns]
        gram[:, count:, :count] = self._with_always[..., own].transpose(0, 2, 1)
        return columns, gram

    def _change(self, columns: Ints, combinations: Floats) -> Any:
        row, column = np.nonzero(combinations)
        entries = combinations[row, column], (columns[row], column)
        return sparse.csc_array(entries, shape=(self._width, combinations.shape[1]))


def without_first(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """The first rows of the Cholesky factor, and the Schur complement that they leave."""
    if not count:
        return matrix[:0], matrix
    rows = linalg.solve_triangular(
        linalg.cholesky(matrix[:count, :count], True), matrix[:count], lower=True
    )
    return rows, matrix[count:, count:] - rows[:, count:].T @ rows[:, count:]
