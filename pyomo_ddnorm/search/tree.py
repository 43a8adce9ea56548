"""The branch-and-cut loop: hand out the open nodes, take in reports, and keep the bound."""

import heapq
import itertools
import math
from collections.abc import Iterable
from contextlib import closing

from pyomo_ddnorm.numerics.threads import blas_threads
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.parallel.workers import Workers, workers_for
from pyomo_ddnorm.search.result import TreeRecord
from pyomo_ddnorm.search.tasks import TASK_WORK, Explorer, Node, Report, Task

_MOST_NODES_PER_TASK = 1 << 20
_BATCH = 16
_LONGEST_TASK = 5 * TASK_WORK  # one long node may pass the usual work
_MOST_OPEN_BYTES = 1 << 27


class OpenNodes:
    """Least bound first. Nodes beyond the capacity go on a stack, which is searched depth first."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._heap: list[tuple[float, int, int, Node]] = []
        self._stack: list[Node] = []
        self._order = itertools.count()

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        least = self._heap[0][0] if self._heap else math.inf
        return min([least, *(node.bound for node in self._stack)])

    def extend(self, nodes: Iterable[Node]) -> None:
        for node in sorted(nodes, key=lambda node: node.depth):
            if len(self._heap) < self.capacity:
                heapq.heappush(self._heap, (node.bound, -node.depth, -next(self._order), node))
            else:
                self._stack.append(node)

    def drain(self) -> list[Node]:
        nodes = [item[-1] for item in self._heap] + self._stack
        self._heap = []
        self._stack = []
        return nodes

    def take(self, count: int) -> list[Node]:
        if self._stack:
            return [self._stack.pop()]
        return [heapq.heappop(self._heap)[-1] for _ in range(min(count, len(self._heap)))]


class Tree:
    """The state of one search."""

    def __init__(
        self,
        ledger: Ledger,
        explorer: Explorer,
        node_bytes: int = 1,
        first_budget: int = 1,
        *,
        depth_first: bool = False,
        local: bool = False,
    ) -> None:
        """A `local` tree does its tasks in this thread, whatever the options say."""
        self.ledger = ledger
        self.explorer = explorer
        self.first_budget = first_budget
        self._start_workers = Workers if local else workers_for
        capacity = min(ledger.settings.max_open_nodes, _MOST_OPEN_BYTES // node_bytes)
        self.open = OpenNodes(0 if depth_first else capacity)
        self.closed = math.inf  # no discarded point is worth less
        self._record_of: dict[int, int] = {}

    def search(self, start: Report, most_tasks: float = math.inf) -> None:
        """Add the open nodes of a report, and search until the ledger says stop.

        After `most_tasks` it pauses, and a call with an empty report goes on from there.
        """
        ledger = self.ledger
        self._absorb(start, [])
        finished: list[Report] = []
        with blas_threads(1), closing(self._start_workers(self.explorer, ledger)) as workers:
            while True:
                running = [node.bound for task in workers.running for node in task.nodes]
                ledger.prove(min(self.closed, self.open.bound, *running), len(self.open))
                if ledger.nodes <= 1:
                    ledger.root_bound = ledger.bound
                while finished:  # only now is the gap known that earns the share
                    report = finished.pop()
                    ledger.worked(min(report.work, _LONGEST_TASK), report.guide)
                if ledger.done or not (workers.running or (self.open and most_tasks > 0)):
                    break
                while most_tasks > 0 and workers.idle and (task := self._next_task(workers)):
                    workers.submit(task)
                    most_tasks -= 1
                for task, report in workers.collect():
                    self._absorb(report, task.nodes)
                    finished.append(report)
        if ledger.closed and ledger.tree is not None:
            for index in self._record_of.values():
                ledger.tree[index].fate = "pruned" if ledger.point is not None else "infeasible"

    def _next_task(self, workers: Workers) -> Task | None:
        """Budgets start small and grow, so that the top of the tree is best first."""
        ledger = self.ledger
        promised = ledger.nodes + sum(task.node_budget for task in workers.running)
        budget = min(max(ledger.nodes, self.first_budget), _MOST_NODES_PER_TASK)
        budget = int(
            min(1 if ledger.tree is not None else budget, ledger.settings.node_limit - promised)
        )
        if budget < 1 or not self.open:
            return None
        count = min(_BATCH, budget, max(len(self.open) // (2 * workers.count), 1))
        return Task(self.open.take(count), ledger.best, ledger.point, budget)

    def _absorb(self, report: Report, parents: list[Node]) -> None:
        ledger = self.ledger
        for point in report.points:
            ledger.offer(point)
        for bound in report.rounds:
            ledger.prove(min(bound, self.closed), len(self.open))
        ledger.nodes += report.nodes
        ledger.diagrams.take(report.diagrams)
        if report.diagram_gain:
            ledger.cut_root(*report.diagram_gain)
        ledger.cuts.update(report.cuts)
        ledger.unbounded |= report.unbounded
        for note in report.notes:
            ledger.note(note)
        self.closed = min(self.closed, report.closed)
        self.open.extend(report.open)
        if ledger.tree is not None:
            self._record(ledger.tree, report, parents[0] if parents else None)

    def _record(self, records: list[TreeRecord], report: Report, node: Node | None) -> None:
        parent = None if node is None else self._record_of.pop(id(node))
        if parent is not None and not report.nodes and len(report.open) == 1:
            self._record_of[id(report.open[0])] = parent  # its work is not finished
            return
        if parent is not None:
            record = records[parent]
            reached = min([report.closed, *(child.bound for child in report.open)])
            record.bound = max(record.bound, reached)
            cutoff = self.ledger.best - self.ledger.settings.tolerance(self.ledger.best)
            if report.open:
                record.fate = "branched"
            elif reached == math.inf:
                record.fate = "infeasible"
            else:
                record.fate = "pruned" if reached >= cutoff else "stalled"
        for child in report.open:
            self._record_of[id(child)] = len(records)
            # A node's bound leaves out the points of its domain that the incumbent rules out.
            inherited = -math.inf if parent is None else records[parent].bound
            bound = max(min(child.bound, self.closed), inherited)
            records.append(TreeRecord(parent, self.explorer.domain(child), bound))
