"""Solve a problem with a user's functions through exact surrogates that lie below them.

A surrogate's bound is a true bound, and its points are judged by the true functions. Each round
sharpens the surrogate around the points found, until the true gap closes.
"""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.refine import Approximation, Estimate, refine
from pyomo_ddnorm.reformulate.surrogates import Surrogates
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Round, Run

_MOST_UNBOUNDED_ROUNDS = 6
_LEAST_CAUTION = 1e-5
_NOISE = 1e-8  # how far a host's point may be from zero, or from a jump, that it meant to be on


class _Round(Round):
    """The ledger of one surrogate, whose bound is true if it `relaxes`."""

    def __init__(self, true: Ledger, surrogate: Problem, relaxes: bool) -> None:
        gaps = {"rel_gap": true.settings.rel_gap / 2, "abs_gap": true.settings.abs_gap / 2}
        super().__init__(true, surrogate, math.inf, **gaps)
        self._relaxes = relaxes
        self.incumbents = Incumbents(true, np.full(surrogate.size, _NOISE))

    def run(self, search: Run, start: Floats | None) -> None:
        super().run(search, start if self.true.point is None else self.true.point)
        if self._relaxes:
            self.true.tree = self.tree

    def pass_on(self, point: Floats) -> None:
        if not self.true.offer(point):
            self.incumbents.accept(point)
        if self.true.point is None:  # under a limit, a crude surrogate's points are all too dear
            self.incumbents.consider(point)

    def true_bound(self, bound: float) -> float:
        return bound if self._relaxes else -math.inf

    @property
    def closed(self) -> bool:
        """It is no use closing the gap much further than the surrogate is known to be wrong."""
        if super().closed or self.true.closed:
            return True
        wrong_by = min(self.true.best - self.best, 0.03 * abs(self.best))
        return self.point is not None and self.best - self.bound <= wrong_by / 4


class _Sampled(Approximation):
    """Its rounds report their bounds and points as they go."""

    def __init__(self, ledger: Ledger, host: Run, start: Floats | None) -> None:
        super().__init__(ledger)
        self._host = host
        self._start = start
        self._surrogates = Surrogates(ledger.problem, ledger.clock)
        self._caution = 1.0  # the share of the allowed errors that the tables aim for
        self._unbounded_rounds = 0
        self.last: _Round

    def below(self) -> Estimate:
        ledger = self.ledger
        relaxed = self.last = _Round(ledger, self._surrogates.below(), relaxes=True)
        if not ledger.done:
            relaxed.run(self._host, self._start)
        if relaxed.point is None:
            return Estimate()
        if not (relaxed.unbounded or ledger.clock.expired):
            relaxed.incumbents.improve(relaxed.point, rationed=False)
        if relaxed.unbounded and self._unbounded_rounds and not self._surrogates.cut_short:
            self._try_unbounded(relaxed.point if ledger.point is None else ledger.point)
        return Estimate()

    def sharpen(self, points: Sequence[Floats]) -> bool:
        relaxed = self.last
        if self._surrogates.cut_short:
            return True
        if relaxed.point is None:
            return False
        if relaxed.unbounded:
            self._unbounded_rounds += 1
            self._surrogates.reach_out()
            if self.ledger.point is None:  # the ray may start from a point that is not feasible
                self._anchor()
            return self._unbounded_rounds < _MOST_UNBOUNDED_ROUNDS
        if self._anchor():
            return True
        self._caution /= 10
        if self._caution < _LEAST_CAUTION or not relaxed.closed:
            return False
        self._anchor()
        return True

    def _anchor(self) -> bool:
        """Raise the tables that are too low at the round's point or the best. False if none is."""
        relaxed = self.last
        found = False
        points = {x.tobytes(): x for x in (relaxed.point, self.ledger.point) if x is not None}
        for point in points.values():
            values = self.ledger.problem.entries.values(point)
            allowed = self._caution * _allowed_errors(relaxed, point, values)
            too_low = values - relaxed.problem.entries.values(point) > 2 * allowed
            self._surrogates.sharpen(point, np.where(too_low, allowed, np.inf))
            found |= bool(too_low.any())
        if found and not relaxed.unbounded:
            self._surrogates.sharpen_everywhere()
        return found

    def _try_unbounded(self, point: Floats) -> None:
        """The problem is unbounded if it is so with functions that lie above the user's."""
        ledger = self.ledger
        if (above := self._surrogates.above(point)) is not None and not ledger.done:
            restricted = _Round(ledger, above, relaxes=False)
            restricted.run(self._host, point)
            ledger.unbounded = restricted.unbounded and ledger.point is not None


def search_sampled(ledger: Ledger, host: Run, start: Floats | None) -> None:
    """Search until the ledger is done, or sharper surrogates no longer help."""
    sampled = _Sampled(ledger, host, start)
    refine(sampled)
    sampled.last.pass_notes()
    if not ledger.done:
        ledger.note("samples of the user's scale function could not close the gap")


def _allowed_errors(relaxed: _Round, point: Floats, values: Floats) -> Floats:
    """The penalties share a part of the gap. A budget's price is unknown, so it goes by shares."""
    true = relaxed.true
    penalty = relaxed.problem.entries.owner == OBJECTIVE
    size = min(abs(true.best), abs(relaxed.best))
    gap = max(true.settings.tolerance(size), 1e-10 * size)
    # At a point that is truly worse than the best, it is enough to show that.
    excess = np.nan_to_num(true.problem.objective(point) - true.best, posinf=0)
    each = max(gap, excess / 10) / max(int(np.count_nonzero(values[penalty])), 1)
    share = min(gap / size, 1e-3) if size else 1e-6
    return 0.15 * np.where(penalty, each, share * np.where(np.isfinite(values), values, 1.0))
