"""Whether columns that a Gram matrix shows as dependent really are.

A Gram matrix cannot tell equal columns from ones that differ by 1e-9, but a fit can use the
difference. So where it is singular, the data decides. The answer is a trust: a singular system
gives a bound only while its point is at most this many times the size of the targets.
"""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.problem import Problem

EXACT, UNCHECKED, NEARLY = math.inf, 100.0, 0.0
LEAST_PIVOT = 1e-10  # of a Gram matrix with a unit diagonal
_ROUNDING = 1e-14  # a unit column this close to the span of others lies in it
_MOST_CELLS = 20_000_000


def dependence_trust(problem: Problem, gram: Floats | None) -> float:
    """`gram` is that of all the losses, if there is one."""
    if not problem.losses:
        return EXACT
    columns = np.unique(np.concatenate([loss.columns for loss in problem.losses]))
    own = np.zeros(problem.size) if gram is None else gram.diagonal()
    columns = columns[problem.ridge[columns] <= LEAST_PIVOT * own[columns]]
    samples = sum(len(loss.target) for loss in problem.losses)
    if gram is not None and all(loss.kind == "squared" for loss in problem.losses):
        columns = columns[own[columns] > 0]
        if len(columns) <= samples and _is_regular(gram[np.ix_(columns, columns)]):
            return EXACT
    if samples * len(columns) > _MOST_CELLS:
        return UNCHECKED
    matrix = _unit_columns(stack_losses(problem.losses), columns)
    if matrix.shape[1] > len(matrix):  # too many small sets to check, but for the pairs
        return NEARLY if _has_near_twins(matrix) else UNCHECKED
    return EXACT if _is_regular(matrix.T @ matrix) or _depends_exactly(matrix) else NEARLY


def _is_regular(gram: Floats) -> bool:
    norms = np.sqrt(gram.diagonal())
    if not len(gram):
        return True
    return bool(lapack.dpstrf(gram / np.outer(norms, norms), tol=LEAST_PIVOT)[2] == len(gram))


def _unit_columns(loss: Loss, columns: Ints) -> Floats:
    part = loss.matrix[:, np.flatnonzero(np.isin(loss.columns, columns))]
    matrix = (part.toarray() if sparse.issparse(part) else part) * np.sqrt(loss.weights)[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    return matrix[:, norms > 0] / norms[norms > 0]


def _depends_exactly(matrix: Floats) -> bool:
    """Whether each column is clear of the others, or a plain combination of them."""
    triangle = linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)[0]
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots**2 > LEAST_PIVOT)
    if (pivots[rank:] > _ROUNDING).any():
        return False
    # A tiny coefficient leaves the rest of its combination nearly dependent.
    shares = np.abs(linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]))
    return not ((shares > _ROUNDING / pivots[rank - 1]) & (shares**2 < LEAST_PIVOT)).any()


def _has_near_twins(matrix: Floats) -> bool:
    """Twins, with either sign, are neighbours when sorted by the size of a fixed projection."""
    projection = np.random.default_rng(0).normal(size=len(matrix)) @ matrix
    order = np.argsort(np.abs(projection))
    aligned = matrix[:, order] * np.where(projection[order] < 0, -1, 1)
    distances = np.linalg.norm(np.diff(aligned, axis=1), axis=0)
    return bool(((distances > _ROUNDING) & (distances**2 < LEAST_PIVOT)).any())
