"""The ledger of a helper problem, whose work, points and bounds count for the true one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import NO_POINTS, Ledger, Points
from pyomo_ddnorm.search.result import Observer

Run = Callable[[Ledger, Floats | None], None]  # a search, given a ledger and a start
Tell = Callable[[str], None]  # takes a phrase for the log's line on presolve
QUICK = 50  # nodes, for a round that is only meant to find a point and a first bound
INNER_GAP = 0.05  # the share of the gap allowed to which a node's helper problem is solved


class Round(Ledger):
    """As it stands, its points are points of the true problem and its bound says nothing there."""

    def __init__(
        self, true: Ledger, problem: Problem, node_limit: float = math.inf, **changes: Any
    ) -> None:
        node_limit = min(node_limit, true.settings.node_limit - true.nodes)
        changes |= {"node_limit": node_limit, "incumbent_callback": None}
        super().__init__(
            problem, dataclasses.replace(true.settings, **changes), true.clock, Observer()
        )
        self.true, self._nodes_before, self._bound_before = true, true.nodes, true.bound
        self.cuts, self.diagrams = true.cuts, true.diagrams

    def pass_on(self, point: Floats) -> None:
        """Tell the true ledger of a better point."""
        self.true.offer(point)

    def true_bound(self, bound: float) -> float:
        """What a bound on this problem proves of the true one."""
        return -math.inf

    def run(self, search: Run, start: Floats | None) -> None:
        if start is not None:
            self.offer(start)
        search(self, start)
        self.audit()
        self.prove(self.bound, self.open_nodes)
        self.true.root_bound = max(self.true.root_bound, self._carried(self.root_bound))

    @property
    def proved(self) -> float:
        """The bound, which a point that uses the rows' tolerances may lie under."""
        return -math.inf if self.unbounded else min(self.bound, self.best)

    def offer(self, point: Floats, source: str = "") -> bool:
        if not super().offer(point, source) or self.point is None:
            return False
        self.true.nodes = self._nodes_before + self.nodes
        self.true.relayed = source or self.relayed
        self.pass_on(self.point)
        self.true.relayed = ""
        return True

    @property
    def sharer(self) -> Points:
        return self.true.sharer if self.points is NO_POINTS else self.points

    def prove(self, bound: float, open_nodes: int = 0) -> None:
        super().prove(bound, open_nodes)
        self.true.nodes = self._nodes_before + self.nodes
        self.true.prove(self._carried(self.bound), open_nodes)

    def cut_root(self, before: float, after: float) -> None:
        self.true.cut_root(self._carried(before), self._carried(after))

    def retract(self, bound: float) -> None:
        super().retract(bound)
        self.true.retract(max(self._bound_before, self._carried(self.bound)))

    def _carried(self, bound: float) -> float:
        return -math.inf if self.unbounded else self.true_bound(min(bound, self.best))

    def pass_notes(self) -> None:
        for note in self.notes:
            self.true.note(note)


class Aside(Round):
    """Its points are not points of the true problem as they stand, so the caller completes them."""

    def pass_on(self, point: Floats) -> None:
        """The point waits for the caller."""


def run_inside(inner: Round, host: Run, start: Floats | None) -> None:
    """Solve a node's helper problem, whose nodes count only if they reach the limit."""
    nodes = inner.true.nodes
    inner.run(host, start)
    if inner.closed or not inner.true.done:
        inner.true.nodes = nodes
