"""The work at one node: cool the ascent, drop values by their marginals, and look for points."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.ascent import ascend
from pyomo_ddnorm.diagram.linked import Linked, Paths, restrict, shortest_paths
from pyomo_ddnorm.hosts.linked.choices import commitments, likeliest
from pyomo_ddnorm.hosts.linked.values import Values
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import Settings

_COOLING = 0.5
_MOST_STAGES = 40
_SETTLED = 1e-3  # temperatures. Prices that a stage leaves unsettled freeze in the colder ones.
_WIDEST_GAP = 0.02  # of what the rows add to the cost: the rest of a gap is the incumbent's fault
_DIVE_HEAT = 0.05  # a share of the gap
_DIVE_ROUNDS = 10
_WORK_PER_CALL, _MOST_WORK_PER_CALL = 10_000, 100_000_000  # in arcs visited


class Relaxed(NamedTuple):
    """Diagrams that still have a layer, and whose bound is within the limit."""

    linked: Linked
    paths: Paths


class NodeSolver:
    """Its bounds and values are sums of costs. Add `values.constant` for the problem's."""

    def __init__(self, problem: Problem, values: Values, settings: Settings) -> None:
        self._problem = problem
        self._values = values
        self._settings = settings
        dearest = np.maximum.reduceat(values.cost, values.start[:-1])
        spread = dearest - np.minimum.reduceat(values.cost, values.start[:-1])
        self.hottest = 0.25 * float(spread[spread > 0].mean()) if spread.any() else 1.0
        self._floor = float((dearest - spread).sum())
        self._ceiling = float(np.ceil(dearest.sum() + 0.01 * abs(dearest).sum() + self.hottest))
        self._whole = not (values.cost % 1).any() and abs(values.cost).sum() < 2**52
        self.best = math.inf
        self.target = math.inf
        self.found: list[Floats] = []
        self.clock = Clock()
        self.work = 0

    @property
    def cutoff(self) -> float:
        """Only points that are worth this or less can still improve the answer."""
        if self.best == math.inf:
            return self._ceiling
        constant = self._problem.constant
        cutoff = self._settings.cutoff(self.best + constant) - constant
        return math.ceil(min(cutoff, self.best - 1e-3)) - 1.0 if self._whole else cutoff

    @property
    def limit(self) -> float:
        """Points that are worth more are dropped."""
        return min(self.cutoff, self.target)

    def reported(self, bound: float) -> float:
        """The problem's bound on the points that are worth `bound` or more."""
        return float(np.ceil(bound) if self._whole else bound) + self._values.constant

    def beyond(self, limit: float) -> float:
        """The problem's bound on the points that are worth more than a limit."""
        if limit >= self._ceiling:
            return math.inf
        return self.reported(math.floor(limit) + 1.0 if self._whole else limit)

    def gap(self, bound: float) -> float:
        """What a bound can hope to gain."""
        widest = _WIDEST_GAP * max(bound - self._floor, self.hottest)
        return max(min(self.limit - bound, widest), 1e-6 * widest)

    def narrow(self, linked: Linked, allowed: Bools | None = None) -> Relaxed | None:
        """Drop values by their marginals. None if nothing within the limit is left to search."""
        cost = self._values.cost
        paths = shortest_paths(linked, cost)
        if paths.bound > self.limit:
            return None
        allowed = np.ones(len(linked.value), bool) if allowed is None else allowed
        linked = restrict(linked, paths, allowed, min(self.limit - paths.bound, 1e300))
        paths = shortest_paths(linked, cost)
        self.work += 4 * len(linked.tail) + _WORK_PER_CALL
        if paths.bound > self.limit:
            return None
        if len(linked.variable):
            return Relaxed(linked, paths)
        self._offer(linked.fixed)
        return None

    def cool(
        self, relaxed: Relaxed | None, temperature: float, rounds: int, least_gain: float
    ) -> Iterator[tuple[Relaxed | None, float]]:
        """What is left after each stage of ascent, and the stage's temperature.

        Each is colder than the last. They end when one gains less than a share of the gap.
        """
        yield relaxed, temperature
        for stage in range(_MOST_STAGES):
            if relaxed is None or self.clock.expired:
                return
            before = relaxed.paths.bound
            self.ascend(relaxed, temperature, rounds)
            relaxed = self.narrow(relaxed.linked)
            yield relaxed, temperature
            temperature *= _COOLING
            gain = relaxed.paths.bound - before if relaxed and stage else math.inf
            if max(gain, temperature) < least_gain * self.gap(before):
                return

    def ascend(self, relaxed: Relaxed, temperature: float, rounds: int) -> Floats:
        """Improve the shares in place, and return the weight of each value."""
        work = 3 * len(relaxed.linked.tail) + 1  # of a round
        rounds = min(rounds, max(_MOST_WORK_PER_CALL // work, 4))
        belief, rounds = ascend(*relaxed, temperature, rounds, _SETTLED)
        self.work += (rounds + 1) * work
        self._offer(likeliest(relaxed.linked, belief))
        return belief

    def dive(self, start: Relaxed) -> bool:
        """Fix likely values up to a point or a dead end. True if the point is better."""
        own = start.linked._replace(share=start.linked.share.copy())
        relaxed: Relaxed | None = Relaxed(own, start.paths)
        temperature = _DIVE_HEAT * self.gap(start.paths.bound)
        best_before = self.best
        while relaxed is not None and not self.clock.expired:
            belief = self.ascend(relaxed, temperature, _DIVE_ROUNDS)
            relaxed = self.narrow(
                relaxed.linked, commitments(relaxed.linked, belief, self._values.x)
            )
        return self.best < best_before

    def _offer(self, chosen: Ints) -> None:
        value = float(self._values.cost[chosen].sum())
        x = self._values.x[chosen]
        if value < self.best and self._problem.is_feasible(x):
            self.best = value
            self.found.append(x)
