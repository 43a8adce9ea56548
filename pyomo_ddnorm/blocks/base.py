"""What a block must tell. It is some variables, with their own costs and rows.

The rows that no block owns are *ties*. A block's *use* is its share of each tie's body. Under
prices on the ties, the least of cost + prices @ use in every block adds up to a bound.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock

CORE_SIZES = 16, 32, 64, 128  # how many choices the cores leave open
Kind = TypeVar("Kind", bound="Block")


class Stopped(Exception):
    """The clock expired, or a diagram outgrew its memory."""


class Goal(NamedTuple):
    """What a block's work is for. Values are priced: cost + prices @ use."""

    ceiling: float  # points that are worth more are of no interest, and the bound may stop there
    accuracy: float  # an error that is too small to be worth more work
    clock: Clock
    best: float = math.inf  # the cost that a point must beat, if the block is the whole problem


class Minimum(NamedTuple):
    """No point of the domain is worth less than `bound`, which has paid for its rounding.

    Only the block's own methods read `point`, and by default take it to be over its columns. It
    is None if there is none under the ceiling.
    """

    bound: float
    point: Floats | None = None
    cost: float = math.inf  # of the point, as the block's approximation has it
    use: Floats | None = None
    work: float = 0.0  # in nominal seconds
    detail: Any = None  # for the block itself


class Mixture(NamedTuple):
    """Minima at several prices, and weights with which their uses meet the ties on average."""

    weights: Floats
    minima: Sequence[Minimum]
    top: Minimum = Minimum(-math.inf)  # the one at the best prices

    @property
    def mean(self) -> Floats:
        """Entries that are equal in each point stay equal, and those that all agree on exact."""
        first, *others = (np.asarray(minimum.point) for minimum in self.minima)
        return first + sum(w * (point - first) for w, point in zip(self.weights[1:], others))

    @property
    def heaviest(self) -> Minimum:
        return self.minima[int(self.weights.argmax())]


class Split(NamedTuple):
    """Two domains that cover one, the more promising last. `loss` is what may be gained by it."""

    loss: float
    halves: Sequence[Any]


@dataclass(frozen=True, eq=False)
class Part:
    """A block's share of a problem, over its `columns` and with no constant.

    Rows keep their numbers, and only the block's own keep their limits. Tie i is row ties[i]. If
    no other block has a share in it, sole_limits[i] is its upper limit, and otherwise infinite.
    """

    columns: Ints
    problem: Problem
    ties: Ints
    sole_limits: Floats
    limits: tuple[Floats, Floats] = (np.zeros(0), np.zeros(0))  # of the ties, lower and upper
    is_alone: bool = False  # there is no other block

    @cached_property
    def _by_column(self) -> Any:
        return self.problem.rows[self.ties].T.tocsr()

    def slopes(self, prices: Floats) -> tuple[Floats, Floats]:
        """Each column's linear cost under the prices, and the most by which that was rounded."""
        linear, cells = self.problem.linear, self._by_column
        added = abs(cells) @ np.abs(prices)
        error = (np.diff(cells.indptr) + 2) * UNIT * (added + np.abs(linear)) * (added > 0)
        return linear + cells @ prices, error

    def weights(self, prices: Floats) -> Floats:
        """Each entry's weight under the prices. It is 0 in the block's own rows."""
        by_owner = np.zeros(len(self.problem.row_upper) + 1)
        by_owner[self.ties] = prices
        by_owner[-1] = 1.0  # OBJECTIVE
        return self.problem.entries.weight * by_owner[self.problem.entries.owner]

    def minimum(self, bound: float, point: Floats, work: float) -> Minimum:
        """With the cost and the use that the problem itself gives the point."""
        use = self.problem.activities(point)[self.ties] if len(self.ties) else np.zeros(0)
        return Minimum(bound, point, self.problem.objective(point), use, work)


class Block(ABC):
    """A domain is the block's own kind of object, and is never changed once it has been returned.

    Prices have the signs that the ties allow, so a tie with terms never has a negative one.
    """

    least = -math.inf  # a bound on its cost that is known without any work

    def __init__(self, part: Part, width: int) -> None:
        self.part = part
        self.width = width  # the most nodes that a layer of a diagram should have
        self.diagrams = DiagramWork()

    @abstractmethod
    def root(self) -> Any:
        """The domain of all its points."""

    @abstractmethod
    def minimise(self, prices: Floats, domain: Any, goal: Goal) -> Minimum:
        """May raise `Stopped`."""

    @abstractmethod
    def split(self, prices: Floats, domain: Any, mixture: Mixture, goal: Goal) -> Split | None:
        """Part the mixture's points, or undo a merge. None if neither would raise the bound."""

    @abstractmethod
    def box(self, domain: Any) -> Domain:
        """A domain in terms of the block's columns."""

    def starts(self) -> list[Floats]:
        """Points that cost next to nothing to make."""
        return []

    def round(self, prices: Floats, domain: Any, mixture: Mixture, goal: Goal) -> Floats | None:
        """A point that is much like the mixture, or None if it would not be worth judging."""
        return mixture.mean

    def cores(self, prices: Floats, domain: Any) -> Iterator["Block"]:
        """Ever larger parts of it that the prices leave undecided, with the rest held fixed."""
        return iter(())

    def first_aim(self, minimum: Minimum, goal: Goal) -> float:
        """How far above its bound to look first, if a small gap narrows it greatly, or else 0."""
        return 0.0

    def narrow(self, prices: Floats, domain: Any, minimum: Minimum, goal: Goal) -> Any:
        """The domain, less some points that are worth more than the ceiling."""
        return domain

    def sharpen(self, prices: Floats, domain: Any, mixture: Mixture, goal: Goal) -> Any | None:
        """The same points under a closer approximation, or None if that would gain too little."""
        return None

    def fork(self: Kind) -> Kind:
        """A block for another thread, which shares only what neither writes."""
        twin = copy.copy(self)
        twin.diagrams = DiagramWork()
        return twin


class Claim(NamedTuple):
    """What a block has found of itself within a problem. Rows with no limits are not for it.

    Its `rows` hold none but its `columns`, and no part of the objective ties those to others.
    """

    name: str  # for the log, such as "a chain of 300 variables"
    columns: Ints
    rows: Ints
    make: Callable[[Part, int], Block]  # given its part and the width
    links: int = 0  # costs and rows between variables, which it holds exactly
    left_out: int = 0  # those that it relaxes, and that no price can restore
