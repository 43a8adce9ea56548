"""Solving on a pattern where something is curved, by sequential quadratic programming."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.quadratic_program import as_dense, minimise
from pyomo_ddnorm.presolve.groups import find_groups
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.search.points.expansion import Expansion, Smooth
from pyomo_ddnorm.search.points.face import Face
from pyomo_ddnorm.search.points.moves import MOST_IN_USE, group_moves, switch_moves
from pyomo_ddnorm.search.points.patterns import Lines, Move, Patterns, Point
from pyomo_ddnorm.search.points.work import Work

_STEPS, _HALVINGS = 25, 12
_CONVERGED = 1e-8  # of the objective's value
_DENSE_CELLS = 100_000  # of a Jacobian
_MOST_NONZEROS = 1e7  # in the Hessian of a sparse loss
_BINDING = 1e-7
_MOST_FOR_EIGENVALUES = 300


class _Step(NamedTuple):
    change: Floats
    multipliers: Floats
    fall: float  # the size of the objective's first-order change
    is_feasible: bool


class SmoothSolver:
    """The radius of a counted group only says whether its members may be nonzero."""

    is_linear = False
    most_drops = MOST_IN_USE / 2

    def __init__(self, patterns: Patterns, work: Work) -> None:
        problem = patterns.problem
        self.patterns, self.work = patterns, work
        self.smooth = Smooth(patterns.smooth, work)
        self.groups = find_groups(problem)
        self.is_convex = not problem.formulas and is_convex(problem)
        matters = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        varies = np.diff(problem.rows.indptr) > 0
        varies[problem.row_tape.owners] = True
        varies |= patterns.by_row(np.where(problem.entries.is_count, 0.0, 1.0)) > 0
        if self.groups is not None:
            matters[self.groups.ties.row] = False
        self.rows = np.flatnonzero(matters & varies)
        self._place = np.full(len(matters) + 1, -1)  # OBJECTIVE is the last
        self._place[self.rows] = np.arange(len(self.rows))
        self._linear = problem.rows[self.rows] if len(self.rows) else np.zeros((0, problem.size))
        if len(self.rows) * problem.size <= _DENSE_CELLS:
            self._linear = as_dense(self._linear)
        self.has_rows = bool(len(self.rows))
        self._is_chosen = patterns.is_switch.copy()
        if self.groups is not None:
            self._is_chosen[self.groups.ties.member] = True
            self._is_chosen[self.groups.ties.radius] = False
        # Whether a tableau knows all that a solve would find. It then holds every variable.
        self.is_exact = self.smooth.is_quadratic and self.is_convex and not self.has_rows
        self.is_exact &= self.groups is None and (~patterns.is_switch).sum() <= MOST_IN_USE / 2
        self._is_chosen = (self._is_chosen | self.is_exact) & ~problem.integer

    def solve(self, move: Move) -> Point | None:
        """None if the pattern is too large."""
        patterns = self.patterns
        x, multipliers = move.start.copy(), np.zeros(len(patterns.is_budget))
        is_relaxed = patterns.held is not patterns.problem.integer
        if self.is_exact and move.reach is None and not is_relaxed:  # its first move will settle it
            return self._point(x, multipliers)._replace(is_final=move.is_final)
        damping, violation = 1e-3, math.inf
        for _ in range(_STEPS):
            lines = self.lines(x, move.reach)
            x = np.clip(x, lines.lower, lines.upper)
            if not len(free := np.flatnonzero(lines.lower < lines.upper)):
                break
            if (step := self._step(x, multipliers, lines, free, damping)) is None:
                return None
            multipliers = step.multipliers
            if self.smooth.is_quadratic and self.is_convex and not lines.bends.any():
                x = _moved(x, step.change, lines)
                if move.reach is not None or np.array_equal(lines.slopes, self._slopes(x)):
                    break
            else:
                length = self._length(x, step.change, multipliers, lines)
                damping = max(damping / 5, 1e-8) if length == 1 else damping * 10
                x = _moved(x, length * step.change, lines)
            point = patterns.judge(x)
            is_stuck = (
                not (step.is_feasible and step.change.any())
                and point.violation + point.excess > 0.7 * violation
            )
            violation = point.violation + point.excess
            has_converged = step.fall <= _CONVERGED * abs(point.value) and not point.violation
            if has_converged or is_stuck or damping > 1e4 or self.work.clock.expired:
                break
        return self._point(x, multipliers)

    def moves(self, point: Point, barred: Bools) -> Iterator[Move]:
        """The most promising first."""
        assert point.multipliers is not None
        expansion = Expansion(self.smooth, point.x, point.multipliers)
        face = Face(self.patterns, point, expansion, self._is_chosen, self._binding(point.x))
        if self.groups is None:
            return switch_moves(face, barred, self.is_exact)
        return group_moves(face, self.groups, barred)

    def _binding(self, x: Floats) -> Any:
        """The Jacobian of the rows that are at a limit, or past it."""
        if not self.has_rows:
            return self._linear
        problem, rows = self.patterns.problem, self.rows
        at = self.patterns.activities(x)[rows]
        room = np.minimum(at - problem.row_lower[rows], problem.row_upper[rows] - at)
        binds = room <= _BINDING * np.maximum(np.abs(at), 1.0)
        jacobian = self.jacobian(x, self._slopes(x))
        binds &= abs(jacobian) @ ~problem.integer > 0  # no move changes an integer
        return jacobian[np.flatnonzero(binds)]

    def lines(self, x: Floats, reach: Floats | None = None) -> Lines:
        lines = self.patterns.lines(x, reach)
        lower, upper = lines.lower, lines.upper
        if self.groups is not None:
            ties, rest = self.groups.ties, self.groups.rest
            shut = ties.member[upper[ties.radius] == 0]
            np.maximum(lower, rest.lower, out=lower)
            np.minimum(upper, rest.upper, out=upper)
            lower[shut] = upper[shut] = np.clip(0.0, lower[shut], upper[shut])
            lower[ties.radius] = upper[ties.radius] = x[ties.radius]
        return lines

    def jacobian(self, x: Floats, slopes: Floats | None) -> Any:
        """Of the `rows` that can vary, with these slopes for the terms."""
        entries = self.patterns.entries
        rows, columns, values = self.patterns.smooth.row_tape.slopes(x)
        if slopes is not None and len(entries.rows):
            rows = np.append(rows, entries.owner)
            columns = np.append(columns, entries.variable)
            values = np.append(values, slopes)
        used = (self._place[rows] >= 0) & (values != 0)
        if not used.any():
            return self._linear
        places = self._place[rows[used]], columns[used]
        if sparse.issparse(self._linear):
            return self._linear + sparse.csr_array((values[used], places), self._linear.shape)
        matrix = self._linear.copy()
        np.add.at(matrix, places, values[used])
        return matrix

    def _slopes(self, x: Floats) -> Floats:
        return self.patterns.lines(x).slopes

    def _step(
        self, x: Floats, multipliers: Floats, lines: Lines, free: Ints, damping: float
    ) -> _Step | None:
        """To the minimum of the quadratic model."""
        patterns, problem = self.patterns, self.patterns.problem
        if self._cells(free) > MOST_IN_USE**2 or self._fills_in(free):
            self.work.add(200 * len(x), calls=2)
            return None
        expansion = Expansion(self.smooth, x, multipliers)
        prices = np.append(np.maximum(multipliers, 0.0), 1.0)[patterns.entries.owner]
        gradient = expansion.gradient(free)
        gradient += patterns.by_variable(lines.slopes * patterns.is_priced)[free]
        hessian = expansion.hessian(free, free, may_be_sparse=True)
        diagonal = patterns.by_variable(prices * lines.bends)[free]
        if not self.is_convex:
            hessian = _convexified(hessian, self.work)
        if not (self.is_convex and self.smooth.is_quadratic):
            sizes = np.minimum((lines.upper - lines.lower)[free], np.maximum(np.abs(x[free]), 1.0))
            diagonal += damping * (np.abs(gradient * sizes).max() or 1.0) / sizes**2
        hessian = _plus_diagonal(hessian, diagonal)
        jacobian = self.jacobian(x, lines.slopes)[:, free]
        varies = np.flatnonzero(abs(jacobian).sum(axis=1))
        jacobian, rows = jacobian[varies], self.rows[varies]
        activities = self._activities(x, lines)[rows]
        lower = np.append((lines.lower - x)[free], problem.row_lower[rows] - activities)
        upper = np.append((lines.upper - x)[free], problem.row_upper[rows] - activities)
        if not math.isfinite(gradient.sum() + activities.sum()):
            return None
        minimum = minimise(hessian, gradient, jacobian, lower, upper, self.work.affords)
        if minimum is None:
            self.work.add(200 * (len(x) + hessian.size), calls=5)
            return None
        self.work.add(minimum.products + 200 * len(x), calls=5)
        if not np.isfinite(minimum.step.sum() + minimum.multipliers.sum()):
            return None
        step, multipliers = np.zeros(len(x)), np.zeros(len(multipliers))
        step[free], multipliers[rows] = minimum.step, minimum.multipliers
        return _Step(step, multipliers, abs(float(gradient @ minimum.step)), minimum.is_feasible)

    def _cells(self, free: Ints) -> float:
        """Of the Hessian's dense blocks."""
        losses = zip(self.smooth.problem.losses, self.smooth.places)
        dense = (places for loss, places in losses if not sparse.issparse(loss.matrix))
        return sum(float((places[free] >= 0).sum()) ** 2 for places in dense)

    def _fills_in(self, free: Ints) -> bool:
        """Whether a sparse loss has too large a Hessian. An observation ties all of its columns."""
        for loss, places in zip(self.smooth.problem.losses, self.smooth.places):
            columns = places[free][places[free] >= 0]
            if sparse.issparse(loss.matrix) and len(columns) ** 2 > _MOST_NONZEROS:
                self.work.add(20 * loss.matrix.nnz, calls=1)
                lengths = (loss.matrix[:, columns] != 0).sum(axis=1)
                if np.square(lengths, dtype=float).sum() > _MOST_NONZEROS:
                    return True
        return False

    def _activities(self, x: Floats, lines: Lines) -> Floats:
        paid = lines.heights + lines.slopes * x[self.patterns.entries.variable]
        return self.patterns.smooth.activities(x) + self.patterns.by_row(paid)

    def _length(self, x: Floats, step: Floats, multipliers: Floats, lines: Lines) -> float:
        """The longest half of the step that lowers the objective plus the priced misses, or 0."""
        patterns, problem = self.patterns, self.patterns.problem
        slopes = patterns.by_variable(lines.slopes * patterns.is_priced)
        bends = patterns.by_variable(lines.bends * patterns.is_priced)
        prices = 1.5 * np.abs(multipliers)
        prices[self.rows] += 0.01 * prices.max(initial=0.0)

        def merit(y: Floats) -> float:
            self.work.add(10 * self.smooth.steps + 20 * len(y), calls=1.5)
            activities = self._activities(y, lines)
            misses = np.abs(activities - np.clip(activities, problem.row_lower, problem.row_upper))
            terms = slopes @ y + bends @ (y - x) ** 2 / 2
            return float(patterns.smooth.objective(y) + terms + prices @ misses)

        here = merit(x)
        for length in 0.5 ** np.arange(_HALVINGS):
            if merit(x + length * step) <= here + 1e-12 * abs(here):
                return length
        return 0.0

    def _point(self, x: Floats, multipliers: Floats) -> Point:
        if self.groups is not None:
            x[self.groups.ties.radius] = 0.0
            x = self.groups.with_radii(x)
        slopes = Expansion(self.smooth, x, multipliers).gradient(np.arange(len(x)))
        if self.has_rows:
            slopes += multipliers[self.rows] @ self.jacobian(x, None)
        self.work.add(100 * len(x), calls=3)
        return self.patterns.judge(x)._replace(multipliers=multipliers, slopes=slopes)


