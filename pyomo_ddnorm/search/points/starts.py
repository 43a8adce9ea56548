"""Where descents start. Each start is a source of points, with a name and a share of the work."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.tolerances import POINT_IS_WHOLE
from pyomo_ddnorm.search.points.descent import Descent
from pyomo_ddnorm.search.points.neighbourhoods import Neighbourhoods
from pyomo_ddnorm.search.points.patterns import Move, Point

_SMOOTHINGS = 1.0, 0.3, 0.1, 0.02  # of a switch's reach, in each round of reweighting
_PATH = 8.0, 4.0, 2.0, 1.4  # multiples of the weights
_FREE = 1e-9  # a multiple at which the terms cost next to nothing


class Starts:
    """Each method returns the point at which its descent ended, if it got that far."""

    def __init__(
        self, descent: Descent, neighbourhoods: Neighbourhoods, random: np.random.Generator
    ) -> None:
        self._descent = descent
        self._neighbourhoods = neighbourhoods
        self._random = random
        self._patterns = descent.patterns
        self._solver = descent.solver
        self._problem = descent.patterns.problem
        self._origin = self._problem.snap(np.zeros(self._problem.size))

    def rounded(self, x: Floats) -> Point | None:
        """A user's values, a relaxation's point, or the best that a host has found."""
        point = self._descent.solve(Move(self._problem.snap(self._without_specks(x))))
        if point is None or point.violation and self._problem.integer.any():
            return None
        return self._descent.descend(point)

    def completed(self, x: Floats) -> Point | None:
        """From a point whose integers need not be whole. A host finds them afterwards."""
        if np.abs(x - np.round(x))[self._neighbourhoods.integers].max(initial=0.0) < POINT_IS_WHOLE:
            return self.rounded(x)
        with self._relaxed():
            point = self._descent.run(Move(self._without_specks(x)))
        return None if point is None else self._from(self._neighbourhoods.complete(point.x))

    def nothing(self) -> Point | None:
        point = self._descent.solve(Move(self._origin))
        return None if point is None or point.violation else self._descent.descend(point)

    def without_terms(self) -> Point | None:
        """Every switch is free to enter, and the descent then drops some."""
        if self._neighbourhoods.has_many_integers:
            return self._from(self._neighbourhoods.without_terms())
        move = self._opening(self._origin, self._patterns.is_switch, None)
        if (
            not self._solver.is_linear and move.reach is not None
        ):  # as a tangent does, if the term is a count
            move = Move(np.where(self._origin == 0, move.reach, self._origin))
        with self._weighted(_FREE), self._relaxed():
            point = self._solver.solve(move)
        return None if point is None else self.completed(point.x)

    def least_use(self) -> Point | None:
        return self._from(self._neighbourhoods.least_use())

    def reweighted(self, guide: Floats | None) -> Point | None:
        """Each term is the multiple of |x| that meets it a little beyond the last point."""
        patterns, problem = self._patterns, self._problem
        x = self._origin if guide is None else np.clip(guide, problem.lower, problem.upper)
        reach = np.maximum(-problem.lower, problem.upper)
        point = None
        for smoothing in _SMOOTHINGS:
            reach = np.minimum(reach, 10 * (np.abs(x[patterns.is_switch]).max() or np.inf))
            reach = np.where(reach < np.inf, reach, 10.0)
            sizes = np.abs(x) + smoothing * reach * self._random.lognormal(0.0, 0.3, len(x))
            slopes = -x if point is None or point.slopes is None else np.where(x, -x, point.slopes)
            start = np.where(patterns.may_vanish, 0.0, x)
            with self._relaxed():
                solved = self._solver.solve(
                    Move(start, patterns.signed(sizes * patterns.may_vanish, slopes))
                )
            if solved is None:
                break
            point, x = solved, solved.x
            patterns.remember(x)
            if self._descent.work.is_over:
                break
        return None if point is None else self.completed(point.x)

    def path(self) -> Point | None:
        """From a high penalty, or a tight budget, down to the true one."""
        x = self._origin
        for factor in _PATH:
            with self._weighted(factor):
                point = self._descent.run(Move(x))
            x = x if point is None else point.x
        return self._from(x)

    def scattered(self) -> Point | None:
        point = self.anywhere()
        return None if point is None or point.violation else self._descent.descend(point)

    def anywhere(self) -> Point | None:
        """One solve from a random point, for a model with many local minima on one pattern."""
        problem, best = self._problem, self._descent.ledger.point
        width = problem.upper - problem.lower
        reach = np.where(np.isfinite(width), width, 40.0) * self._random.choice([0.1, 1.0])
        low = np.maximum(self._origin - reach, problem.lower)
        x = self._random.uniform(low, np.minimum(self._origin + reach, problem.upper))
        if best is not None:
            x = np.where(problem.integer, best, x)
        x[self._patterns.may_vanish & (self._random.random(len(x)) > self._random.random())] = 0.0
        return self._descent.solve(Move(problem.snap(self._patterns.shed(x))))

    def dropped(self, point: Point) -> Point | None:
        """Up to half of the entries in use are dropped at random, and kept out for one descent."""
        used = np.flatnonzero(self._patterns.may_vanish & (point.x != 0) & ~self._problem.integer)
        if not len(used):
            return None
        count = int(np.exp(self._random.uniform(0, np.log(len(used) / 2 + 2))))
        barred = np.zeros(len(point.x), bool)
        barred[self._random.permutation(used)[:count]] = True
        move = Move(np.where(barred, 0.0, point.x))
        if self._solver.has_rows:
            move = self._opening(move.start, self._patterns.is_switch & ~barred, point.slopes)
        found = self._descent.run(move, barred)
        return None if found is None else self._descent.descend(found._replace(is_final=False))

    def added(self, point: Point) -> Point | None:
        """Some of the zeros are let in at random, for little or nothing."""
        unused = np.flatnonzero(self._patterns.is_switch & (point.x == 0))
        most, factor = 2 * int(np.count_nonzero(point.x[self._patterns.is_switch])) + 2, _FREE
        if self._solver.has_rows:
            most, factor = max(most, len(unused) // 2), self._random.choice([_FREE, 0.3])
        is_opened = np.zeros(len(point.x), bool)
        is_opened[self._random.permutation(unused)[: self._random.integers(most) + 1]] = True
        with self._weighted(factor):
            opened = self._solver.solve(self._opening(point.x, is_opened, point.slopes))
        return None if opened is None else self._from(opened.x)

    def resized(self, point: Point) -> Point | None:
        """To a pattern of another size, by a descent under other weights, and back."""
        with self._weighted(2 ** (self._random.choice([-1, 1]) * self._random.uniform(0.2, 1.5))):
            other = self._descent.run(Move(point.x))
        return None if other is None else self._from(other.x)

    def _from(self, x: Floats | None) -> Point | None:
        return None if x is None else self._descent.run(Move(x))

    def _without_specks(self, x: Floats) -> Floats:
        x = np.clip(x, self._problem.lower, self._problem.upper)
        return np.where(
            self._patterns.may_vanish & (np.abs(x) < 1e-9 * self._patterns.reach(x)), 0.0, x
        )

    def _opening(self, x: Floats, is_opened: Bools, slopes: Floats | None) -> Move:
        sizes = self._patterns.reach(x) * is_opened * self._random.lognormal(-0.5, 0.7, len(x))
        return Move(x, self._patterns.signed(sizes, slopes))

    @contextmanager
    def _weighted(self, factor: float) -> Iterator[None]:
        patterns = self._patterns
        patterns.weights = factor * patterns.entries.weight
        try:
            yield
        finally:
            patterns.weights = patterns.entries.weight

    @contextmanager
    def _relaxed(self) -> Iterator[None]:
        patterns = self._patterns
        patterns.held = np.zeros(self._problem.size, bool)
        try:
            yield
        finally:
            patterns.held = self._problem.integer
