"""What the search asks of a diagram, and what it gets back."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.structure.budgets import Budgets
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.ledger import Ledger

LEAST_WIDTH = 4  # a zero with a piece on each side must fit, or branching could not end
NEGLIGIBLE = 0.2  # a share of the gap allowed


class Stopped(Exception):
    """The clock expired, or a diagram outgrew its memory."""


class Query(NamedTuple):
    """The least of the objective plus each budget's price times its excess."""

    prices: Floats
    counted: tuple[int, ...] = ()  # the budgets that are kept exactly, as a state
    slack: float = math.inf  # paths this far above the shortest priced one may be dropped
    decisions: tuple[Any, ...] = ()  # the branches taken, in the diagram's own terms

    def radices(self, budgets: Budgets) -> Ints:
        return np.array([budgets.limit[b] + 1 for b in self.counted] or [1], np.int64)

    def steps(self, budgets: Budgets) -> Ints:
        """What a nonzero of each entry adds to the count state, or -1 if it breaks a limit."""
        steps = np.zeros(len(budgets.owner), np.int64)
        stride = 1
        for b, radix in zip(self.counted, self.radices(budgets)):
            weight = budgets.weight[budgets.owner == b]
            steps[budgets.owner == b] = np.where(weight < radix, stride * weight, -1)
            stride *= radix
        return steps

    def refund(self, budgets: Budgets) -> float:
        return float(self.prices @ budgets.limit)

    def refunds(self, budgets: Budgets, states: int) -> Floats:
        """What to take off a priced cost in each count state, to get a bound."""
        used = np.tile(budgets.limit, (states, 1))
        rest = np.arange(states)
        for b, radix in zip(self.counted, self.radices(budgets)):
            rest, used[:, b] = np.divmod(rest, radix)
        return used @ self.prices


class Path(NamedTuple):
    """`bound` has paid `rounding`. If merging has cost it `loss`, `branches` can get that back."""

    bound: float
    rounding: float = 0.0
    point: Floats | None = None
    loss: float = 0.0
    branches: tuple[Any, ...] = ()


class Diagram(Protocol):
    def starts(self) -> list[Floats]:
        """Points that cost next to nothing to make."""

    def shortest(self, query: Query, ledger: Ledger) -> Path:
        """May raise `Stopped`. Points above the ledger's best may be left out of the search."""

    def sharpen(self, query: Query, point: Floats, allowed: float) -> bool:
        """Refine the costs if they are too low at a point by more than `allowed`."""

    def restrict(self, domain: Domain, decision: Any) -> None:
        """Narrow a domain of the problem's variables by one of a path's branches."""

    def fork(self) -> "Diagram":
        """A diagram for another thread, which shares only what neither writes."""
