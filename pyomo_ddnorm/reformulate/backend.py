"""What is asked of another solver, and what it answers. Values are in the problem's own units."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.rows import Rows
from pyomo_ddnorm.search.clock import Clock


class BackendError(Exception):
    """The solver would not take a problem, or an option. The message is its own reason."""


class Standing(NamedTuple):
    """Of a solve that is under way. `work` is in the solver's own unit, if it has one."""

    nodes: int
    bound: float
    value: float
    work: float = 0.0


class Listener:
    """Follows a solve, if the solver has callbacks. This one does nothing."""

    wants_cuts = False  # whether `cuts` is worth calling
    cuts_off_points = False  # whether they may remove points of the problem that is being solved

    def found(self, point: Floats, value: float) -> None:
        """Hears of each better point."""

    def better_point(self) -> Floats | None:
        """One that has been found elsewhere since the last call, for the first few columns."""
        return None

    def has_enough(self, standing: Standing) -> bool:
        return False

    def is_cut_due(self) -> bool:
        return False

    def cuts(self, relaxed: Floats) -> Rows | None:
        """Rows that a relaxation's point breaks, and that may be kept for the whole tree."""
        return None


@dataclass(frozen=True)
class Request:
    clock: Clock
    rel_gap: float
    abs_gap: float
    unit: float = 1.0  # the solver minimises the objective divided by this
    threads: int = 1
    node_limit: float = math.inf
    start: Floats | None = None  # for the first few columns
    cutoff: float = math.inf  # points that are worth more are of no interest
    listener: Listener = field(default_factory=Listener)


class Ending(Enum):
    FINISHED = auto()
    STOPPED = auto()  # at a limit, or by the listener
    NO_OPTIMUM = auto()  # unbounded, or perhaps infeasible
    FAILED = auto()


class Answer(NamedTuple):
    """The bound is the solver's own claim. It is infinite for an infeasible problem."""

    ending: Ending
    status: str  # in the solver's words
    bound: float = -math.inf
    point: Floats | None = None
    nodes: int = 0


class Backend(Protocol):
    has_sos: bool
    takes_cuts: bool  # from the listener
    takes_threads: bool
    takes_concave_squares: bool
    is_global: bool  # whether its bound holds for a problem that is not convex

    def solve(self, problem: Problem, request: Request) -> Answer:
        """The problem has no terms and no losses. May raise a `BackendError`."""


def with_integers_fixed(problem: Problem, point: Floats) -> Problem:
    """Solving this mends a point that has leaked past a binary which is not quite 0."""
    whole = np.round(point)
    return replace(
        problem,
        lower=np.where(problem.integer, whole, problem.lower),
        upper=np.where(problem.integer, whole, problem.upper),
        integer=np.zeros(problem.size, bool),
    )
