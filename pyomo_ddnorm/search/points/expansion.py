"""The derivatives of a problem without its terms, at one point, over some of its variables."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.quadratic_program import as_dense
from pyomo_ddnorm.problem.curvature import Curvature
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.points.work import Work

_MOST_PRODUCTS = 2e8  # formulas whose Hessian takes more count as linear
_DENSE_CELLS = 40_000
_SLICE_CELLS = 100_000
_MOST_IN_GRAM, _FEW = 1500, 200  # columns, and observations


class Smooth:
    """What all expansions of one problem share."""

    def __init__(self, problem: Problem, work: Work) -> None:
        self.problem, self.work = problem, work
        self.quadratic = None if problem.quadratic is None else _stored(2 * problem.quadratic)
        self.places = [_places(loss, problem.size) for loss in problem.losses]
        tapes = [tape for tape in (problem.objective_tape, problem.row_tape) if len(tape)]
        curvatures = ((tape, Curvature(tape, problem.size)) for tape in tapes)
        self.curvatures = [pair for pair in curvatures if pair[1].products < _MOST_PRODUCTS]
        self.diagonal: Floats | None = None  # of the last Hessian
        self.grams = [_Gram(loss, work) if _has_gram(loss) else None for loss in problem.losses]
        self.steps = sum(map(len, tapes))
        self.is_quadratic = not tapes and all(loss.kind == "squared" for loss in problem.losses)


def _has_gram(loss: Loss) -> bool:
    """With few observations, products are as quick to work out again as to look up."""
    return loss.kind == "squared" and not sparse.issparse(loss.matrix) and len(loss.target) > _FEW


class _Gram:
    """The Hessian of a squared loss, over the columns that have been asked for lately."""

    def __init__(self, loss: Loss, work: Work) -> None:
        self._loss, self._work = loss, work
        self._slots = np.full(len(loss.columns), -1)
        size = min(len(loss.columns), _MOST_IN_GRAM)
        self._cells = np.empty((size, size))
        self._known = np.zeros(0, np.int64)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        wanted = np.union1d(rows, columns)
        new = wanted[self._slots[wanted] < 0]
        if len(self._known) + len(new) > len(self._cells):
            self._slots[self._known] = -1
            self._known, new = self._known[:0], wanted
        if len(new):
            self._learn(new)
        return self._cells[np.ix_(self._slots[rows], self._slots[columns])]

    def _learn(self, new: Ints) -> None:
        matrix, first = self._loss.matrix, len(self._known)
        last = first + len(new)
        both = np.append(self._known, new)
        self._cells[first:last, :last] = _crossed(matrix, new, both, 2 * self._loss.weights)
        self._cells[:first, first:last] = self._cells[first:last, :first].T
        self._slots[new] = np.arange(first, last)
        self._known = both
        self._work.add(len(matrix) * last * (2 + len(new) / 10), calls=1)


def _crossed(matrix: Floats, rows: Ints, columns: Ints, weights: Floats) -> Floats:
    """X[:, rows]' diag(weights) X[:, columns], with only a slice of the observations copied."""
    total = np.zeros((len(rows), len(columns)))
    height = max(_SLICE_CELLS // (len(rows) + len(columns)), _FEW)
    for top in range(0, len(matrix), height):
        part = matrix[top : top + height]
        total += (part[:, rows].T * weights[top : top + height]) @ part[:, columns]
    return total


def _places(loss: Loss, size: int) -> Ints:
    """Each variable's column in the loss, or -1."""
    places = np.full(size, -1)
    places[loss.columns] = np.arange(len(loss.columns))
    return places


class Expansion:
    """Second derivatives are the Lagrangian's."""

    def __init__(self, smooth: Smooth, x: Floats, multipliers: Floats) -> None:
        self.smooth, self.problem, self.x = smooth, smooth.problem, x
        self._weights = np.append(multipliers, 1.0)  # OBJECTIVE is the last

    @cached_property
    def _derivatives(self) -> list[tuple[Floats, Floats]]:
        return [loss.derivatives(loss.fit(self.x)) for loss in self.problem.losses]

    def _bends(self, k: int) -> Floats:
        """Those of a squared loss need no pass over its matrix."""
        loss = self.problem.losses[k]
        return 2 * loss.weights if loss.kind == "squared" else self._derivatives[k][1]

    def gradient(self, chosen: Ints) -> Floats:
        """Of the objective."""
        problem, smooth, x = self.problem, self.smooth, self.x
        total = (problem.linear + 2 * problem.ridge * x)[chosen]
        if smooth.quadratic is not None:
            total += (smooth.quadratic @ x)[chosen]
        for loss, places, (slopes, _) in zip(problem.losses, smooth.places, self._derivatives):
            used = places[chosen] >= 0
            total[used] += self._products(slopes, loss, places[chosen[used]])
        if OBJECTIVE in problem.formulas:
            _, variables, slopes = problem.objective_tape.slopes(x)
            total += np.bincount(variables, slopes, problem.size)[chosen]
        return total

    def diagonal(self) -> Floats:
        """Of the Hessian."""
        problem, smooth = self.problem, self.smooth
        if smooth.is_quadratic and smooth.diagonal is not None:
            return smooth.diagonal
        total = 2 * problem.ridge
        if self._forms is not None:
            total += self._forms.diagonal()
        for k, loss in enumerate(problem.losses):
            bends, cells = self._bends(k), loss.matrix
            if sparse.issparse(cells):
                total[loss.columns] += bends @ cells.power(2)
            else:
                total[loss.columns] += np.einsum("ij,ij,i->j", cells, cells, bends)
            smooth.work.add(4 * cells.size)
        smooth.diagonal = total
        return total

    def hessian(self, rows: Ints, columns: Ints, may_be_sparse: bool = False) -> Any:
        """A block of the Hessian. Both sets are in rising order, and `rows` is the smaller."""
        problem, smooth = self.problem, self.smooth
        parts = []  # the places in the block, and their values
        if self._forms is not None:
            everything = np.arange(len(rows)), np.arange(len(columns))
            parts.append((*everything, self._forms[rows][:, columns]))
        for k, places in enumerate(smooth.places):
            down, across = np.flatnonzero(places[rows] >= 0), np.flatnonzero(places[columns] >= 0)
            if len(down) and len(across):
                block = self._loss_block(k, places[rows[down]], places[columns[across]])
                parts.append((down, across, block))
        _, down, across = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        shape = len(rows), len(columns)
        if may_be_sparse and shape[0] * shape[1] > _DENSE_CELLS:
            total = sparse.csr_array((2 * problem.ridge[rows[down]], (down, across)), shape)
            for down, across, values in parts:
                cells = sparse.coo_array(values)
                total += sparse.csr_array((cells.data, (down[cells.row], across[cells.col])), shape)
            return total
        total = np.zeros(shape)
        total[down, across] = 2 * problem.ridge[rows[down]]
        for down, across, values in parts:
            if values.shape == shape:
                total += as_dense(values)
            else:
                total[np.ix_(down, across)] += as_dense(values)
        smooth.work.add(10 * total.size, calls=1 + len(parts))
        return total

    def _loss_block(self, k: int, rows: Ints, columns: Ints) -> Any:
        loss, gram = self.problem.losses[k], self.smooth.grams[k]
        if gram is not None and len(rows) + len(columns) <= _MOST_IN_GRAM:
            return gram.block(rows, columns)
        height = len(loss.target)
        if sparse.issparse(loss.matrix):
            weighted = loss.matrix[:, rows].tocsc()
            weighted.data *= self._bends(k)[weighted.indices]
            return self._products(weighted.T, loss, columns)
        if height < len(columns):
            return self._products(loss.matrix[:, rows].T * self._bends(k), loss, columns)
        self.smooth.work.add(height * len(columns) * (2 + len(rows) / 10))
        return _crossed(loss.matrix, rows, columns, self._bends(k))

    def _products(self, left: Any, loss: Loss, columns: Ints) -> Any:
        """left @ some columns of the loss's matrix, which are copied only if they are few."""
        count = left.shape[0] if left.ndim == 2 else 1
        is_few = 3 * len(columns) < len(loss.columns)
        right = loss.matrix[:, columns] if is_few else loss.matrix
        self.smooth.work.add(right.size * (1 + count / 10) * (10 if sparse.issparse(right) else 1))
        product = left @ right
        if is_few:
            return product
        return product[columns] if product.ndim == 1 else product[:, columns]

    @cached_property
    def _forms(self) -> Any:
        """The Hessian of the quadratic and the formulas, or None."""
        smooth = self.smooth
        total = smooth.quadratic
        for tape, curvature in smooth.curvatures:
            part = curvature.hessian(self.x, self._weights[tape.owners])
            smooth.work.add(curvature.products, calls=5)
            total = _stored(part) if total is None else _stored(total + part)
        return total


def _stored(matrix: Any) -> Any:
    """Dense if that is the faster to slice."""
    if not sparse.issparse(matrix) or matrix.shape[0] ** 2 < max(_DENSE_CELLS, 5 * matrix.nnz):
        return as_dense(matrix)
    return sparse.csr_array(matrix)
