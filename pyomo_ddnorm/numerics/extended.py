"""Arithmetic in twice the working precision. A number is a double and the rest that it left out.

A Gram matrix squares its data's condition number. In this precision it still holds all that a QR
factor of the data would.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT, two_product, two_sum

EXTENDED_UNIT = 4.0 * UNIT * UNIT  # n calls of `accumulate` err by n + 4 of these, times their size
EXTENDED_COST = 20.0  # of one product, in products of BLAS
_CELLS_AT_ONCE = 1 << 16

plain_two_sum: Any = getattr(two_sum, "py_func", two_sum)  # for arrays, outside kernels


@inner
def accumulate(
    total: float, rest: float, a: float, a_rest: float, b: float, b_rest: float
) -> tuple[float, float]:
    """total + a b."""
    product, lost = two_product(a, b)
    total, spill = two_sum(total, product)
    return two_sum(total, spill + (rest + (lost + (a * b_rest + a_rest * b))))


@inner
def quotient(a: float, a_rest: float, b: float, b_rest: float) -> tuple[float, float]:
    first = a / b
    return two_sum(first, accumulate(a, a_rest, -first, 0.0, b, b_rest)[0] / b)


@inner
def square_root(a: float, a_rest: float) -> tuple[float, float]:
    first = math.sqrt(a)
    return two_sum(first, accumulate(a, a_rest, -first, 0.0, first, 0.0)[0] / (2.0 * first))


@inner
def accumulate_multiple(
    factor: float, factor_rest: float, source: Floats, totals: Floats, rests: Floats
) -> None:
    """totals + factor source, for a source of plain doubles."""
    for k in range(len(source)):
        totals[k], rests[k] = accumulate(totals[k], rests[k], factor, factor_rest, source[k], 0.0)


@lean_kernel
def _add_products(
    left: Floats, right: Floats, weights: Floats, total: Floats, rest: Floats
) -> None:
    for j in range(left.shape[1]):
        for i in range(len(left)):
            if left[i, j] != 0.0:
                factor, factor_rest = two_product(weights[i], left[i, j])
                accumulate_multiple(factor, factor_rest, right[i], total[j], rest[j])


def add_products(left: Any, right: Any, weights: Floats, total: Floats, rest: Floats) -> None:
    """Add left' diag(weights) right to total + rest, which are in C order. Zeros of `left` are
    skipped, and either matrix may be sparse.
    """
    step = max(_CELLS_AT_ONCE // max(*total.shape, 1), 1)
    left, right = (sparse.csr_array(m) if sparse.issparse(m) else m for m in (left, right))
    for begin in range(0, len(weights), step):
        some = slice(begin, begin + step)
        _add_products(_dense(left[some]), _dense(right[some]), _dense(weights[some]), total, rest)


def _dense(part: Any) -> Floats:
    return np.array(part.toarray() if sparse.issparse(part) else part, float, order="C")


def extended_gram(matrix: Any, weights: Floats) -> tuple[Floats, Floats]:
    """matrix' diag(weights) matrix, and its rest."""
    total, rest = np.zeros((2, matrix.shape[1], matrix.shape[1]))
    add_products(matrix, matrix, weights, total, rest)
    return total, rest


@lean_kernel
def _add_cells(rows: Ints, cells: Floats, factors: Floats, total: Floats, rest: Floats) -> None:
    for k, i in enumerate(rows):
        total[i], rest[i] = accumulate(total[i], rest[i], cells[k], 0.0, factors[k], 0.0)


def extended_fit(matrix: Any, x: Floats, start: Floats) -> Floats:
    """start + matrix x, rounded once, however much its terms cancel."""
    total, rest = np.array(start[None], float), np.zeros((1, len(start)))
    if sparse.issparse(matrix):
        cells = matrix.tocoo()
        _add_cells(cells.row.astype(np.int64), _dense(cells.data), x[cells.col], total[0], rest[0])
    else:
        add_products(x[:, None], matrix.T, np.ones(len(x)), total, rest)
    return total[0]
