"""Rewrite a convex objective as a sum of functions of one variable each.

Tangents of a whole quadratic converge far too slowly, so each square gets a variable of its own.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.hosts.highs.lp.squares import sum_of_squares
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.convexity import sparse_form
from pyomo_ddnorm.problem.copies import one_atom_each
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.losses import loss_rows

_MOST_DENSE_CELLS = 20_000_000
_LEAST_PIVOT, _MOST_CUT = 1e-11, 1e-5


@dataclass(frozen=True, eq=False)
class Separable:
    """`problem` plus sum softplus[j] log(1 + exp(z_j)), with no quadratic form and no losses.

    Its variables are z = (x, matrix @ x + offset), and its last rows say so. The first
    variables after x are copies of x[copied].
    """

    problem: Problem
    softplus: Floats
    matrix: Any
    offset: Floats
    copied: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def extend(self, x: Floats) -> Floats:
        return np.append(x, self.matrix @ x + self.offset)

    def domain_of(self, own: Domain) -> Domain:
        """In x alone. A branch on a copy also narrows the variable it copies."""
        size = self.matrix.shape[1]
        domain = own.select(np.arange(size))
        domain.narrow(self.copied, own.select(size + np.arange(len(self.copied))))
        return domain

    @property
    def smooth(self) -> Ints:
        """The variables with a square or a softplus."""
        return np.flatnonzero(self.problem.ridge + self.softplus)


class _Block(NamedTuple):
    """New variables matrix @ x[columns] + offset, with their weights in the objective."""

    matrix: Any
    columns: Ints
    offset: Floats
    ridge: Floats | float = 0.0
    softplus: Floats | float = 0.0
    constant: float = 0.0


def separable_form(problem: Problem) -> Separable:
    entries, copied = one_atom_each(problem.entries, problem.size)
    used, form = sparse_form(problem)
    blocks = [_Block(sparse.identity(len(copied)), copied, np.zeros(len(copied)))]
    blocks += [_factored_form(used, form)] if len(used) else []
    blocks += [_loss_block(loss) for loss in problem.losses]
    offset = np.concatenate([block.offset for block in blocks])
    if not len(offset):
        return Separable(problem, np.zeros(problem.size), np.zeros((0, problem.size)), offset)
    matrix = sparse.csr_array(sparse.vstack([_spread(block, problem.size) for block in blocks]))
    zeros = np.zeros(len(offset))
    ridge = problem.ridge.copy()
    ridge[used] = 0.0
    no_cells = sparse.csr_array((len(problem.row_upper), len(offset)))
    rows = sparse.bmat([[problem.rows, no_cells], [-matrix, sparse.identity(len(offset))]])
    lifted = Problem(
        lower=np.append(problem.lower, zeros - np.inf),
        upper=np.append(problem.upper, zeros + np.inf),
        integer=np.append(problem.integer, zeros != 0),
        linear=np.append(problem.linear, zeros),
        ridge=np.concatenate([ridge, *(block.ridge + 0 * block.offset for block in blocks)]),
        rows=sparse.csr_array(rows),
        row_lower=np.append(problem.row_lower, offset),
        row_upper=np.append(problem.row_upper, offset),
        constant=problem.constant + sum(block.constant for block in blocks),
        entries=entries,
    )
    softplus = [np.zeros(problem.size), *(block.softplus + 0 * block.offset for block in blocks)]
    return Separable(lifted, np.concatenate(softplus), matrix, offset, copied=copied)


def _spread(block: _Block, size: int) -> Any:
    cells = sparse.coo_array(block.matrix)
    places = cells.row, block.columns[cells.col]
    return sparse.csr_array((cells.data, places), (len(block.offset), size))


def _factored_form(used: Ints, form: Any) -> _Block:
    matrix, weights = sum_of_squares(form)
    return _Block(matrix, used, np.zeros(len(weights)), ridge=weights)


def _loss_block(loss: Loss) -> _Block:
    matrix, columns, offset, weights, _ = loss_rows(loss)
    if loss.kind == "logistic":
        return _Block(matrix, columns, offset, softplus=weights)
    if loss.kind != "squared":
        raise NotImplementedError(f"an LP cannot hold the {loss.kind} loss")
    plain = _Block(matrix, columns, offset, ridge=weights)
    (height, width), roots = matrix.shape, np.sqrt(weights)
    if not 0 < width < height:
        return plain
    if sparse.issparse(matrix):
        if height * width > _MOST_DENSE_CELLS or matrix.nnz < width * width // 2:
            return plain
        matrix = matrix.toarray()
    # |X x + offset|^2 = |R x + Q' offset|^2 + what lies outside the range of X
    matrix = roots[:, None] * matrix
    offset = roots * offset
    size = np.linalg.norm(matrix, axis=0)
    q, r, order = linalg.qr(matrix / np.where(size > 0, size, 1.0), mode="economic", pivoting=True)
    if not abs(r[-1, -1]) > _LEAST_PIVOT:  # a factor would turn exact dependence into noise
        return plain
    inside = q.T @ offset
    squares = float(offset @ offset)
    outside = float(np.sum((offset - q @ inside) ** 2))
    # Rounding moves R x by up to error |offset|, and (a - b)^2 >= (1 - cut) a^2 - b^2 / cut.
    error = 2 * UNIT * np.sqrt(width) / abs(r[-1, -1])
    cut = error * np.sqrt(squares / (outside + 1e-12 * squares)) if squares else error
    if cut > _MOST_CUT:
        return plain
    constant = (1.0 - cut) * outside - error**2 / cut * squares
    return _Block(r * size[order], loss.columns[order], inside, ridge=1.0 - cut, constant=constant)
