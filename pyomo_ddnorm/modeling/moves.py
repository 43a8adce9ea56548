"""Which variable each equation defines: the one that can mend it with the least harm.

A variable that moves to mend one equation upsets its others, which need moves in turn. Moves are
chosen from the far end of such chains, as in a search for shortest paths, so they form no cycle.
"""

import heapq
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import has_curvature, marked
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

Need = tuple[int, int]  # an equation's row, and the sign of the change that its body needs
Way = tuple[int, int]  # a column, and the sign of its change


class Harm(IntEnum):
    """The worst that a move, and those that it causes, may do to a feasible point."""

    NONE = 0
    LEAVES_DOMAIN = 1  # by passing the variable's bound, or by a fraction
    COSTS = 2  # by raising the objective, or by breaking an inequality


class Move(NamedTuple):
    """A change of x[column], which has that coefficient in the row of its need."""

    harm: Harm
    bounds: int  # of two moves that are as harmful, that of the freer variable is taken
    need: Need
    column: int
    coefficient: float
    causes: tuple[Need, ...]


def choose_moves(problem: Problem, movable: Bools) -> dict[Need, Move]:
    """A move for each need that can have one. Each comes after those for the needs that it causes.

    The `movable` variables are in no term, and are linear in every row.
    """
    ways = _Ways(problem, movable)
    waiting = {way: set(needs) for way, needs in ways.upsets.items()}
    chosen: dict[Need, Move] = {}
    ready: list[Move] = []

    def offer(way: Way) -> None:
        """A way can mend one of its equations once all its others have moves."""
        if len(waiting[way]) <= 1:
            for row, sign in waiting[way] or ways.upsets[way]:
                if (row, -sign) not in chosen:
                    heapq.heappush(ready, ways.move(way, (row, -sign), chosen))

    for way in waiting:
        offer(way)
    while ready:
        move = heapq.heappop(ready)
        if move.need not in chosen:
            chosen[move.need] = move
            for way in ways.causing(move.need):
                waiting[way].remove(move.need)
                offer(way)
    return chosen


class _Ways:
    """`upsets` has, for each way, the needs that it makes, with its coefficients in their rows."""

    def __init__(self, problem: Problem, movable: Bools) -> None:
        self._problem = problem
        is_equation = problem.row_lower == problem.row_upper
        cells = sparse.coo_array(problem.rows)
        inside = is_equation[cells.row]
        self.upsets: dict[Way, dict[Need, float]] = {}
        own = inside & movable[cells.col]
        for row, j, a in zip(*(part[own].tolist() for part in (cells.row, cells.col, cells.data))):
            for step in 1, -1:
                self.upsets.setdefault((j, step), {})[row, -1 if a * step > 0 else 1] = a
        self._costs = {step: _costly(problem, cells, ~inside, step) for step in (1, -1)}
        self._is_whole = _whole_rows(problem, cells)
        self._reach = {sign: _Reach(problem, cells, sign) for sign in (1, -1)}

    def causing(self, need: Need) -> Iterator[Way]:
        rows, row = self._problem.rows, need[0]
        for j in rows.indices[rows.indptr[row] : rows.indptr[row + 1]].tolist():
            yield from ((j, step) for step in (1, -1) if need in self.upsets.get((j, step), ()))

    def move(self, way: Way, need: Need, chosen: dict[Need, Move]) -> Move:
        problem, (j, step), (row, sign) = self._problem, way, need
        a = self.upsets[way][row, -sign]
        harm = Harm.NONE
        stays_whole = not problem.integer[j] or self._is_whole[row] and abs(a) == 1
        if not (stays_whole and self._reach[sign].keeps_bounds(row, j, a)):
            harm = Harm.LEAVES_DOMAIN
        if self._costs[step][j]:
            harm = Harm.COSTS
        causes = tuple(other for other in self.upsets[way] if other[0] != row)
        harm = max([harm, *(chosen[other].harm for other in causes)])
        bounds = int(problem.lower[j] > -np.inf) + int(problem.upper[j] < np.inf)
        return Move(harm, bounds, need, j, a, causes)


class _Reach:
    """For moves that raise sign * body: the least of that, over the variables' bounds."""

    def __init__(self, problem: Problem, cells: sparse.coo_array, sign: int) -> None:
        self._problem, self._sign = problem, sign
        height, data = len(problem.row_upper), sign * cells.data
        least = data * np.where(data > 0, problem.lower[cells.col], problem.upper[cells.col])
        endless = np.isinf(least)
        self._finite = np.bincount(cells.row, np.where(endless, 0.0, least), height)
        self._endless = np.bincount(cells.row[endless], minlength=height)
        self._endless[[row for row in problem.formulas if row != OBJECTIVE]] += 1
        if sign < 0:  # terms are at least 0, and may be of any size
            self._endless[problem.entries.rows] += 1

    def keeps_bounds(self, row: int, j: int, a: float) -> bool:
        """Whether a x[j] = level - rest keeps x[j] short of the bound that it moves to."""
        problem, a = self._problem, self._sign * a
        behind, ahead = sorted((a * problem.lower[j], a * problem.upper[j]))
        if ahead == np.inf:
            return True
        if self._endless[row] > (behind == -np.inf):
            return False
        rest = self._finite[row] - (0.0 if behind == -np.inf else behind)
        return bool(self._sign * problem.row_upper[row] - rest <= ahead)


def _costly(problem: Problem, cells: sparse.coo_array, in_inequality: Bools, step: int) -> Bools:
    """The variables whose steps of this sign may raise the objective, or break an inequality."""
    limits = np.where(
        step * cells.data > 0, problem.row_upper[cells.row], problem.row_lower[cells.row]
    )
    breaking = marked(problem.size, cells.col[in_inequality & np.isfinite(limits)])
    return breaking | has_curvature(problem) | (step * problem.linear > 0)


def _whole_rows(problem: Problem, cells: sparse.coo_array) -> Bools:
    """The rows whose limit, and each of whose parts, is always a whole number."""
    entries = problem.entries
    fractional = [
        cells.row[~problem.integer[cells.col] | (cells.data % 1 != 0)],
        entries.owner[~entries.is_count | (entries.weight % 1 != 0)],
        list(problem.formulas),
    ]
    is_whole = ~marked(len(problem.row_upper) + 1, *fractional)[:-1]  # OBJECTIVE marks the last
    return is_whole & (problem.row_upper == np.round(problem.row_upper))
