"""The best point and the proved bound of one solve. The status follows from these alone."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm import mechanisms
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted
from pyomo_ddnorm.search.refutation import RefutedBoundWarning, refutes
from pyomo_ddnorm.search.result import Observer, Progress, Result, Status, TreeRecord
from pyomo_ddnorm.search.settings import Settings

_HISTORY_LENGTH = 2000


class Points:
    """The search for points, as a host sees it. This one looks for none."""

    def lead(self, cells: int = 0) -> None:
        """Run before the root, if that will be costly. The host adds `cells` to the linear rows."""

    def start_from(self, x: Floats) -> None:
        """Descend at once from a relaxation's point."""

    def search_near(self, x: Floats) -> None:
        """Free at once the choices on which a relaxation's point and the best point differ."""

    def take_share(self, work: float, guide: Floats | None, bound: float) -> None:
        """Run for a share of the work that the host has done."""

    def test_bound(self) -> None:
        """Try a few scattered starts, which may refute the bound of another solver."""

    def finish_first_run(self) -> None:
        """For a search that ends at its limit on nodes."""


NO_POINTS = Points()


class Ledger:
    """Every host reports here. A point counts only once the problem itself has accepted it."""

    def __init__(
        self, problem: Problem, settings: Settings, clock: Clock, observer: Observer
    ) -> None:
        self.problem, self.settings, self.clock, self.observer = problem, settings, clock, observer
        self.point: Floats | None = None
        self.points = NO_POINTS
        self.relayed = ""  # the source of a point that a helper problem is passing on
        self.best, self.bound, self.root_bound = math.inf, -math.inf, -math.inf
        self.nodes = self.open_nodes = 0
        self.unbounded = False  # set only with a proof, a feasible point included
        self.cuts: Counter[str] = Counter()
        self.diagrams = DiagramWork(cuts=[] if settings.record_tree else None)
        self.notes: list[str] = []
        self.history: list[Progress] = []
        self.tree: list[TreeRecord] | None = [] if settings.record_tree else None

    def offer(self, point: Floats, source: str = "") -> bool:
        """Keep a point if it is feasible and the best so far. With no source, it is the host's."""
        snapped = self.problem.snap(point)
        value = self.problem.objective(snapped)
        clean = accepted(self.problem, snapped, self.clock) if value < self.best else None
        if clean is None:
            return False
        point = clean
        value = value if np.array_equal(point, snapped) else self.problem.objective(point)
        if not -math.inf < value < self.best:
            return False
        self.point, self.best = point, value
        self._announce(source or self.relayed)
        callback = self.settings.incumbent_callback
        if callback is not None and callback(point.copy(), value, min(self.bound, value)):
            self.clock.interrupted = True
        return True

    def prove(self, bound: float, open_nodes: int = 0) -> None:
        """Record that no feasible point is worth less than `bound`."""
        self.bound, self.open_nodes = max(self.bound, float(bound)), open_nodes
        self._announce(None)

    def worked(self, work: float, guide: Floats | None = None, bound: float = -math.inf) -> None:
        """Record a host's work in nominal seconds, of which the search for points gets a share.

        `guide` is a relaxation's point, and `bound` one that the host has yet to report.
        """
        self.clock.work += work
        if self.sharer is self.points:
            self.points.take_share(work, guide, bound)
        else:
            self.sharer.take_share(work, None, -math.inf)

    @property
    def sharer(self) -> Points:
        """The search that gets a share of the work on this ledger."""
        return self.points

    def attempt(
        self, name: str, step: Callable[..., mechanisms.Outcome], *arguments: Any
    ) -> mechanisms.Outcome | None:
        """Run a mechanism that succeeds by narrowing the gap. None if it is switched off."""
        best, bound = self.best, self.bound
        return mechanisms.attempt(
            name, step, *arguments, succeeded=lambda _: self.best < best or self.bound > bound
        )

    def cut_root(self, before: float, after: float) -> None:
        """Record the root's bound before and after the work of diagrams, if it was the first."""
        if self.diagrams.bound_after == -math.inf:
            self.diagrams.bound_before = float(min(before, self.best))
        self.diagrams.bound_after = float(max(self.diagrams.bound_after, min(after, self.best)))

    def retract(self, bound: float) -> None:
        """Fall back to a weaker bound, because the proof of the present one has been refuted."""
        self.bound, self.root_bound = min(self.bound, bound), min(self.root_bound, bound)
        self.history = [state._replace(bound=min(state.bound, bound)) for state in self.history]

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    @property
    def closed(self) -> bool:
        """Whether the bounds have met."""
        return self.bound >= self.best - self.settings.tolerance(self.best)

    @property
    def done(self) -> bool:
        """Whether the search must stop."""
        limited = self.clock.expired or self.nodes >= self.settings.node_limit
        return self.closed or self.unbounded or limited

    def audit(self) -> None:
        """Withdraw the proof if the best point refutes it. That is a fault of the solver."""
        if self.point is None or self.unbounded:
            return
        if refutes(self.problem, self.point, self.bound):
            message = (
                f"A feasible point lies {self.bound - self.best:.3g} below the bound that the "
                "search had reached, so that bound is withdrawn. Please report this model."
            )
            self.retract(-math.inf)
            self.note(message)
            warnings.warn(message, RefutedBoundWarning, stacklevel=2)

    def result(self, host: str, reason: str) -> Result:
        self.audit()
        bound = -math.inf if self.unbounded else min(self.bound, self.best)
        self.history.append(Progress(self.clock.elapsed, self.nodes, 0, bound, self.best))
        return Result(
            self._status(),
            bound,
            self.best,
            self.point,
            host,
            reason,
            self.nodes,
            self.clock.elapsed,
            self.clock.compiling,
            min(self.root_bound, bound),
            self.cuts,
            self.notes,
            self.history,
            self.tree,
            self.diagrams,
        )

    def _status(self) -> Status:
        if self.unbounded:
            return Status.UNBOUNDED
        if self.closed:
            return Status.INFEASIBLE if self.point is None else Status.OPTIMAL
        if self.clock.interrupted:
            return Status.INTERRUPTED
        if self.nodes >= self.settings.node_limit:
            return Status.NODE_LIMIT
        return Status.TIME_LIMIT if self.clock.expired else Status.STALLED

    def _announce(self, source: str | None) -> None:
        bound = min(self.bound, self.best)
        state = Progress(self.clock.elapsed, self.nodes, self.open_nodes, bound, self.best)
        if not self.history or (bound, self.best) != self.history[-1][3:]:
            if len(self.history) >= _HISTORY_LENGTH:
                del self.history[1::2]
            self.history.append(state)
        self.observer.progress(state, source)
