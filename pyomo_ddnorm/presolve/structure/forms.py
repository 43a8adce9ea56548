"""A problem as a sum of functions of short linear forms, whichever way it was spelled.

A column that an equality row defines, as d = x[t+1] - x[t] does, is replaced by its definition.
The columns that remain are the *vertices*. Each column, each square of a loss and each other
short row is then a form in a few vertices, which has a range and costs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_TOLERANCE
from pyomo_ddnorm.problem.convexity import coupled_variables
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

_LONGEST = 4  # a second difference, and the column that it defines
_MOST_PER_COLUMN = 16  # entries of the rows, or of the squares: more, and the problem is not sparse

Found = TypeVar("Found")


def once(find: Callable[[Problem], Found]) -> Callable[[Problem], Found]:
    """Remember what was found for as long as the problem lives."""
    known: WeakKeyDictionary[Problem, Found] = WeakKeyDictionary()

    @wraps(find)
    def remembered(problem: Problem) -> Found:
        if problem not in known:
            known[problem] = find(problem)
        return known[problem]

    return remembered


class Squares(NamedTuple):
    """The sum of weight (form - target)^2."""

    form: Ints
    weight: Floats
    target: Floats

    def where(self, chosen: Bools) -> "Squares":
        return Squares(self.form[chosen], self.weight[chosen], self.target[chosen])

    def joined(self, other: "Squares") -> "Squares":
        return Squares(*(np.r_[mine, theirs] for mine, theirs in zip(self, other)))


@dataclass(frozen=True, eq=False)
class Forms:
    """lower <= matrix @ x[vertices] + offset <= upper. Form j is column j, while there are any."""

    vertices: Ints
    matrix: Any
    offset: Floats
    lower: Floats
    upper: Floats
    squares: Squares
    products: Any  # the objective's x' products x, over the vertices, or None
    exact: bool  # no substitution rounded
    moves_jumps: bool  # a term that may jump is on a column that a row ties to others
    row: Ints  # that defines each form, or that it is the body of, and else -1
    long_rows: Ints  # those that are neither forms nor definitions, or that have no limits

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.matrix.indptr)

    def columns(self, x: Floats, size: int) -> Floats:
        """The problem's columns, from its vertices."""
        return _affine(self.matrix, x, self.offset)[:size]


@once
def short_forms(problem: Problem) -> Forms | None:
    """None unless the objective is a sparse quadratic, plus scale terms."""
    most = _MOST_PER_COLUMN * problem.size
    coupling = problem.quadratic
    if OBJECTIVE in problem.formulas or not problem.rows.nnz <= most > 0:
        return None
    if coupling is not None and coupling.nnz > most or (found := _squares(problem, most)) is None:
        return None
    fits, weights, targets = found
    rows = _without_zeros(problem.rows)
    lengths, plain = np.diff(rows.indptr), np.ones(rows.shape[0], bool)
    plain[list(problem.formulas)] = False
    plain[problem.entries.rows] = False
    is_limited = (problem.row_lower > -np.inf) | (problem.row_upper < np.inf)
    short = plain & (lengths <= _LONGEST) & is_limited
    long_rows = np.flatnonzero(~short)
    change, shift, defining, short, exact = _substitution(problem, rows, short, fits)
    defined = defining >= 0
    fixed = np.abs(shift * (np.diff(change.indptr) == 0))[problem.entries.variable]
    if ((0 < fixed) & (fixed <= ROW_TOLERANCE)).any():  # the problem may accept a 0 there
        return None
    jumping = problem.entries.variable[problem.entries.may_jump]
    cells = sparse.coo_array(change[jumping])
    rounds = (cells.data % 1 != 0) | (shift[jumping][cells.row] % 1 != 0)
    if (rounds & problem.integer[cells.col]).any():  # as 0.1 * 3 lands beyond a jump at 0.3
        return None
    others, moved = _stacked([fits, rows[short]]) if short.any() else fits, np.zeros(1)
    if defined[others.indices].any():
        others, moved, exact = _product(others, change), others @ shift, False
    matrix, vertices = _stacked([change, others]), np.flatnonzero(~defined)
    parts = matrix.data, (np.cumsum(~defined) - 1)[matrix.indices], matrix.indptr
    endless = np.full(len(weights), np.inf)
    return Forms(
        vertices,
        sparse.csr_array(parts, shape=(matrix.shape[0], len(vertices))),
        np.r_[shift, moved + np.zeros(others.shape[0])],
        np.r_[problem.lower, -endless, problem.row_lower[short]],
        np.r_[problem.upper, endless, problem.row_upper[short]],
        Squares(problem.size + np.arange(len(weights)), weights, targets),
        None if coupling is None else sparse.csr_array(coupling)[vertices][:, vertices],
        exact,
        bool(np.isin(jumping, rows.indices).any()),
        np.r_[defining, np.full(len(weights), -1), np.flatnonzero(short)],
        long_rows,
    )


