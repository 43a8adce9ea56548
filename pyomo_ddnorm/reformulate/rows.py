"""The families of rows that tie binaries to terms.

An expression is a sparse matrix, with a line of coefficients for each row to be written. `used` is
the binary of a segment or a count, or the sum of a variable's binaries.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints

LEAST_CELL = 1e-4  # of a cut's largest: a solver may take a smaller one for 0


class Rows(NamedTuple):
    """lower <= matrix @ columns <= upper."""

    matrix: Any
    lower: Floats
    upper: Floats


def between(lower: Any, body: Any, upper: Any) -> Rows:
    count = body.shape[0]
    return Rows(sparse.csr_array(body), np.full(count, lower, float), np.full(count, upper, float))


def stacked(families: Sequence[Rows]) -> Rows:
    matrices, lowers, uppers = zip(*families)
    matrix = sparse.csr_array(sparse.vstack(matrices))
    matrix.eliminate_zeros()
    return Rows(matrix, np.concatenate(lowers), np.concatenate(uppers))


def picking(columns: Ints, width: int) -> Any:
    """The expression whose lines are these columns."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def times(factors: Any, expression: Any) -> Any:
    """Each line by its own factor."""
    lines = sparse.csr_array(expression, copy=True)
    lines.data *= np.repeat(factors, np.diff(lines.indptr))
    return lines


def sums(groups: Ints, count: int, expression: Any) -> Any:
    """Line g is the sum of the lines whose group is g."""
    return sparse.csr_array(picking(groups, count).T @ expression)


def capacity_rows(size: Any, used: Any, far: Floats) -> Rows:
    """size <= far used."""
    return between(-np.inf, size - times(far, used), 0.0)


def least_size_rows(size: Any, used: Any, near: Floats) -> Rows:
    """size >= near used."""
    return between(0.0, size - times(near, used), np.inf)


def choice_rows(used: Any, is_nonzero: Bools) -> Rows:
    """used <= 1, or used = 1 for a variable that cannot be zero."""
    return between(np.where(is_nonzero, 1.0, -np.inf), used, 1.0)


def switch_rows(used: Any, switch: Any, on: Ints, tied: Bools) -> Rows:
    """used <= y, or used = y if they are tied. y is the model's own binary, or 1 less it."""
    return between(np.where(tied, 1.0 - on, -np.inf), used + times(1 - 2 * on, switch), 1.0 - on)


def perspective_rows(x: Any, used: Any, square: Any, place: Floats, is_chosen: Bools) -> Rows:
    """square >= 2 a x - a^2 used, divided by 2 |a|: the tangent of x^2 / used at a = place.

    `used` is 1 for a variable that is not chosen by binaries.
    """
    half = np.abs(place) / 2
    body = times(np.sign(place), x) - times(1 / (4 * half), square) - times(half * is_chosen, used)
    return between(-np.inf, body, half * ~is_chosen)


def tangent_rows(x: Any, paid: Any, intercept: Floats, slope: Floats) -> Rows:
    """paid >= intercept + slope x."""
    return between(-np.inf, times(slope, x) - paid, -intercept)


def is_tame(cut: Cut) -> bool:
    sizes = np.abs(cut.coefficients[cut.coefficients != 0])
    return bool(len(sizes) and np.isfinite(cut.bound) and sizes.min() >= LEAST_CELL * sizes.max())


def cut_rows(cuts: Sequence[Cut], width: int) -> Rows:
    """The tame cuts on the first `width` columns, each with a largest coefficient of 1."""
    kept = [cut for cut in cuts if is_tame(cut) and cut.columns.max() < width]
    largest = [np.abs(cut.coefficients).max() for cut in kept]
    cells = np.concatenate([[], *(cut.coefficients / unit for cut, unit in zip(kept, largest))])
    columns = np.concatenate([np.zeros(0, np.int64), *(cut.columns for cut in kept)])
    starts = np.cumsum([0, *(len(cut.columns) for cut in kept)])
    matrix = sparse.csr_array((cells, columns, starts), (len(kept), width))
    return between(-np.inf, matrix, np.array([cut.bound for cut in kept]) / largest)
