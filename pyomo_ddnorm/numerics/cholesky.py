"""Cholesky factors: by LAPACK with pivoting or a margin, and row by row inside kernels.

A kernel's factor is the lower triangle of a flat array whose rows are `n` apart. At such sizes a
call into LAPACK costs more than the sums.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.extended import accumulate, quotient, square_root
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.vectors import add_multiple, dot


def pivoted_cholesky(form: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """R and an order with form[order][:, order] = R'R, but for what is left of each column once
    that is under `tolerance` of its diagonal entry. R has a row for each column before that.
    """
    if not len(form):
        return np.zeros((0, 0)), np.zeros(0, np.int64)
    norms = np.sqrt(np.where(form.diagonal() > 0, form.diagonal(), 1.0))
    factor, order, rank, _ = lapack.dpstrf(form / np.outer(norms, norms), tol=tolerance)
    order = order.astype(np.int64) - 1
    return np.triu(factor[:rank]) * norms[order], order


def is_definite(form: Floats, norms: Floats, error: float) -> bool:
    """Whether every matrix within error norms[i] norms[j] of the form is positive definite."""
    scaled = form / np.outer(norms, norms)
    margin = len(form) * (error + 2 * (len(form) + 4) * UNIT)
    scaled[np.diag_indices(len(form))] -= margin
    return bool(np.isfinite(scaled).all() and not lapack.dpotrf(scaled.T, overwrite_a=True)[1])


@inner
def eliminate(lower: Floats, n: int, k: int) -> float:
    """Turn row k of a matrix into that of its factor, given the rows above, but leave its pivot on
    the diagonal. Returns the pivot.
    """
    row = lower[k * n : k * n + k + 1]
    for i in range(k):
        row[i] = (row[i] - dot(row[:i], lower[i * n : i * n + i])) / lower[i * n + i]
    row[k] -= dot(row[:k], row[:k])
    return row[k]


@inner
def eliminate_extended(lower: Floats, rests: Floats, n: int, k: int) -> float:
    """`eliminate` in twice the precision."""
    for i in range(k + 1):
        total, rest = lower[k * n + i], rests[k * n + i]
        for c in range(i):
            a, b = k * n + c, i * n + c
            total, rest = accumulate(total, rest, -lower[a], -rests[a], lower[b], rests[b])
        if i < k:
            total, rest = quotient(total, rest, lower[i * n + i], rests[i * n + i])
        lower[k * n + i], rests[k * n + i] = total, rest
    return lower[k * n + k] + rests[k * n + k]


@inner
def take_root(lower: Floats, rests: Floats, at: int, extended: bool) -> None:
    """Finish a row, whose positive pivot is at this place."""
    if extended:
        lower[at], rests[at] = square_root(lower[at], rests[at])
    else:
        lower[at] = math.sqrt(lower[at])


@inner
def solve_lower(lower: Floats, n: int, b: Floats) -> None:
    """Overwrite b with the solution of L x = b, for as many rows as b has."""
    for i in range(len(b)):
        b[i] = (b[i] - dot(lower[i * n : i * n + i], b)) / lower[i * n + i]


@inner
def solve_upper(lower: Floats, n: int, b: Floats) -> None:
    """The same for L'x = b."""
    for i in range(len(b) - 1, -1, -1):
        b[i] /= lower[i * n + i]
        add_multiple(-b[i], lower[i * n : i * n + i], b)


@inner
def decouple(lower: Floats, n: int, q: int, spare: Floats) -> None:
    """Update the factor for a matrix whose row and column q are those of the identity."""
    for i in range(q + 1, n):
        spare[i], lower[i * n + q] = lower[i * n + q], 0.0
    for k in range(q):
        lower[q * n + k] = 0.0
    lower[q * n + q] = 1.0
    for k in range(q + 1, n):  # rotate the old column into the block below it
        if spare[k] != 0.0:
            length = math.sqrt(lower[k * n + k] ** 2 + spare[k] ** 2)
            cosine, sine = lower[k * n + k] / length, spare[k] / length
            lower[k * n + k] = length
            for i in range(k + 1, n):
                entry = lower[i * n + k]
                lower[i * n + k] = cosine * entry + sine * spare[i]
                spare[i] = cosine * spare[i] - sine * entry
