"""Small dense algebra. At these sizes a call into LAPACK costs more than the sums."""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, dot


@kernel
def row_products(first: Floats, second: Floats, products: Floats) -> None:
    """first @ second.T, which is large enough for BLAS."""
    np.dot(first, second.T, products)


@inner
def factorise(lower: Floats, n: int) -> bool:
    """Replace the lower triangle of a flat n x n matrix by its Cholesky factor."""
    for i in range(n):
        row = lower[i * n : i * n + i + 1]
        for k in range(i):
            row[k] = (row[k] - dot(row[:k], lower[k * n : k * n + k])) / lower[k * n + k]
        pivot = row[i] - dot(row[:i], row[:i])
        if not pivot > 0.0:
            return False
        row[i] = math.sqrt(pivot)
    return True


@inner
def solve(lower: Floats, n: int, b: Floats) -> None:
    """Overwrite b with the solution of L L' x = b."""
    for i in range(n):
        b[i] = (b[i] - dot(lower[i * n : i * n + i], b)) / lower[i * n + i]
    for i in range(n - 1, -1, -1):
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
