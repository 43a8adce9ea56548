"""From any start to a pattern that no move improves. Each better point goes to the ledger."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.scales.pieces import C2, FORM, PARAM, POWER
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.points.followers import Followers
from pyomo_ddnorm.search.points.patterns import Move, Patterns, PatternSolver, Point
from pyomo_ddnorm.search.points.work import Work

_ADDS = 5  # that are tried at each point
_SETTLING_STEPS = 6


class Descent:
    def __init__(self, ledger: Ledger, work: Work) -> None:
        self.ledger, self.work = ledger, work
        self.patterns = Patterns(ledger.problem)
        self.solver = _solver_for(self.patterns, work)
        self.followers = Followers.of(self.patterns, work)
        self.source = ""  # what the log says of the points that are found now

    def run(self, move: Move, barred: Bools | None = None) -> Point | None:
        """The `barred` switches are not added. None if nothing has the move's pattern."""
        point = self.solve(move)
        if point is None:
            return None
        return self.descend(
            self._settled(point) if move.reach is not None and not self.solver.is_exact else point,
            barred,
        )

    def descend(self, point: Point, barred: Bools | None = None) -> Point:
        barred = np.zeros(len(point.x), bool) if barred is None else barred
        point = self._within_budgets(point, barred)
        while not (point.is_final or self.work.is_over):
            adds = self._adds(point, barred)
            if self.followers is not None:
                adds = self.followers.with_room(point.x, adds)
            moves = chain(self.solver.moves(point, barred), adds)
            if (better := self._first_better(point, moves, barred)) is None:
                break
            point = self._settled(better) if self.solver.is_linear else better
        return point

    def solve(self, move: Move) -> Point | None:
        """What enters may stop short of its least size, which takes a second solve."""
        point = self.solver.solve(self._sized(move))
        if point is not None and self.patterns.is_too_small(point.x).any():
            point = self.solver.solve(self._sized(Move(point.x)))
        if point is None or self.patterns.is_far(point.x):
            return None
        self.patterns.remember(point.x)
        is_true_value = self.patterns.weights is self.patterns.entries.weight
        if not point.is_feasible:
            return point
        if point.value < self.ledger.best or not is_true_value:
            self.ledger.offer(point.x, self.source)
        return point

    def _sized(self, move: Move) -> Move:
        start = self.patterns.sized(move.start)
        if self.followers is not None:
            start = self.followers.following(start)
        return move if start is move.start else Move(start, move.reach)

    def _first_better(self, point: Point, moves: Iterator[Move], barred: Bools) -> Point | None:
        for move in moves:
            trial = self.solve(move)
            if (
                trial is not None
                and trial.excess
                and not point.excess
                and trial.value < point.value
            ):
                is_new = (point.x == 0) & (trial.x != 0)
                trial = self._within_budgets(trial, barred | is_new, point.value)
            if trial is not None and trial.beats(point):
                return trial
            if self.work.is_over:
                break
        return None

    def _within_budgets(self, point: Point, kept: Bools, ceiling: float = np.inf) -> Point:
        """Drop entries until the scale constraints hold, or the value has risen to the ceiling."""
        while point.excess and point.value < ceiling and not self.work.is_over:
            moves = chain(self._sheddings(point), self.solver.moves(point, kept))
            if (better := self._first_better(point, moves, kept)) is None:
                break
            point = better
        return point

    def _sheddings(self, point: Point) -> Iterator[Move]:
        """Many of the smallest entries at once."""
        for share in 1.0, 0.5, 0.1:
            start = self.patterns.shed(point.x, share)
            if np.count_nonzero(start != point.x) > self.solver.most_drops:
                yield Move(start)

    def _settled(self, point: Point) -> Point:
        """Solve again under the tangents at the last point, for as long as that gains."""
        for _ in range(_SETTLING_STEPS):
            again = self.solve(Move(point.x))
            if again is None or point.beats(again):
                break
            point, last = again, point
            if not point.beats(last) or self.patterns.entries.is_count.all():
                break
        return point

    def _adds(self, point: Point, barred: Bools) -> Iterator[Move]:
        """Ranked by the multipliers alone, as if each slope held all the way to its reach."""
        patterns = self.patterns
        if self.solver.is_exact or point.excess or point.slopes is None:
            return
        targets = patterns.signed(patterns.reach(point.x), point.slopes)
        gains = -point.slopes * targets
        gains -= patterns.by_variable(patterns.paid(targets) * patterns.is_priced)
        gains[(point.x != 0) | barred | patterns.held] = 0.0
        for j in np.argsort(-gains, kind="stable")[:_ADDS]:
            if gains[j] > 0:
                start = point.x.copy()
                start[j] = targets[j]
                yield Move(start)


def _solver_for(patterns: Patterns, work: Work) -> PatternSolver:
    """Each is imported when it is needed, as one loads HiGHS and the other kernels."""
    problem, pieces = patterns.problem, patterns.entries.table.pieces
    bends_up = (pieces[:, C2] > 0) | (pieces[:, FORM] == POWER) & (pieces[:, PARAM] > 1)
    if is_curved(problem) or problem.formulas or bends_up.any():
        from pyomo_ddnorm.search.points.smooth import SmoothSolver

        return SmoothSolver(patterns, work)
    from pyomo_ddnorm.search.points.linear import LinearSolver

    return LinearSolver(patterns, work)
