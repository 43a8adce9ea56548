"""A convex quadratic or a loss in a row, by a search over the level of the objective.

A level can be reached only if the least of the row's body, among the points that are worth no
more, is within the row's limit. Short searches find the lowest level that they can reach, and a
full one then rules out the level just under it.
"""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.exchange import Exchange
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import QUICK, Round, Run, Tell

_SHARP = 1e-9  # the body must be told from its limit, however near
_MOST_PROBES = 200
_MOST_STRIDES = 24  # each four times the last. Beyond them, a host looks for an endless ray.


class _Probe(Round):
    def __init__(self, true: Ledger, exchange: Exchange, level: float, node_limit: float) -> None:
        super().__init__(true, exchange.at(level), node_limit, rel_gap=_SHARP, abs_gap=0.0)
        self.exchange, self.level, self._best_before = exchange, level, true.best

    def true_bound(self, bound: float) -> float:
        return self.level + self.exchange.step if bound > self.exchange.limit else -math.inf

    @property
    def reached(self) -> bool:
        return self.true.best < self._best_before and self.best <= self.exchange.limit + self._slack

    @property
    def _slack(self) -> float:
        return 1e-6 * abs(self.exchange.limit)

    @property
    def closed(self) -> bool:
        """Between whole steps, the least body helps to aim the next probe."""
        enough = self.reached and (self.exchange.step > 0 or self.level == math.inf)
        return super().closed or self.true.closed or enough or self.bound > self.exchange.limit


def search_levels(ledger: Ledger, start: Floats | None, search: Run, tell: Tell) -> None:
    if (exchange := Exchange.of(ledger.problem)) is None:
        return
    tell("exchanged the objective and the quadratic constraint")
    ledger.prove(_floor(ledger.problem))
    _Probe(ledger, exchange, math.inf, math.inf if ledger.point is None else 1).run(search, start)
    failed, excess, stride = (
        -math.inf,
        math.inf,
        0.0,
    )  # the highest level that a short search missed
    strides = 0
    for _ in range(_MOST_PROBES):
        if ledger.done or ledger.point is None:
            return
        best, x, step = ledger.best, ledger.point, exchange.step
        top = best - step if step else ledger.settings.cutoff(best)
        low = max(failed, ledger.bound - step)
        decisive = top <= low + step / 2
        if decisive:
            level = top
        elif step:  # doubling from below, as large supports are slow to fit
            climb = min((best - low) / 2, low - exchange.constant + 2 * step)
            level = low + step * max(round(climb / step), 1)
        elif failed == -math.inf or failed < ledger.bound:
            stride = 4 * stride or float(np.abs(ledger.problem.linear) @ np.abs(x) / 2) or 1.0
            level, strides = max(best - stride, (best + low) / 2), strides + 1
            if strides > _MOST_STRIDES and low == -math.inf:
                return
        else:
            room = max(exchange.limit - exchange.swapped.objective(x), 0.0)
            level = best - (best - low) * (room / (room + excess) if excess < math.inf else 0.5)
        level = min(level, top)
        probe = _Probe(ledger, exchange, level, math.inf if decisive else QUICK)
        probe.run(search, x)
        if probe.reached:  # the Illinois rule keeps false position from creeping
            failed, excess, stride = (
                (-math.inf, excess, 8 * (best - top)) if decisive else (failed, excess / 2, stride)
            )
        elif decisive:
            return probe.pass_notes()
        else:
            failed, excess = level, max(probe.best - exchange.limit, 1e-300)


def _floor(problem: Problem) -> float:
    pulled = np.flatnonzero(problem.linear)
    ends = (
        np.where(problem.linear > 0, problem.lower, problem.upper)[pulled] * problem.linear[pulled]
    )
    return float(problem.constant + ends.sum() - 1e-15 * len(ends) * np.abs(ends).sum())
