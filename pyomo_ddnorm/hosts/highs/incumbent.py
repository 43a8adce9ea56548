"""The best point that a worker knows, and the bounds that are good enough beside it."""

import math
from fractions import Fraction

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted, settle
from pyomo_ddnorm.search.settings import Settings


class Incumbent:
    """Nodes close at `cutoff`. Domains drop what is above `limit`, all worth `dropped` or more."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem = problem
        self._settings = settings
        self._step = objective_step(problem)
        self.best = self.cutoff = self.limit = self.dropped = math.inf
        self.point: Floats | None = None
        self._found: list[Floats] = []
        self._spending = False
        self.clock = Clock()

    def adopt(self, best: float, point: Floats | None) -> None:
        if best < self.best:
            self.best, self.point, self.cutoff = best, point, self._settings.cutoff(best)
            self._set_limit()

    def spend_tolerance(self) -> None:
        """From now on drop all above the cutoff. Until then, the root can prove an exact bound."""
        if not self._spending:
            self._spending = True
            self._set_limit()

    def _set_limit(self) -> None:
        self.limit = self.dropped = self.cutoff if self._spending else self.best
        if self._step:
            self.dropped = self.round_up(self.cutoff)
            self.limit = self.dropped - self._step * (1 - 1e-4)

    def offer(self, z: Floats) -> bool:
        """Keep the problem's own part of a point, if it is feasible and the best so far."""
        x: Floats | None
        x = self._problem.snap(z[: self._problem.size])
        if self._problem.entries.may_jump.any():
            x = settle(self._problem, x, POINT_NOISE * np.abs(x))
        if not self._problem.objective(x) < self.best:
            return False
        x = accepted(self._problem, x, self.clock)
        if x is None or not -math.inf < (value := self._problem.objective(x)) < self.best:
            return False
        self.adopt(value, x)
        self._found.append(x)
        return True

    def take_found(self) -> list[Floats]:
        """The points that have been kept since the last call, the best last."""
        found = self._found
        self._found = []
        return found

    def round_up(self, bound: float) -> float:
        """The least value at or above a bound that the objective can take."""
        if not self._step or not math.isfinite(bound):
            return bound
        steps = (bound - self._problem.constant) / self._step
        whole = math.ceil(steps - 1e-6 - 1e-12 * abs(steps))
        return max(bound, self._problem.constant + whole * self._step)


def objective_step(problem: Problem) -> float:
    """A number of which the objective, less its constant, is always a whole multiple, or 0."""
    if is_curved(problem) or problem.linear[~problem.integer].any():
        return 0.0
    entries = problem.entries
    amounts = set(np.abs(problem.linear).tolist())
    pieces, first = entries.table
    penalised = entries.owner == OBJECTIVE
    for scale, weight in set(zip(entries.scale[penalised], entries.weight[penalised])):
        own = pieces[first[2 * scale] : first[2 * scale + 2]]
        if own[:, [C1, C2, COEF]].any():
            return 0.0
        amounts.update((weight * own[:, C0]).tolist())
    least = min(amounts - {0.0}, default=0.0)
    denominator = 1
    for amount in amounts - {0.0}:
        ratio = Fraction(amount / least).limit_denominator(1000)
        denominator = math.lcm(denominator, ratio.denominator)
        if denominator > 1000 or abs(ratio - amount / least) > 1e-14 * ratio:
            return 0.0
    return least / denominator
