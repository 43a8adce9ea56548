"""The Gram matrix that the search factorises, lowered so that rounding cannot raise a bound.

A group may take any basis, so each is made orthonormal, and orthogonal to the columns that are
always in. That is done in twice the precision, and removes offsets, units and redundant dummies.

With a unit diagonal, the matrix and a Cholesky factorisation of any part of it err by less than
`shift` in norm. So if one of G - shift I succeeds, its last pivot is below the true sum of squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DOUBTFUL, dependence_in_gram, find_dependence
from pyomo_ddnorm.numerics.extended import add_products, extended_gram
from pyomo_ddnorm.numerics.rounding import UNIT

_MOST_GREEDY_PICKS = 20


class Gram(NamedTuple):
    """Group order[g] has the columns start[g]:start[g + 1], and the targets come last.

    A target's sum of squares counts `sizes` times. Row c of `tail` is that of a factorisation that
    takes the columns from the last to the first. It exists for the groups from `regular` on.
    """

    matrix: Floats
    start: Ints
    order: Ints
    sizes: Floats
    tail: Floats
    regular: int


def as_gram(design: Design, count: int) -> Gram | None:
    """None if some columns of one group are too nearly dependent to tell."""
    weights, always = design.weights, design.matrix[:, design.label == ALWAYS]
    fixed = orthonormal(always[:, :0], always, weights)
    blocks = (design.matrix[:, design.label == g] for g in range(count))
    parts = [part for block in blocks if (part := orthonormal(always, block, weights)) is not None]
    if fixed is None or len(parts) < count:
        return None
    table = np.hstack([*parts, centred(always, design.targets, weights)[0]])
    matrix, squares = lowered_gram(fixed, table, weights)
    width = len(matrix) - design.targets.shape[1]
    widths = np.array([part.shape[1] for part in parts])
    columns = np.split(np.arange(len(matrix)), np.cumsum(widths))
    order = _greedy_order(matrix.copy(), columns[:-1], squares[width:])
    places = np.concatenate([*(columns[g] for g in order), columns[-1]])
    matrix, start = matrix[np.ix_(places, places)], np.r_[0, np.cumsum(widths[order])]
    return Gram(matrix, start, order, squares[width:], *_tail(matrix, start))


def lowered_gram(fixed: Floats, table: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """G - shift I for the table with `fixed` minimised out, and its columns' sums of squares."""
    table = np.c_[fixed, table]
    matrix = table.T @ (weights[:, None] * table)
    squares, width = matrix.diagonal().copy(), len(matrix)
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    matrix /= np.outer(norms, norms)
    matrix[np.diag_indices(width)] -= 2 * width * (len(table) + width + 10) * UNIT
    return _without_first(matrix, fixed.shape[1])[1], squares[fixed.shape[1] :]


def orthonormal(before: Floats, block: Floats, weights: Floats) -> Floats | None:
    """A basis of what the block adds to the columns before it."""
    table = np.c_[before, block]
    found = find_dependence(table, weights)
    if (found.kinds == DOUBTFUL).any():
        return None
    if not (is_new := found.basis >= before.shape[1]).any():
        return block[:, :0]
    change = linalg.solve_triangular(found.factor.T, np.eye(len(is_new))[:, is_new])
    return _product(table[:, found.basis], change)


def centred(always: Floats, table: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each column less its fit by those that are always in, and the coefficients of those fits."""
    both, count = np.c_[always, table], always.shape[1]
    found = dependence_in_gram(*extended_gram(both, weights), len(both), candidates=count)
    fits = np.zeros((count, table.shape[1]))
    fits[found.basis] = found.combinations[count:].T
    return _product(both, np.r_[-fits, np.eye(table.shape[1])]), fits


def _product(table: Floats, change: Floats) -> Floats:
    """Rounded once, however much its terms cancel."""
    total, rest = np.zeros((2, change.shape[1], len(table)))
    add_products(change, table.T, np.ones(len(change)), total, rest)
    return (total + rest).T


def _without_first(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """The first rows of the Cholesky factor, and the Schur complement that they leave."""
    if not count:
        return matrix[:0], matrix
    rows = linalg.solve_triangular(
        linalg.cholesky(matrix[:count, :count], True), matrix[:count], lower=True
    )
    return rows, matrix[count:, count:] - rows[:, count:].T @ rows[:, count:]


def _greedy_order(matrix: Floats, columns: list[Ints], sizes: Floats) -> Ints:
    """Good groups first, so that good fits come early and the later groups alone fit badly."""
    waiting, picks, targets = list(range(len(columns))), list[int](), slice(-len(sizes), None)

    def solved(own: Ints, right: Floats) -> np.ndarray:
        return np.linalg.solve(matrix[np.ix_(own, own)] + 1e-6 * np.eye(len(own)), right)

    def gain(g: int) -> float:
        pulls = matrix[columns[g], targets]
        return float((pulls * solved(columns[g], pulls)).sum(axis=0) @ sizes)

    while waiting and len(picks) < _MOST_GREEDY_PICKS:
        waiting.sort(key=gain, reverse=True)
        picks.append(waiting.pop(0))
        own = columns[picks[-1]]
        matrix -= matrix[:, own] @ solved(own, matrix[own])
    return np.array(picks + waiting, np.int64)


def _tail(matrix: Floats, start: Ints) -> tuple[Floats, int]:
    width = int(start[-1])
    places = np.r_[np.arange(width)[::-1], np.arange(width, len(matrix))]
    turned, tail = matrix[np.ix_(places, places)], np.zeros((width, len(matrix)))
    failed = linalg.lapack.dpotrf(turned[:width, :width], lower=True)[1] if width else 0
    regular = int(np.searchsorted(start, width - failed + 1)) if failed else 0
    count = width - int(start[regular])
    try:
        tail[np.ix_(places[:count], places)] = _without_first(turned, count)[0]
    except linalg.LinAlgError:
        regular = len(start) - 1
    return tail, regular
