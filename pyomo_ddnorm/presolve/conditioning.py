"""Whether columns of the losses are nearly dependent, but not exactly."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.cholesky import pivoted_cholesky
from pyomo_ddnorm.numerics.dependence import DATA_ROUNDING, DEPENDENT, find_dependence
from pyomo_ddnorm.problem.losses import stack_losses
from pyomo_ddnorm.problem.problem import Problem

LEAST_PIVOT = 1e-10  # of a Gram matrix with a unit diagonal
_MOST_CELLS = 20_000_000


def has_near_dependence(problem: Problem, among: Bools) -> bool:
    """Among the columns of these variables. In wide data only pairs are checked, and in very large
    data nothing.
    """
    if not problem.losses:
        return False
    loss = stack_losses(problem.losses)
    part = loss.matrix[:, np.flatnonzero(among[loss.columns])]
    if part.shape[0] * part.shape[1] > _MOST_CELLS:
        return False
    matrix = (part.toarray() if sparse.issparse(part) else part) * np.sqrt(loss.weights)[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    matrix = matrix[:, norms > 0] / norms[norms > 0]
    if matrix.shape[1] > len(matrix):
        return _has_near_twins(matrix)
    triangle, order = pivoted_cholesky(matrix.T @ matrix, LEAST_PIVOT)
    if (rank := len(triangle)) == len(order):
        return False
    found = find_dependence(matrix[:, order])
    # A tiny coefficient leaves the rest of its combination nearly dependent.
    shares = np.abs(found.combinations[rank:])
    faint = (shares > 3 * DATA_ROUNDING / abs(triangle[-1, rank - 1])) & (shares**2 < LEAST_PIVOT)
    return bool((found.kinds[rank:] != DEPENDENT).any() or faint.any())


def _has_near_twins(matrix: Floats) -> bool:
    """Twins, with either sign, are neighbours when sorted by the size of a fixed projection."""
    projection = np.random.default_rng(0).normal(size=len(matrix)) @ matrix
    order = np.argsort(np.abs(projection))
    aligned = matrix[:, order] * np.where(projection[order] < 0, -1, 1)
    distances = np.linalg.norm(np.diff(aligned, axis=1), axis=0)
    return bool(((distances > 3 * DATA_ROUNDING) & (distances**2 < LEAST_PIVOT)).any())