def _squares(problem: Problem, most: int) -> tuple[Any, Floats, Floats] | None:
    """The rows of all losses, with their weights and targets."""
    blocks, weights, targets = [], [np.zeros(0)], [np.zeros(0)]
    for loss in problem.losses:
        dense = not sparse.issparse(loss.matrix)
        if loss.kind != "squared" or dense and np.count_nonzero(loss.matrix[:1]) > _LONGEST:
            return None
        if (np.count_nonzero(loss.matrix) if dense else loss.matrix.nnz) > most:
            return None
        part, used = _without_zeros(sparse.csr_array(loss.matrix)), loss.weights > 0
        part = part if used.all() else part[used]
        parts = part.data, loss.columns[part.indices], part.indptr
        blocks.append(sparse.csr_array(parts, shape=(part.shape[0], problem.size)))
        weights.append(loss.weights[used])
        targets.append((loss.target - loss.offset)[used])
    matrix = _stacked(blocks) if blocks else sparse.csr_array((0, problem.size))
    return matrix, np.concatenate(weights), np.concatenate(targets)


def _affine(matrix: Any, x: Floats, offset: Floats) -> Floats:
    """matrix @ x + offset. A sum that only rounding keeps from 0 is 0, as a term must see it."""
    values, parts = matrix @ x + offset, abs(matrix) @ np.abs(x) + np.abs(offset)
    return np.where(np.abs(values) <= 8 * UNIT * parts, 0.0, values)


def _product(left: Any, right: Any) -> Any:
    """Without the cells that only rounding keeps from 0."""
    cells = left @ right
    return _without_zeros(cells * (abs(cells) > 8 * UNIT * (abs(left) @ abs(right))))


def _stacked(blocks: list[Any]) -> Any:
    return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.vstack(blocks, "csr"))


def _without_zeros(matrix: Any) -> Any:
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _substitution(
    problem: Problem, rows: Any, short: Bools, fits: Any
) -> tuple[Any, Floats, Ints, Bools, bool]:
    """x = change @ x + shift, each column's defining row, the short rows left, if it is exact."""
    size, short = problem.size, short.copy()
    change, shift, defining, exact = None, np.zeros(size), np.full(size, -1), True
    # An argument of a term is the likeliest to be a definition, and a fitted value the least.
    merit = np.where(problem.ridge == 0, 3, 2)
    merit[fits.indices] = 1
    merit[problem.entries.variable] += 4
    merit[coupled_variables(problem)] = 0
    equal = (problem.row_lower == problem.row_upper) & (np.diff(rows.indptr) > 1)
    for least in (3, 1):  # twice, as a kink may be written as a difference of slopes
        numbers = np.flatnonzero(short & equal)
        if not len(numbers):
            break
        equations = rows if len(numbers) == len(short) else rows[numbers]
        sides = problem.row_upper[numbers]
        row, column, pivot = _pivots(problem, equations, sides, merit, least)
        if not len(row):
            continue
        step, moved = _solved(equations, row, column, pivot), np.zeros(size)
        moved[column] = sides[row] / pivot
        exact &= bool(np.all(np.abs(pivot) == 1)) and change is None
        if change is not None:
            step, moved = _product(change, step), _affine(change, moved, shift)
        change, shift = step, moved
        defining[column] = numbers[row]
        short[numbers[row]] = False
    if change is None:
        change = sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)))
    return change, shift, defining, short, exact


def _solved(equations: Any, row: Ints, column: Ints, pivot: Floats) -> Any:
    """The identity, but that each pivot's column is written in the others of its equation."""
    count, size = equations.shape
    solves, factor, kept = np.full(count, -1), np.zeros(count), np.ones(size, bool)
    solves[row], factor[row], kept[column] = column, -1 / pivot, False
    solves, factor = (np.repeat(part, np.diff(equations.indptr)) for part in (solves, factor))
    used, own = (solves >= 0) & kept[equations.indices], np.flatnonzero(kept)
    places = np.r_[own, solves[used]], np.r_[own, equations.indices[used]]
    values = np.r_[np.ones(len(own)), (factor * equations.data)[used]]
    return sparse.csr_array((values, places), shape=(size, size))


def _pivots(
    problem: Problem, rows: Any, sides: Floats, merit: Ints, least: int
) -> tuple[Ints, Ints, Floats]:
    """(row, column, coefficient) for each equation that has a column in no other equation.

    It must have the `least` merit, unless the equation only ties it to one other column.
    """
    columns, starts = rows.indices, rows.indptr[:-1]
    row = np.repeat(np.arange(len(starts)), np.diff(rows.indptr))
    score = np.where(np.bincount(columns)[columns] == 1, merit[columns], 0)
    score[(score < least) & (np.diff(rows.indptr)[row] > 2)] = 0
    if (integer := problem.integer[columns]).any():  # one is defined only if that keeps it whole
        whole = np.logical_and.reduceat(integer & (rows.data % 1 == 0), starts) & (sides % 1 == 0)
        score[integer & ~(whole[row] & (np.abs(rows.data) == 1))] = 0
    best = np.maximum.reduceat(score * len(score) + np.arange(len(score)), starts)
    chosen = best[best >= len(score)] % len(score)
    return row[chosen], columns[chosen], rows.data[chosen]
