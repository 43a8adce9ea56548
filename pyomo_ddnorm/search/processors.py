"""A search written one node at a time, and the loop that runs its nodes within a task.

A host subclasses `NodeProcessor`, and calls `search`. The tree then brings the limits, Ctrl-C,
threads, executors and the record of nodes.
"""

import copy
import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import TASK_WORK, Node, Report, Task
from pyomo_ddnorm.search.tree import Tree


class Cutoff(NamedTuple):
    """What a node has to beat. A bound of `value` or more closes it."""

    value: float
    best: float  # the objective at `point`, which is a little higher
    point: Floats | None


class Child(NamedTuple):
    """It has its parent's bound, unless its own is higher."""

    state: Any
    bound: float = -math.inf


class Processed(NamedTuple):
    """Every feasible point of the node is worth `dropped` or more, or else `bound` or more.

    If there are children, the points of the second kind all lie in them.
    """

    bound: float
    children: Sequence[Child] = ()  # the most promising comes last
    points: Sequence[Floats] = ()  # they need not be feasible
    dropped: float = math.inf  # the cutoff, if the domain was cut down against it
    work: float = 1.0  # in the units of `work_per_task`
    # False if the node needs another visit, as when the clock has expired. It then stays open, in
    # the state of its one child if it has one.
    finished: bool = True


class NodeProcessor(ABC):
    """Bounds and splits nodes. It can be pickled, and holds no callback when it is."""

    compiled = False  # most of its time goes to kernels that release the interpreter lock
    local = False  # it uses the ledger, so it stays in the ledger's thread and need not be pickled
    work_per_task = 1.0  # about a tenth of a second's worth
    # With None the least bound goes first. Otherwise a task dives, and leaves for later a node
    # whose bound has closed more than this share of the gap.
    plunge: float | None = None

    @abstractmethod
    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        """Work on a node whose bound is below the cutoff. Its state must stay unchanged."""

    @abstractmethod
    def domain(self, node: Node) -> Domain:
        """A node's domain in the problem's own variables."""

    def defers(self, node: Node, least: float, cutoff: Cutoff) -> bool:
        """Whether a task that began at the bound `least` should leave the node to a later one."""
        if self.plunge is None or least == -math.inf:
            return False
        return node.bound - least > self.plunge * (cutoff.value - least)

    def fork(self) -> "NodeProcessor":
        """A processor for another thread, which shares only what neither writes."""
        return copy.deepcopy(self)

    def prepare(self, task: Task, clock: Clock) -> None:  # noqa: B027, as most need nothing
        """Do what is due once in a task, before its first node."""

    def tally(self, report: Report) -> None:  # noqa: B027, as most have nothing to add
        """Move the cuts, diagrams and notes that were counted during a task into its report."""


class NodeLoop:
    """The `Explorer` that runs a processor."""

    def __init__(self, processor: NodeProcessor, problem: Problem, settings: Settings) -> None:
        self.processor = processor
        self.compiled = processor.compiled
        self._problem = problem
        self._gaps = Settings(rel_gap=settings.rel_gap, abs_gap=settings.abs_gap)

    def fork(self) -> "NodeLoop":
        return NodeLoop(self.processor.fork(), self._problem, self._gaps)

    def domain(self, node: Node) -> Domain:
        return self.processor.domain(node)

    def explore(self, task: Task, clock: Clock) -> Report:
        processor = self.processor
        processor.prepare(task, clock)
        report = Report()
        cutoff = Cutoff(self._gaps.cutoff(task.best), task.best, task.point)
        waiting = _Waiting(task.nodes, dives=processor.plunge is not None)
        least = min(node.bound for node in task.nodes)
        work = 0.0
        while waiting and report.nodes < task.node_budget and work < processor.work_per_task:
            if clock.expired:
                break
            node = waiting.pop()
            if node.bound >= cutoff.value:
                report.closed = min(report.closed, node.bound)
                continue
            if processor.defers(node, least, cutoff):
                report.open.append(node)
                continue
            processed = processor.process(node, cutoff, clock)
            work += processed.work
            for point in processed.points:
                cutoff = self._judge(point, cutoff, report)
            waiting.extend(_left_open(node, processed, cutoff.value, report))
        report.open += waiting.nodes()
        report.work = TASK_WORK * work / processor.work_per_task
        processor.tally(report)
        return report

    def _judge(self, point: Floats, cutoff: Cutoff, report: Report) -> Cutoff:
        """A point that is not quite feasible is reported too, as the ledger may mend it."""
        point = self._problem.snap(point)
        value = self._problem.objective(point)
        if not value < cutoff.best:
            return cutoff
        report.points.append(point)
        if not (math.isfinite(value) and self._problem.is_feasible(point)):
            return cutoff
        return Cutoff(self._gaps.cutoff(value), value, point)


def tree_for(ledger: Ledger, processor: NodeProcessor, node_bytes: int = 1) -> Tree:
    """For a search that pauses, or that starts from more than a root."""
    loop = NodeLoop(processor, ledger.problem, ledger.settings)
    return Tree(ledger, loop, node_bytes, local=processor.local)


def search(ledger: Ledger, processor: NodeProcessor, root: Any, node_bytes: int = 1) -> None:
    """Search from the root's state until the ledger says stop, or no node is left."""
    tree_for(ledger, processor, node_bytes).search(Report([Node(ledger.bound, 0, root)]))


def _left_open(node: Node, processed: Processed, cutoff: float, report: Report) -> list[Node]:
    """What remains of a node. The report gets its count, and the bound of what is discarded."""
    bound = max(node.bound, processed.bound)
    report.closed = min(report.closed, max(node.bound, processed.dropped))
    if not processed.finished and bound < cutoff:
        state = processed.children[0].state if processed.children else node.state
        return [Node(bound, node.depth, state)]
    report.nodes += 1
    if bound >= cutoff or not processed.children:
        report.closed = min(report.closed, bound)
        return []
    return [Node(max(bound, own), node.depth + 1, state) for state, own in processed.children]


class _Waiting:
    """A task's open nodes: the newest first in a dive, and otherwise the least bound first."""

    def __init__(self, nodes: list[Node], dives: bool) -> None:
        self._dives = dives
        self._heap: list[tuple[float, int, Node]] = []
        self._order = itertools.count()
        self.extend(sorted(nodes, key=lambda node: -node.bound))

    def __bool__(self) -> bool:
        return bool(self._heap)

    def extend(self, nodes: list[Node]) -> None:
        for node in nodes:
            rank = 0.0 if self._dives else node.bound
            heapq.heappush(self._heap, (rank, -next(self._order), node))

    def pop(self) -> Node:
        return heapq.heappop(self._heap)[-1]

    def nodes(self) -> list[Node]:
        """From the oldest to the newest."""
        return [node for _, _, node in sorted(self._heap, key=lambda item: -item[1])]
