"""Sums of rows in which variables cancel, as the flows do in the balances of a network."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_MARGIN = 1e-10  # of the size of a sum's parts, for its rounding


def balancing_factors(matrix: Any) -> tuple[Floats, Ints]:
    """A factor for each row, and the part that columns with two cells join it to, or -1 if empty.

    Those columns cancel, as far as a spanning tree of each part can make them.
    """
    columns = sparse.csc_array(matrix)
    first = columns.indptr[:-1][np.diff(columns.indptr) == 2]
    tails, heads = columns.indices[first], columns.indices[first + 1]
    ratios = -columns.data[first] / columns.data[first + 1]
    neighbours: list[list[tuple[int, float]]] = [[] for _ in range(matrix.shape[0])]
    for tail, head, ratio in zip(tails.tolist(), heads.tolist(), ratios.tolist()):
        if 1e-100 < abs(ratio) < 1e100:
            neighbours[tail].append((head, ratio))
            neighbours[head].append((tail, 1 / ratio))
    factor, part = [0.0] * len(neighbours), [-1] * len(neighbours)
    for seed in np.unique(columns.indices).tolist():
        if part[seed] < 0:
            factor[seed], part[seed], queue = 1.0, seed, [seed]
            for i in queue:
                for k, ratio in neighbours[i]:
                    if part[k] < 0 and 1e-100 < abs(factor[i] * ratio) < 1e100:
                        factor[k], part[k] = factor[i] * ratio, seed
                        queue.append(k)
    return np.array(factor), np.array(part, np.int64)


def implied_limits(problem: Problem, rows: Ints, domain: Domain) -> tuple[Floats, Floats]:
    """The limits of all rows. Some linear ones are tightened by their balanced sums on a box.

    A source need only ship *at most* its supply. If supply equals demand, this shows that it must
    ship all of it, which gives its diagram far fewer paths.
    """
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    matrix = sparse.csr_array(problem.rows[rows])
    matrix.eliminate_zeros()
    factor, part = balancing_factors(matrix)
    rows, matrix, factor = rows[part >= 0], matrix[part >= 0], factor[part >= 0]
    if not len(rows):
        return lower, upper
    part = np.unique(part[part >= 0], return_inverse=True)[1]
    adding = sparse.csr_array((factor, (part, np.arange(len(rows)))))
    least, most = activity_ranges(matrix, domain)
    low, high = np.sort(factor * [np.maximum(lower[rows], least), np.minimum(upper[rows], most)], 0)
    sum_low, sum_high = activity_ranges(adding @ matrix, domain)
    sizes = abs(adding) @ (abs(matrix) @ np.maximum(-domain.lower, domain.upper))
    with np.errstate(invalid="ignore"):  # an unbounded variable leaves its part as it is
        start = ((sum_low - np.bincount(part, high) - _MARGIN * sizes)[part] + high) / factor
        end = ((sum_high - np.bincount(part, low) + _MARGIN * sizes)[part] + low) / factor
    lower[rows] = np.fmax(lower[rows], np.where(factor > 0, start, end))
    upper[rows] = np.fmin(upper[rows], np.where(factor > 0, end, start))
    return lower, upper


def activity_ranges(matrix: Any, domain: Domain) -> tuple[Floats, Floats]:
    """The least and the most of each row of a matrix, on a box."""
    cells, height = sparse.coo_array(matrix), matrix.shape[0]
    cells.eliminate_zeros()
    at_lower, at_upper = cells.data * domain.lower[cells.col], cells.data * domain.upper[cells.col]
    least, most = np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)
    low, high = (np.bincount(cells.row, ends, height).astype(float) for ends in (least, most))
    return low, high
