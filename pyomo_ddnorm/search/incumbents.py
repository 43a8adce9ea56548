"""The repair heuristic: an approximation's points, made exact and offered to the ledger."""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.polish import descend, restore, settle
from pyomo_ddnorm.search.refutation import refutes

_INEXACT = 50  # how much more is explained, for a point whose rows cannot be made to hold exactly


class Incumbents:
    """Takes points in which each variable may be off by its `noise`. `units` are their sizes."""

    def __init__(self, ledger: Ledger, noise: Floats, units: Floats | None = None) -> None:
        self.ledger, self.problem, self.noise = ledger, ledger.problem, noise
        self.units = np.ones(len(noise)) if units is None else units
        self._repairs, self._descents = 0, 0.0

    def accept(self, x: Floats) -> None:
        """Take a point that is feasible but for tolerances, and spare no effort."""
        if self._is_far(x):
            return
        settled = settle(self.problem, x, self.noise)
        if self._promising(settled) and not self._restore(settled):
            self._restore(self.problem.snap(x))  # a tiny nonzero may be needed

    def consider(self, x: Floats, repair: bool = True) -> None:
        """Take any point. Repairs are dear, so they are rationed by the size of the tree."""
        problem, ledger = self.problem, self.ledger
        if self._is_far(x):
            return
        x = settle(problem, x, self.noise)
        if not self._promising(x) or ledger.offer(x):
            return
        if repair and self._repairs < 5 + ledger.nodes / 20:
            self._repairs += 1
            self._restore(x)

    def improve(self, x: Floats, rationed: bool = True) -> bool:
        """Look for a local minimum near a point. False if the ration is used up."""
        if rationed and self._descents >= 2 + math.sqrt(self.ledger.nodes) / 8:
            return False
        self._descents += 1 + min(self.problem.size, 200) / 50  # a large one costs more
        start = settle(self.problem, x, self.noise)
        if math.isfinite(self.problem.objective(start)):
            self.accept(descend(self.problem, start, self.ledger.clock, self.units))
        return True

    def bears_out_bound(self, share: float, least: float) -> bool:
        """For another solver's bound, whose tolerances explain this much of the best value.

        A bound that is only so far above the best point is lowered to it. False if it is further.
        """
        ledger = self.ledger
        if ledger.point is None or ledger.best >= ledger.bound:
            return True
        explained = max(share * abs(ledger.best - self.problem.constant), least)
        is_far = ledger.bound - ledger.best > _INEXACT * explained
        if refutes(self.problem, ledger.point, ledger.bound - explained, if_inexact=is_far):
            return False
        ledger.retract(ledger.best)
        return True

    def _promising(self, x: Floats) -> bool:
        return self.problem.objective(x) < self.ledger.best

    def _restore(self, x: Floats) -> bool:
        restored = restore(self.problem, x, self.ledger.clock, units=self.units)
        if restored is not None:
            self.ledger.offer(restored)
        return restored is not None

    def _is_far(self, x: Floats) -> bool:
        """Out along a ray, where rounding hides what the rows say."""
        return not abs(x / np.maximum(self.units, 1)).max(initial=0) < 1e15
