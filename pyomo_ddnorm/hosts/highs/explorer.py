"""A worker of the tree: it takes open nodes and searches below them, depth first."""

import math
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.branching import Origin
from pyomo_ddnorm.hosts.highs.heuristics import Heuristics
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.milp.handover import Root
from pyomo_ddnorm.hosts.highs.nodes import NodeSolver
from pyomo_ddnorm.hosts.highs.row_cutting import cut_root
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_WORK_PER_TASK = 1_000_000  # LP solves, times a measure of the LP's size
_PLUNGE = 0.5  # a child waits for a later task if it has closed more of the gap than this
_UNSOLVED = "The LP of some node was beyond HiGHS's accuracy, so that node kept a weaker bound."


class State(NamedTuple):
    domain: Domain
    cuts: tuple[Cut, ...] = ()
    origin: Origin | None = None


class Explorer:
    """The `Host` of `search.tasks`. A copy starts with the pseudo-costs and the shared cuts."""

    compiled = False

    def __init__(
        self, problem: Problem, model: Separable, settings: Settings, root: Domain
    ) -> None:
        self._space = Workspace(problem, model, settings, root)
        self._solver, self._swapped = NodeSolver(self._space), math.inf

    def __getstate__(self) -> tuple[Any, ...]:
        space = self._space
        settings = replace(
            space.settings, executor=None, cut_callback=None, incumbent_callback=None
        )
        arguments = space.problem, space.model, settings, space.root.copy()
        history = deepcopy(self._solver.brancher.history)
        rows = space.relaxation.lifted if self._solver.cutter.uses_rows else None
        return arguments, space.relaxation.pool.shared(), history, self._solver.visited, rows

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        arguments, cuts, history, visited, lifted = state
        Explorer.__init__(self, *arguments)
        if lifted is not None:
            self._space.rebuild(self._space.relaxation.value, lifted, [])
            self._solver.cutter.uses_rows = True
        self._space.relaxation.pool.add(cuts, local=False)
        self._solver.brancher.history, self._solver.visited = deepcopy(history), visited

    def fork(self) -> "Explorer":
        twin = Explorer.__new__(Explorer)
        twin.__setstate__(self.__getstate__())
        return twin

    @property
    def root(self) -> Domain:
        """What is left of the root's domain."""
        return self._space.root

    def root_for_milp(self, outside: float) -> Root:
        """What has been left out of the root so far is worth `outside` or more."""
        space, size = self._space, self._space.problem.size
        space.relaxation.pool.enter(())
        space.relaxation.solve(space.root, space.clock)
        guides = space.relaxation.point[:size].copy(), self._solver.heuristics.sparse[:size]
        outside, cuts = min(outside, space.incumbent.dropped), space.relaxation.pool.shared()
        domain, cuts = space.model.domain_of(space.root), [] if len(space.model.copied) else cuts
        return Root(domain, outside, cuts, guides, self._solver.floor, self._solver.visited[1])

    def improve_root(self, ledger: Ledger, root: Root) -> Root:
        """Swap around the ledger's best point, and strengthen the root if that is much better."""
        space, solver = self._space, self._solver
        space.clock = space.incumbent.clock = ledger.clock
        space.incumbent.adopt(ledger.best, ledger.point)
        if space.incumbent.best < self._swapped and (self.is_small or root.best > ledger.best):
            with space.without_row_cuts():
                solver.heuristics.swap()
            self._swapped = space.incumbent.best
        if root.is_stale(space.incumbent.best):
            solver.strengthen_again()
            ledger.prove(min(solver.floor, space.incumbent.dropped))
            root = root if ledger.done else self.root_for_milp(root.outside)
        self._report(ledger)
        return root

    @property
    def heuristics(self) -> Heuristics:
        return self._solver.heuristics

    @property
    def is_small(self) -> bool:
        """Whether its LP is small enough for the dense simplex method."""
        return self._space.relaxation.is_small

    @property
    def cells_to_cut(self) -> int:
        """The nonzeros of the linear rows that get a diagram."""
        settings = self._space.settings
        wanted = settings.diagram != "off" and settings.method != "paper"
        rows = self._solver.cutter.rows
        return int(rows.problem.rows[rows.indices].nnz) if wanted and len(rows.indices) else 0

    def cut_rows(self, ledger: Ledger) -> bool:
        """Cut the root with the rows' diagrams. True if the LP has changed for good."""
        solver = self._solver
        solver.floor = max(solver.floor, cut_root(ledger, self._space, solver.cutter))
        self._report(ledger)
        ledger.nodes = max(ledger.nodes, int(ledger.closed))
        return solver.cutter.uses_rows

    def _report(self, ledger: Ledger) -> None:
        solver = self._solver
        ledger.cuts.update(solver.cutter.counts)
        solver.cutter.counts.clear()
        ledger.diagrams.take(solver.cutter.work)
        while self._space.incumbent.found:
            ledger.offer(self._space.incumbent.found.pop(0))

    def domain(self, node: Node) -> Domain:
        return self._space.model.domain_of(node.state.domain)

    def explore(self, task: Task, clock: Clock) -> Report:
        space, solver, incumbent = self._space, self._solver, self._space.incumbent
        space.clock = incumbent.clock = clock
        incumbent.adopt(task.best, task.point)
        report, stack = Report(), sorted(task.nodes, key=lambda node: -node.bound)
        space.rescale(stack[0].bound)
        solver.revisit_root()
        horizon = max(stack[0].bound, solver.floor)
        last = space.relaxation.solves + 1 + _WORK_PER_TASK // space.relaxation.solve_cost
        while stack and report.nodes < task.node_budget and space.relaxation.solves < last:
            if clock.expired or space.unbounded:
                break
            node = stack.pop()
            if node.bound < solver.floor:
                node = node._replace(bound=solver.floor)
            if node.bound >= incumbent.cutoff:
                report.closed = min(report.closed, node.bound)
            elif node.bound > horizon + _PLUNGE * (incumbent.cutoff - horizon):
                report.open.append(node)
            else:
                stack += self._process(node, report)
        report.open += stack
        report.closed, report.unbounded = min(report.closed, incumbent.dropped), space.unbounded
        report.points, incumbent.found = incumbent.found, []
        report.cuts, solver.cutter.counts = solver.cutter.counts, Counter()
        report.rounds, solver.rounds = solver.rounds, []
        report.diagram_gain, solver.diagram_gain = solver.diagram_gain, None
        report.diagrams.take(solver.cutter.work)
        return report

    def _process(self, node: Node, report: Report) -> list[Node]:
        """What is left open of a node."""
        space, state = self._space, node.state
        space.relaxation.pool.purge()
        space.relaxation.pool.enter(state.cuts)
        if node.depth:
            space.incumbent.spend_tolerance()
        domain = space.inside_root(state.domain)
        bound, children = self._solver.solve(domain, node.bound, state.origin, node.depth == 0)
        closed = bound >= space.incumbent.cutoff
        unfinished = (
            space.clock.expired or space.unbounded or (self._solver.paused and not node.depth)
        )
        if unfinished and not children and not closed:
            return [node._replace(bound=bound)]
        report.nodes += 1
        if not children:
            report.closed = min(report.closed, bound)
            report.notes += [] if closed else [_UNSOLVED]
        cuts = space.relaxation.pool.inherited()
        return [
            Node(child.bound, node.depth + 1, State(child.domain, cuts, child.origin))
            for child in children
        ]
