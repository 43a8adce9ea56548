"""The search over a diagram: price a budget, keep counts as states, and branch where it merged."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.hosts.chain.pricing import best_price
from pyomo_ddnorm.hosts.chain.queries import NEGLIGIBLE, Diagram, Path, Query, Stopped
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.budgets import Budgets
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.refine import Approximation, Estimate, refine
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed, tree_for
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report

OUT_OF_MEMORY = "The diagram outgrew its memory. A smaller width needs less."


class Paths(Approximation):
    """The shortest path for one query, as the lines under the terms come nearer to them."""

    def __init__(self, ledger: Ledger, diagram: Diagram, query: Query) -> None:
        super().__init__(ledger)
        self.diagram = diagram
        self.query = query
        self.last = Path(-math.inf)
        self.rejected: Floats | None = None  # the last point that broke a row

    def below(self) -> Estimate:
        self.last = self.diagram.shortest(self.query, self.ledger)
        return Estimate([] if self.last.point is None else [self.last.point], self.last.bound)

    def sharpen(self, points: Sequence[Floats]) -> bool:
        path = self.last
        allowed = NEGLIGIBLE * max(self.ledger.settings.tolerance(path.bound), path.loss)
        allowed = max(allowed, path.rounding)
        return any(self.diagram.sharpen(self.query, point, allowed) for point in points)

    def offer(self, point: Floats) -> None:
        """The ledger would try to repair a point that breaks a row which was left out."""
        point = self.ledger.problem.snap(point)
        if self.ledger.problem.is_feasible(point):
            self.ledger.offer(point)
        else:
            self.rejected = point


class _Decisions(NamedTuple):
    """A node: the branches taken. The root comes with its path, but for the point."""

    taken: tuple[Any, ...]
    path: Path | None = None


def search(
    ledger: Ledger, diagram: Diagram, budgets: Budgets, counted: tuple[int, ...], may_branch: bool
) -> Floats | None:
    """Returns the root's last point that broke a row, if any.

    The budgets that are not `counted` are only priced, or left out. The root works on the ledger
    itself, which so hears of each pass.
    """
    paths = Paths(ledger, diagram, Query(np.zeros(len(budgets.limit))))
    path = None
    dropped = math.inf
    try:
        path, dropped = _solve_root(paths, budgets, counted)
    except Stopped:
        if not ledger.done:
            ledger.note(OUT_OF_MEMORY)
            path = Path(-math.inf)
    if path is not None and not may_branch:
        path = path._replace(branches=())
    root = Node(ledger.bound, 0, _Decisions((), path))
    processor = PathProcessor(ledger, diagram, paths.query)
    tree_for(ledger, processor).search(Report([root], dropped, nodes=int(ledger.closed)))
    return paths.rejected


def _solve_root(paths: Paths, budgets: Budgets, counted: tuple[int, ...]) -> tuple[Path, float]:
    """Its path, and the least that the query's slack drops. May raise `Stopped`."""
    ledger = paths.ledger
    starts = paths.diagram.starts()
    for point in sorted(starts, key=ledger.problem.objective):
        best = ledger.best
        paths.offer(point)
        if ledger.best < best:
            break
    dropped = math.inf
    priced = None
    if len(budgets.limit) == 1 and not ledger.done:
        price = partial(best_price, ledger, paths.diagram, budgets, starts, paths.offer)
        priced = ledger.attempt("bounds/chain_price", price)
    if priced is not None:
        paths.query, bound = priced
        if not counted:
            return Path(bound), dropped
        slack = 1.01 * (ledger.best - bound)
        if math.isfinite(slack):
            paths.query = paths.query._replace(slack=slack)
            dropped = bound + slack
    paths.query = paths.query._replace(counted=counted)
    if ledger.done:
        return Path(-math.inf), math.inf
    bound = refine(paths, outside=dropped)
    return paths.last._replace(bound=bound, point=None), dropped


class PathProcessor(NodeProcessor):
    """A node restricts the variables at which the diagram merged its states."""

    compiled = True
    work_per_task = 2e4  # variables, times the passes over them

    def __init__(self, ledger: Ledger, diagram: Diagram, query: Query) -> None:
        given = ledger.settings
        self._problem = ledger.problem
        self._settings = Settings(rel_gap=given.rel_gap, abs_gap=given.abs_gap, width=given.width)
        self._diagram = diagram
        self._query = query
        self._work = DiagramWork()
        self._has_outgrown_memory = False

    def fork(self) -> "PathProcessor":
        twin = copy.copy(self)
        twin._diagram = self._diagram.fork()
        twin._work = DiagramWork()
        return twin

    def domain(self, node: Node) -> Domain:
        domain = Domain.box(self._problem.lower, self._problem.upper)
        for decision in node.state.taken:
            self._diagram.restrict(domain, decision)
        return domain

    def tally(self, report: Report) -> None:
        report.diagrams.take(self._work)
        if self._has_outgrown_memory:
            report.notes.append(OUT_OF_MEMORY)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        taken, path = node.state
        if path is not None:
            return Processed(path.bound, self._children(taken, path))
        ledger = Ledger(self._problem, self._settings, clock, Observer())
        ledger.point, ledger.best = cutoff.point, cutoff.best
        paths = Paths(ledger, self._diagram, self._query._replace(decisions=taken))
        children = []
        try:
            refine(paths)
            children = self._children(taken, paths.last)
        except Stopped:
            self._has_outgrown_memory |= not clock.expired
        work = ledger.diagrams.built * self._problem.size
        self._work.take(ledger.diagrams)
        points = [] if ledger.point is None or ledger.point is cutoff.point else [ledger.point]
        if clock.expired:
            return Processed(ledger.bound, points=points, finished=False)
        return Processed(ledger.bound, children, points, work=work)

    def _children(self, taken: tuple[Any, ...], path: Path) -> list[Child]:
        if not path.loss > NEGLIGIBLE * self._settings.tolerance(path.bound):
            return []
        return [Child(_Decisions((*taken, branch))) for branch in path.branches]
