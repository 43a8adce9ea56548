"""Heuristics that run a solver: from scattered points, on likely supports, and near the best."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.linearised import solve_linearised
from pyomo_ddnorm.search.polish import shed
from pyomo_ddnorm.search.supports import first_points, nearby

_SHARE = 0.6  # of the time left: on a large problem, a point is worth more than a root
_FIRST_SHARE, _WIDER = 0.35, 1.05  # of the integers, which are free in a neighbourhood
_FIRST_WAIT, _RARER = 50.0, 1.15  # nodes
_LEAST_GAIN = 0.2  # of the gap
_NEAR = 0.05  # within this gap, the point is not what the search lacks
_VARIABLES = 200  # in all the solves of one call, since their cost grows fast with the size


def choose_supports(incumbents: Incumbents, box: Domain) -> None:
    """For a problem that is too large for `solve_locally`: LPs choose which variables to use."""
    ledger, problem = incumbents.ledger, incumbents.problem
    if problem.size <= _VARIABLES or problem.integer.any() or not len(problem.entries):
        return
    clock = _Share(ledger.clock, _SHARE)
    boxed = replace(problem, lower=box.lower, upper=box.upper)
    guide = solve_linearised(replace(boxed, entries=Entries()), clock, steps=1)
    if guide is None:
        return
    for x in first_points(boxed, partial(solve_linearised, clock=clock), guide):
        best = ledger.best
        incumbents.accept(x)
        if ledger.done or ledger.best == best < math.inf:
            return


def find_a_point(incumbents: Incumbents, solve: Callable[[Problem, Clock], Floats | None]) -> None:
    """With a host's own solver, on the problem without its terms, which is often much easier."""
    ledger = incumbents.ledger
    clock = _Share(ledger.clock, _SHARE / 2)  # the host's own search is waiting
    for x in first_points(ledger.problem, lambda plain: solve(plain, clock)):
        incumbents.accept(x[: ledger.problem.size])
        if ledger.point is not None or clock.expired:
            return


class Neighbourhoods:
    """Short searches around the best point, which get rarer as they fail.

    `solve` gets a problem with no terms, a start and the least gain that is worth looking for.
    It returns a point, and whether it has exhausted the problem.
    """

    def __init__(
        self,
        incumbents: Incumbents,
        box: Domain,
        solve: Callable[[Problem, Clock, Floats, float], tuple[Floats | None, bool]],
    ) -> None:
        self._incumbents, self._solve, self._random = incumbents, solve, np.random.default_rng(0)
        self._problem = replace(incumbents.problem, lower=box.lower, upper=box.upper)
        self._share, self._wait, self._due = _FIRST_SHARE, _FIRST_WAIT, _FIRST_WAIT

    def search_if_due(self, guide: Callable[[], Floats]) -> None:
        ledger = self._incumbents.ledger
        while ledger.nodes >= self._due and ledger.point is not None and not ledger.done:
            if (best := ledger.best) - ledger.bound < _NEAR * abs(best):
                return
            around = nearby(
                self._problem,
                ledger.point,
                guide()[: ledger.problem.size],
                self._share,
                self._random,
            )
            gain = _LEAST_GAIN * min(best - ledger.bound, abs(best))
            found, is_exhausted = self._solve(around, ledger.clock, ledger.point, gain)
            self._share = min(self._share * _WIDER, 0.9) if is_exhausted else self._share / _WIDER
            if found is not None:
                self._incumbents.accept(found)
            if not ledger.best < ledger.settings.cutoff(best):
                self._wait *= _RARER
                self._due = ledger.nodes + self._wait


class _Share(Clock):
    """Expires with another clock, or after a share of the time that it has left."""

    def __init__(self, whole: Clock, share: float) -> None:
        super().__init__(share * whole.remaining)
        self._whole = whole

    @property
    def remaining(self) -> float:
        return min(super().remaining, self._whole.remaining)


def solve_locally(incumbents: Incumbents, box: Domain, count: int, seed: int) -> None:
    """Starts lie in turn anywhere in the box, and near zero. Integers keep their best values."""
    ledger, problem, rng = incumbents.ledger, incumbents.problem, np.random.default_rng(seed)
    if problem.integer.all():
        return
    centre = np.clip(0.0, box.lower, box.upper)
    for turn in range(min(count, _VARIABLES // problem.size)):
        if ledger.clock.expired:
            return
        near = 4 * incumbents.units
        reach = near if turn % 2 else np.where(np.isinf(box.upper - box.lower), 10 * near, np.inf)
        x = rng.uniform(
            np.maximum(box.lower, centre - reach), np.minimum(box.upper, centre + reach)
        )
        if ledger.point is not None:
            x = np.where(problem.integer, ledger.point, x)
        counted = rng.permutation(np.unique(problem.entries.variable))
        x[counted[rng.integers(len(counted) + 1) + 1 :]] = 0.0
        incumbents.improve(shed(problem, problem.snap(x)), rationed=False)
