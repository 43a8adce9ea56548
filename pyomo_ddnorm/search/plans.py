"""What a method says of a problem: how it would solve it, or why it cannot."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger


class UnsupportedModelError(ValueError):
    """No host, or not the one that was asked for, can take the model."""


class Solver(Protocol):
    """What a plan may call on for the helper problems that it makes."""

    memory: dict[str, Any]  # work that later solves of the same model may reuse

    def search(self, ledger: Ledger, start: Floats | None) -> None:
        """Presolve the ledger's problem, and solve it by whichever methods suit it."""

    def host(self, ledger: Ledger, start: Floats | None) -> None:
        """Give the ledger's problem to a host as it stands."""

    def alone(self, ledger: Ledger, start: Floats | None) -> None:
        """As `host`, but that no other host takes over, and no search for points runs beside it."""

    def aside(self, ledger: Ledger, start: Floats | None) -> None:
        """As `alone`, for the sake of a point. The results do not name its host."""


class HandOver(NamedTuple):
    """The next method should go on from the same ledger. A note gives the reason, if any."""

    reason: str = ""


class Plan(NamedTuple):
    """`run(ledger, start, solver)` holds what planning found, and solves that problem alone.

    The start has been offered to the ledger. `reason` says why the method suits the problem, for
    the log. With None the method can take the problem, but another should if it can.
    A general host that `calls_for_points` says itself when the search for points is to lead.
    A plan with a problem `underneath` holds only if one of the method's fast hosts wants that.
    """

    run: Callable[[Ledger, Floats | None, Solver], HandOver | None]
    reason: str | None
    calls_for_points: bool = False
    underneath: Problem | None = None


class Refusal(NamedTuple):
    """`cause` names the user's own components, and follows "cannot take this model:"."""

    cause: str
