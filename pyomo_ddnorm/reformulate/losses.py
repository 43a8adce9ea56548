"""A loss as a row and a few variables for each observation. Its own file says which."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.losses.base import RowForm
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import with_columns, with_rows
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import without_noise
from pyomo_ddnorm.reformulate.rows import picking, times

_LARGEST_FACTORED = 2e7  # cells of a matrix that may be made dense


class LossRows(NamedTuple):
    """The sum of weights[i] times the form's least cost at (matrix @ x[columns] + shift)[i]."""

    matrix: Any
    columns: Ints
    shift: Floats
    weights: Floats
    form: RowForm


def loss_rows(loss: Loss) -> LossRows:
    """A row for each observation with a weight. Raises for a kind that has no such form."""
    form = loss.function.row_form(loss.parameter)
    kept = np.flatnonzero(loss.weights)
    signs, shift = loss.function.argument(loss.target[kept])
    matrix = sparse.diags(signs) @ loss.matrix[kept]
    shift = signs * loss.offset[kept] + shift
    return LossRows(matrix, loss.columns, shift, loss.weights[kept], form)


def fewest_rows(loss: Loss) -> LossRows:
    """A sum of squares is |R x + b|^2, for the triangle of a QR factorisation."""
    rows = loss_rows(loss)
    if loss.kind != "squared":
        return rows
    root = np.sqrt(rows.weights)
    matrix, shift = sparse.diags(root) @ rows.matrix, root * rows.shift
    count, width = matrix.shape
    if count > width + 1 and not (count * width > _LARGEST_FACTORED and sparse.issparse(matrix)):
        stacked = np.column_stack([matrix.toarray() if sparse.issparse(matrix) else matrix, shift])
        triangle = without_noise(linalg.qr(stacked, mode="r")[0][: width + 1])
        matrix, shift = triangle[:, :-1], triangle[:, -1]
    return rows._replace(matrix=matrix, shift=shift, weights=np.ones(len(shift)))


def without_losses(problem: Problem, unit: float = 1.0) -> Problem:
    """Quadratic losses become rows over further columns, and the others a formula.

    The square of such a column, with its weight, is in the objective's `unit`.
    """
    others = [loss for loss in problem.losses if not loss.function.is_quadratic]
    problem = problem.spelling_out(others)
    losses, problem = problem.losses, replace(problem, losses=())
    for loss in losses:
        problem = _with_loss_rows(problem, fewest_rows(loss), unit)
    return problem


def _with_loss_rows(problem: Problem, rows: LossRows, unit: float) -> Problem:
    """The sum of share part = the argument. Each part is `scale` times its column."""
    size, parts = problem.size, rows.form.parts
    scale = np.sqrt(unit / rows.weights)
    wide = with_columns(problem, np.concatenate([part.lower / scale for part in parts]))
    wide.upper[size:] = np.concatenate([part.upper / scale for part in parts])
    wide.linear[size:] = np.kron([part.cost for part in parts], rows.weights * scale)
    wide.ridge[size:] = np.repeat([part.square * unit for part in parts], len(scale))
    fit = times(1 / scale, sparse.csr_array(rows.matrix) @ picking(rows.columns, size))
    own = [part.share * sparse.eye_array(len(scale)) for part in parts]
    shift = rows.shift / scale
    return with_rows(wide, pruned(sparse.hstack([-fit, *own])), shift, shift)
