"""A convex quadratic or a loss in a row, by a search over the level of the objective.

A level can be reached only if the least of the row's body, among the points that are worth no
more, is within the row's limit. Short searches find the lowest level that they can reach, and a
full one then rules out the level just under it.
"""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.exchange import Exchange
from pyomo_ddnorm.presolve.structure.milps import is_milp_with_curved_rows
from pyomo_ddnorm.problem.problem import Problem, row_room
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import QUICK, Round
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_SHARP = 1e-9  # the body must be told from its limit, however near
_MOST_PROBES = 200
_MOST_STRIDES = 24  # each four times the last. Beyond them, a host looks for an endless ray.


class _Probe(Round):
    def __init__(self, true: Ledger, exchange: Exchange, level: float, node_limit: float) -> None:
        if (step := exchange.step) and level < math.inf:  # another search's bound may be off a step
            level = exchange.constant + step * round((level - exchange.constant) / step)
        super().__init__(true, exchange.at(level), node_limit, rel_gap=_SHARP, abs_gap=0.0)
        self.exchange, self.level, self._best_before = exchange, level, true.best
        self._parts = self._parts_at(true.point)

    def _parts_at(self, point: Floats | None) -> float:
        """The row's size. Its limit is no measure of that, being 0 in `x @ x <= t`."""
        if point is None:
            return max(abs(self.exchange.limit), 1.0)
        return self.true.problem.parts(point)[self.exchange.row]

    def pass_on(self, point: Floats) -> None:
        self._parts = self._parts_at(point)
        super().pass_on(point)

    def true_bound(self, bound: float) -> float:
        return self.level + self.exchange.step if bound > self.limit else -math.inf

    @property
    def limit(self) -> float:
        """The row's limit with a margin for rounding, no wider than what the judge accepts."""
        return self.exchange.limit + min(LIMIT_MARGIN * self._parts, row_room(self._parts))

    @property
    def reached(self) -> bool:
        return self.true.best < self._best_before and self.best <= self.exchange.limit + self._slack

    @property
    def _slack(self) -> float:
        return 1e-6 * abs(self.exchange.limit) + row_room(self._parts)

    @property
    def closed(self) -> bool:
        """Between whole steps, the least body helps to aim the next probe."""
        enough = self.reached and (self.exchange.step > 0 or self.level == math.inf)
        return super().closed or self.true.closed or enough or self.bound > self.limit


class _Aim:
    """Picks the next level, between the best value and the highest that a short search `missed`."""

    def __init__(self, ledger: Ledger, exchange: Exchange) -> None:
        self.ledger, self.exchange = ledger, exchange
        self.missed, self.excess = -math.inf, math.inf  # of the body over its limit, there
        self.limit = exchange.limit  # as the last probe saw it
        self.stride, self.strides = 0.0, 0

    def next(self, x: Floats) -> tuple[float, bool]:
        """A level under the best point x, and whether ruling it out would close the gap."""
        ledger, exchange = self.ledger, self.exchange
        best, step = ledger.best, exchange.step
        top = best - step if step else ledger.settings.cutoff(best)
        low = max(self.missed, ledger.bound - step)
        if top <= low + step / 2:
            return top, True
        if step:  # doubling from below, as large supports are slow to fit
            climb = min((best - low) / 2, low - exchange.constant + 2 * step)
            level = low + step * max(round(climb / step), 1)
        elif self.missed == -math.inf or self.missed < ledger.bound:
            first = float(np.abs(ledger.problem.linear) @ np.abs(x) / 2) or 1.0
            self.stride, self.strides = 4 * self.stride or first, self.strides + 1
            level = max(best - self.stride, (best + low) / 2)
        else:  # false position
            room = max(self.limit - exchange.swapped.objective(x), 0.0)
            share = room / (room + self.excess) if self.excess < math.inf else 0.5
            level = best - share * (best - low)
        return min(level, top), False

    def learn(self, probe: _Probe, was_full: bool) -> None:
        self.limit = probe.limit
        if not probe.reached:
            self.missed, self.excess = probe.level, max(probe.best - self.limit, 1e-300)
        elif was_full:  # it found what the short searches had missed
            self.missed, self.stride = -math.inf, 8 * self.ledger.settings.tolerance(probe.level)
        else:  # the Illinois rule, which keeps false position from creeping
            self.excess /= 2


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if settings.may_use_scip and is_milp_with_curved_rows(problem):
        return Refusal("it is a MILP but for a few rows, which suits SCIP")
    if (exchange := Exchange.of(problem)) is None:
        return Refusal("it has no one convex constraint to exchange for its objective")
    return Plan(partial(_run, exchange), "exchanged the objective and the quadratic constraint")


def _run(exchange: Exchange, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
    search = solver.search
    ledger.prove(_floor(ledger.problem))
    _Probe(ledger, exchange, math.inf, math.inf if ledger.point is None else 1).run(search, start)
    aim = _Aim(ledger, exchange)
    for _ in range(_MOST_PROBES):
        endless = aim.strides > _MOST_STRIDES and max(aim.missed, ledger.bound) == -math.inf
        if ledger.done or ledger.point is None or endless:
            break
        level, is_last = aim.next(ledger.point)
        probe = _Probe(ledger, exchange, level, math.inf if is_last else QUICK)
        probe.run(search, ledger.point)
        if is_last and not probe.reached:
            probe.pass_notes()
            break
        aim.learn(probe, is_last)
    return HandOver()


def _floor(problem: Problem) -> float:
    pulled = np.flatnonzero(problem.linear)
    ends = (
        np.where(problem.linear > 0, problem.lower, problem.upper)[pulled] * problem.linear[pulled]
    )
    return float(problem.constant + ends.sum() - 1e-15 * len(ends) * np.abs(ends).sum())
