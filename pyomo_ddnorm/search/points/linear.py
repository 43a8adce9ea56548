"""Solving on a pattern of a linear model, by the simplex method from the last basis."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.highs import RefusedError, check, new_highs, run, set_options
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE
from pyomo_ddnorm.search.points.patterns import Lines, Move, Patterns, Point
from pyomo_ddnorm.search.points.work import Work

_OVERSPENDING = 1e4  # the price of a unit beyond a budget, against the dearest column
_TRIALS = 8  # drops that are compared
_NUDGE = 1e-6  # a slope that keeps a switch from being nonzero for no reason


class _Solved(NamedTuple):
    """What HiGHS holds the basis of."""

    move: Move
    point: Point
    costs: Floats  # of its columns, in its own unit
    unit: float


class LinearSolver:
    """A switch that may take either sign has a second column, for its negative part."""

    is_exact = False
    is_linear = is_convex = has_rows = True

    def __init__(self, patterns: Patterns, work: Work) -> None:
        problem, entries = patterns.problem, patterns.entries
        self.patterns, self.work = patterns, work
        self._split = np.flatnonzero(patterns.is_switch & (problem.lower < 0) & (problem.upper > 0))
        budgets = entries.rows
        overspending = sparse.csr_array(
            (-np.ones(len(budgets)), (budgets, np.arange(len(budgets)))),
            (len(problem.row_upper), len(budgets)),
        )
        matrix = sparse.hstack([problem.rows, -problem.rows[:, self._split], overspending], "csr")
        self._highs = new_highs(matrix, problem.row_lower, problem.row_upper, presolve="off")
        self._columns = np.arange(matrix.shape[1], dtype=np.int32)
        self._pivot_products = 30 * sum(matrix.shape) + 3 * matrix.nnz
        # The cells of the budgets that hold terms, for each side of 0.
        own = entries.owner >= 0
        keys = entries.owner[own] * problem.size + entries.variable[own]
        cells, self._cell_of = np.unique(keys, return_inverse=True)
        self._cell_rows, self._cell_variables = np.divmod(cells, problem.size)
        self._cell_constants = np.zeros(len(cells))
        if len(cells):
            self._cell_constants += problem.rows[self._cell_rows, self._cell_variables]
        self._cell_slopes = np.zeros((2, len(cells)))
        self._negative_column = np.full(problem.size, -1)
        self._negative_column[self._split] = problem.size + np.arange(len(self._split))
        self._last: _Solved | None = None
        self._tried_at = np.full(problem.size, math.nan)

    @property
    def most_drops(self) -> float:
        return self.work.products_left / (100 * self._pivot_products + 4e6)

    def solve(self, move: Move) -> Point | None:
        """None if no point has the pattern.

        A switch that has a reach may enter on either side.
        """
        if self._last is not None and move is self._last.move:
            return self._last.point
        self._last = None
        patterns, problem, x = self.patterns, self.patterns.problem, move.start
        reach = np.zeros(problem.size) if move.reach is None else np.abs(move.reach)
        rising = patterns.lines(
            x, np.clip(np.where(problem.upper > 0, reach, -reach), problem.lower, problem.upper)
        )
        falling = rising
        if reach[self._split].any():
            falling = patterns.lines(x, np.maximum(-reach, problem.lower))
        try:
            costs, unit = self._load(rising, falling)
        except RefusedError:  # a start that is not finite
            return None
        set_options(
            self._highs, {"time_limit": self._highs.getRunTime() + self.work.clock.remaining}
        )
        has_run = run(self._highs)
        pivots = self._highs.getInfo().simplex_iteration_count
        self.work.add((max(pivots, 0) + 20) * self._pivot_products, calls=6)
        if not has_run or self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._highs.getSolution()
        values = np.array(solution.col_value)
        x = values[: problem.size]
        x[self._split] -= values[problem.size : problem.size + len(self._split)]
        x[patterns.may_vanish & (np.abs(x) <= POINT_NOISE * patterns.reach(x))] = 0.0
        multipliers = -unit * np.array(solution.row_dual)
        point = patterns.judge(np.clip(x, problem.lower, problem.upper))
        point = point._replace(
            multipliers=multipliers, slopes=problem.linear + multipliers @ problem.rows
        )
        self._last = _Solved(move, point, costs, unit)
        return point

    def _load(self, rising: Lines, falling: Lines) -> tuple[Floats, float]:
        """Returns the columns' costs, and the unit that they are in."""
        patterns, problem, split = self.patterns, self.patterns.problem, self._split
        lower, upper = np.minimum(rising.lower, falling.lower), rising.upper.copy()
        up = problem.linear + patterns.by_variable(rising.slopes * patterns.is_priced)
        down = problem.linear + patterns.by_variable(falling.slopes * patterns.is_priced)
        costs = np.append(up, -down[split])
        sizes = np.abs(costs[costs != 0])
        unit = float(np.median(sizes)) if len(sizes) else 1.0
        sides = np.where(patterns.is_switch, np.where(problem.upper > 0, 1.0, -1.0), 0.0)
        nudges = _NUDGE * np.append(sides, np.ones(len(split)))
        costs = np.clip(costs / unit + nudges, -1e9, 1e9)
        count = len(patterns.entries.rows)
        costs = np.append(
            costs, np.full(count, _OVERSPENDING * min(np.abs(costs).max(), 1e3) + _OVERSPENDING)
        )
        lows = np.concatenate([lower, np.maximum(-upper[split], 0), np.zeros(count)])
        highs = np.concatenate([upper, np.maximum(-lower[split], 0), np.full(count, np.inf)])
        lows[split], highs[split] = np.maximum(lower[split], 0), np.maximum(upper[split], 0)
        check(self._highs.changeColsBounds(len(costs), self._columns, lows, highs))
        check(self._highs.changeColsCost(len(costs), self._columns, costs))
        if count:
            self._load_budgets(rising, falling, lows < highs)
        return costs, unit

    def _load_budgets(self, rising: Lines, falling: Lines, is_free: Bools) -> None:
        patterns, problem = self.patterns, self.patterns.problem
        budgets, own = patterns.entries.rows, ~patterns.is_priced
        limits = (problem.row_upper - patterns.by_row(rising.heights))[budgets]
        for row, limit in zip(budgets.tolist(), limits.tolist()):
            self._highs.changeRowBounds(row, -np.inf, limit)
        sides = (
            (rising, self._cell_variables, 1.0),
            (falling, self._negative_column[self._cell_variables], -1.0),
        )
        for loaded, (lines, columns, sign) in zip(self._cell_slopes, sides):
            slopes = np.bincount(self._cell_of, lines.slopes[own]).clip(-1e7, 1e7)
            is_zero = (lines.lower == 0) & (lines.upper == 0)
            changed = np.flatnonzero(
                (slopes != loaded) & (columns >= 0) & ~is_zero[self._cell_variables]
            )
            loaded[changed] = slopes[changed]
            values = sign * (self._cell_constants + slopes)
            for k in changed.tolist():
                self._highs.changeCoeff(self._cell_rows[k], columns[k], values[k])
            self.work.add(len(changed) * 1e4)
        self.work.add(len(budgets) * 5e3, calls=1)

    def moves(self, point: Point, barred: Bools) -> Iterator[Move]:
        """Drops, in whose place other switches may enter. `Descent` has the adds."""
        if point.excess:
            return self._cheapest_drops(point, barred)
        return self._paying_drops(point, barred)

    def _without(self, point: Point, j: int, may_enter: Bools | None) -> Move:
        """What enters is charged as if it grew to the size of what is dropped."""
        start = point.x.copy()
        start[j] = 0.0
        if may_enter is None:
            return Move(start)
        reach = np.where(may_enter & (point.x == 0), abs(point.x[j]), 0.0)
        return Move(start, reach)

    def _paying_drops(self, point: Point, barred: Bools) -> Iterator[Move]:
        """Those that pay most come first. One that failed waits until its value has changed."""
        patterns, x = self.patterns, point.x
        paid = patterns.by_variable(patterns.paid(x) * patterns.is_priced)
        is_new = ~np.isclose(x, self._tried_at)
        able = np.flatnonzero(patterns.may_vanish & (paid > 0) & is_new & ~patterns.held)
        for j in able[np.argsort(-paid[able], kind="stable")]:
            self._tried_at[j] = x[j]
            yield self._without(point, j, patterns.is_switch & ~barred)

    def _cheapest_drops(self, point: Point, barred: Bools) -> Iterator[Move]:
        """By their cost for what they free. One is tried only if its least cost is the lowest."""
        patterns = self.patterns
        is_broken = np.append(patterns.activities(point.x) > patterns.problem.row_upper, False)
        frees = patterns.by_variable(patterns.paid(point.x) * is_broken[patterns.entries.owner])
        able = np.flatnonzero((frees > 0) & patterns.may_vanish & ~barred & ~patterns.held)
        least = self._least_drop_costs(point)[able] / frees[able]
        may_enter = patterns.is_switch & ~barred
        order = np.argsort(least, kind="stable")
        best, lowest = None, math.inf
        for k in order[:_TRIALS]:
            if least[k] >= lowest or self.work.is_over:
                break
            trial = self.solve(move := self._without(point, able[k], None))
            if trial is not None and trial.beats(point):
                cost = (trial.value - point.value) / (point.excess - trial.excess)
                best, lowest = (move, cost) if cost < lowest else (best, lowest)
        if best is not None:
            yield best
        for j in able[order]:
            yield self._without(point, j, may_enter)

    def _least_drop_costs(self, point: Point) -> Floats:
        """A variable's size, times the rise in its cost at which it would start to fall."""
        if self._last is None or self._last.point is not point:
            self.solve(Move(point.x))
        size = self.patterns.problem.size
        status, ranging = self._highs.getRanging()
        self.work.add(len(self.patterns.is_budget) * self._pivot_products / 10, calls=1)
        if self._last is None or status != highspy.HighsStatus.kOk:
            return np.abs(point.x)
        costs, count = self._last.costs, len(self._last.costs)
        rises = np.array(ranging.col_cost_up.value_[:count]) - costs
        falls = costs - np.array(ranging.col_cost_dn.value_[:count])
        slopes = np.where(point.x > 0, rises[:size], falls[:size])
        slopes[self._split] = np.where(
            point.x[self._split] > 0, rises[self._split], rises[size : size + len(self._split)]
        )
        return np.abs(point.x) * np.clip(slopes, 0.0, 1e30) * self._last.unit
