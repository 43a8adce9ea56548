"""The Lagrangian of one node: what each set of prices proves, and the solution that shows it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Goal, Minimum
from pyomo_ddnorm.blocks.ties import Ties
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.search.clock import Clock


class Trial(NamedTuple):
    """At any prices, the Lagrangian is at most cost + prices @ excess."""

    prices: Floats
    bound: float
    minima: list[Minimum]
    work: float
    cost: float = math.inf
    excess: Floats = np.zeros(0)  # of each tie, over the limit that its price is for
    value: float = math.inf  # at its own prices. It is infinite if a block gave no point.


class Blocks:
    """A decomposition at work."""

    def __init__(self, members: Sequence[Block], ties: Ties, constant: float) -> None:
        self.members = members
        self.ties = ties
        self.constant = constant
        self.price_limits = ties.price_limits
        self._limits = np.where(ties.upper < np.inf, ties.upper, ties.lower)
        self._ranges = np.flatnonzero(
            np.isfinite(ties.upper - ties.lower) & (ties.lower < ties.upper)
        )
        # A tie gets the room for rounding that the judge gives it, which covers our own sums too.
        self._room = 2 * ROW_ROUNDING + (len(ties.rows) + len(members) + 2) * UNIT

    def fork(self) -> "Blocks":
        return Blocks([block.fork() for block in self.members], self.ties, self.constant)

    def trial(
        self, prices: Floats, domains: Sequence[Any], limit: float, accuracy: float, clock: Clock
    ) -> Trial:
        """Only the last block is given a ceiling, as that takes the bounds of all others."""
        limits = self._limits
        if len(self._ranges):
            limits = limits.copy()
            limits[self._ranges] = np.where(prices < 0, self.ties.lower, limits)[self._ranges]
        room = self._room * float(np.abs(prices).dot(np.abs(limits)))
        bound = self.constant - float(prices.dot(limits)) - room
        size = abs(self.constant)
        work = 0.0
        minima: list[Minimum] = []
        for block, domain in zip(self.members, domains):
            is_last = len(minima) + 1 == len(domains) and bound > -math.inf
            goal = Goal(limit - bound if is_last else math.inf, accuracy, clock)
            minima.append(minimum := block.minimise(prices, domain, goal))
            work += minimum.work
            if minimum.bound == math.inf:
                return Trial(prices, math.inf, minima, work)
            bound += minimum.bound
            size += abs(minimum.bound)
        if len(minima) > 1 or len(prices) or self.constant:
            bound -= (len(minima) + 2) * UNIT * size
        cost, use = self.constant, np.zeros(len(prices))
        for minimum in minima:
            if minimum.point is None or minimum.use is None:
                return Trial(prices, bound, minima, work)
            cost += minimum.cost
            use += minimum.use
        excess = use - limits
        if len(self._ranges):
            free = self._ranges[prices[self._ranges] == 0]
            excess[free] = (use - np.clip(use, self.ties.lower, self.ties.upper))[free]
        return Trial(prices, bound, minima, work, cost, excess, cost + float(prices.dot(excess)))