def _moved(x: Floats, step: Floats, lines: Lines) -> Floats:
    """What is left of a variable that the step has cancelled is 0."""
    moved = x + step
    moved[np.abs(moved) <= 1e-9 * np.abs(step)] = 0.0
    return np.clip(moved, lines.lower, lines.upper)


def _convexified(hessian: Any, work: Work) -> Any:
    """With its negative eigenvalues made 0, or if it is large, with its diagonal made dominant."""
    hessian = (hessian + hessian.T) / 2
    sums = abs(hessian).sum(axis=1)
    lack = np.maximum(sums - abs(hessian.diagonal()) - hessian.diagonal(), 0.0)
    curved = np.flatnonzero(sums)
    if sparse.issparse(hessian) or len(curved) > _MOST_FOR_EIGENVALUES or not lack.any():
        return _plus_diagonal(hessian, lack)
    block = np.ix_(curved, curved)
    sizes = np.sqrt(np.outer(sums[curved], sums[curved]))
    values, vectors = np.linalg.eigh(hessian[block] / sizes)
    hessian[block] = (vectors * np.maximum(values, 0.0)) @ vectors.T * sizes
    work.add(5 * len(curved) ** 3, calls=1)
    return hessian


def _plus_diagonal(matrix: Any, diagonal: Floats) -> Any:
    if not diagonal.any():
        return matrix
    return matrix + (sparse.diags_array if sparse.issparse(matrix) else np.diag)(diagonal)
