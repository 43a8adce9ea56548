"""What the block asks of a diagram, and what it gets back."""

import math
from typing import NamedTuple, Protocol

from pyomo_ddnorm.blocks.base import Goal
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.structure.sites import Costs
from pyomo_ddnorm.problem.domain import Domain

ROUNDING_SHARE = 0.25  # of the accuracy: beyond it, a pass is repeated about its own point


class Counts(NamedTuple):
    """The ties that are kept exactly, by a state that has a digit for each."""

    ties: Ints
    radices: Ints
    steps: Ints  # what a nonzero of each entry adds to the state, or -1 if it breaks a limit
    idle: Floats  # in each state, the price of what is left of the limits


class Query(NamedTuple):
    """The least of the costs, the terms at these weights, and the idle part of the counts."""

    costs: Costs
    weights: Floats
    counts: Counts
    domain: Domain
    width: int
    slack: float = math.inf  # paths this far above the shortest with no counts may be dropped


class Path(NamedTuple):
    """`bound` has paid `rounding`. If merging has cost it `loss`, `branches` can get that back."""

    bound: float
    rounding: float = 0.0
    point: Floats | None = None
    value: float = math.inf  # of the point, as the diagram has it
    loss: float = 0.0
    branches: tuple[Domain, ...] = ()
    may_round_less: bool = False  # if a higher accuracy is asked for


class Diagram(Protocol):
    is_held: Bools  # the columns whose domains it keeps

    def ranges(self, domain: Domain) -> tuple[Floats, Floats]:
        """Of its vertices and links."""

    def starts(self, limit: float) -> list[Floats]:
        """Points that cost next to nothing to make, given the least limit on a count."""

    def shortest(self, query: Query, goal: Goal, work: DiagramWork) -> Path:
        """May raise `Stopped`."""

    def sharpen(self, weights: Floats, point: Floats, allowed: float) -> bool:
        """Refine the costs if they are too low at a point by more than `allowed`."""

    def fork(self) -> "Diagram":
        """A diagram for another thread, which shares only what neither writes."""
