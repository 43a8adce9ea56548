"""Enclose an exact solution of matrix' step = miss, where each miss is known to within an error."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.sparse_cholesky import sparse_cholesky

_LEAST_PIVOT = 1e-14  # among columns whose largest cells are near 1
_MOST_PRODUCTS = 5e6  # in a sparse Gram matrix
_SHIFTS = 1e-4, 1e-7, 1e-10


class Step(NamedTuple):
    """A step within `radius` of `centre` meets the equations of the columns in `met`.

    The k-th of the `others` is close to the sum of those columns times shares[:, k].
    """

    centre: Floats
    radius: Floats
    met: Ints
    others: Ints
    shares: Floats


def dense_step(matrix: Floats, miss: Floats, error: Floats) -> Step | None:
    """With any P such that |I - M'P| < 1, the step P (M'P)^-1 miss is exact and near P miss."""
    q, r, order = linalg.qr(matrix, mode="economic", pivoting=True, check_finite=False)
    rank = int((np.abs(r.diagonal()) > _LEAST_PIVOT).sum())
    if not rank:
        return None
    met = order[:rank]
    inverse = linalg.lapack.dtrtri(r[:rank, :rank])[0]
    right = q[:, :rank] @ inverse.T
    rounding = 1.01 * UNIT * (len(matrix) + 2)
    sizes = np.abs(right).sum(axis=1)
    columns = matrix[:, met].T
    defect = np.abs(columns @ right - np.eye(rank)).sum(axis=1) + rounding * np.abs(columns) @ sizes
    if not (contraction := defect.max()) < 0.9:
        return None
    doubt = (contraction + rounding) * np.abs(miss[met]).max() + error[met].max()
    radius = 1.01 * sizes * doubt / (1.0 - contraction)
    return Step(right @ miss[met], radius, met, order[rank:], inverse @ r[:rank, rank:])


def sparse_step(matrix: Any, miss: Floats, error: Floats) -> Step | None:
    """If M'M - s I is positive definite, the least step is no longer than |miss| / sqrt(s)."""
    height, width = matrix.shape
    lengths = np.diff(matrix.indptr)
    short = lengths**2.0 * np.searchsorted(np.sort(-lengths), -lengths, "right") < _MOST_PRODUCTS
    matrix = matrix[np.flatnonzero(short)]
    gram = sparse.csc_array(matrix.T @ matrix)
    ones = np.ones(width)
    for shift in _SHIFTS if short.sum() >= width else ():
        shifted = sparse.csc_array(gram - 2 * shift * sparse.identity(width))
        if (factor := sparse_cholesky(shifted, "COLAMD")) is None:
            continue
        count = max(np.diff(factor.indptr).max(), np.bincount(matrix.indices).max())
        sizes = abs(factor) @ (abs(factor).T @ ones) + abs(matrix).T @ (abs(matrix) @ ones)
        defect = abs(shifted - factor @ factor.T) @ ones + 1.01 * UNIT * (count + 3) * sizes
        if defect.max() < 0.99 * shift:
            length = 1.01 * np.linalg.norm(np.abs(miss) + error) / np.sqrt(shift)
            every = np.arange(width)
            return Step(np.zeros(height), length * short, every, every[:0], np.zeros((width, 0)))
    return None


def spans_last(matrix: Floats) -> bool:
    """Whether the last column is exactly a combination of the others (Bareiss's elimination)."""
    rows = []
    previous = 1
    for row in set(map(tuple, matrix.tolist())):
        ratios = [cell.as_integer_ratio() for cell in row]
        common = max(denominator for _, denominator in ratios)
        rows.append([numerator * (common // denominator) for numerator, denominator in ratios])
    for _ in range(matrix.shape[1] - 1):
        top = next((row for row in rows if row[0]), [previous] + [0] * matrix.shape[1])
        rows = [
            [(top[0] * b - row[0] * a) // previous for a, b in zip(top[1:], row[1:])]
            for row in rows
        ]
        previous = top[0]
    return not any(row[0] for row in rows)
