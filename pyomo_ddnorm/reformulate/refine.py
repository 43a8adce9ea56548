"""Solve an approximation from below, take its bound and its points, sharpen it, and repeat."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger

_MOST_ROUNDS = 100


class Estimate(NamedTuple):
    """What one solve found: a true bound, and points of the true problem that may be infeasible.

    A solve that has reported its bound as it went, as a `Round` does, leaves the bound out.
    """

    points: Sequence[Floats] = ()
    bound: float = -math.inf


class Approximation(ABC):
    """An easier problem that is nowhere above the ledger's, on all or a part of its domain."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger

    @abstractmethod
    def below(self) -> Estimate:
        """Solve it as it stands."""

    @abstractmethod
    def sharpen(self, points: Sequence[Floats]) -> bool:
        """Raise it at the last solve's points, if any. False if another solve would not help."""

    def offer(self, point: Floats) -> None:
        """Have a point judged. Override this to complete or improve the point first."""
        self.ledger.offer(point)


def refine(approximation: Approximation, outside: float = math.inf) -> float:
    """Go on until the ledger is done, this part cannot beat the best point, or nothing helps.

    No point outside the approximation's part is worth less than `outside`. Returns the best bound
    that the estimates gave for the part.
    """
    ledger = approximation.ledger
    bound = -math.inf
    for _ in range(_MOST_ROUNDS):
        estimate = approximation.below()
        for point in estimate.points:
            approximation.offer(point)
        bound = max(bound, estimate.bound)
        ledger.prove(min(estimate.bound, outside))
        if ledger.done or bound >= ledger.settings.cutoff(ledger.best):
            break
        if not approximation.sharpen(estimate.points):
            break
    return bound
