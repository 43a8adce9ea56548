"""Best-first search over boxes, for the shared tree."""

import heapq
import itertools

import numpy as np

from pyomo_ddnorm.hosts.budget.branching import Order
from pyomo_ddnorm.hosts.budget.processor import Processor
from pyomo_ddnorm.hosts.budget.segments import Segments
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.separable import Separable
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_WORK_PER_TASK = 4_000_000  # parts that are priced


class Explorer:
    """Processes the nodes of one problem."""

    compiled = True

    def __init__(
        self, problem: Problem, found: Separable, segments: Segments, gaps: Settings, span: float
    ) -> None:
        """`span` is the cost, above the floor, of the point that uses the least."""
        self.problem, self.found, self.segments, self.gaps = problem, found, segments, gaps
        self.span, costs = span, found.costs
        self.floor = costs.floor - costs.rounding(span) - 8 * UNIT * (span + abs(costs.floor))
        self.processor = Processor(segments, self.order, span)
        self._order: Order | None = None

    def order(self) -> Order:
        """Not made until it is needed, as a large problem often closes at the root."""
        self._order = self._order or Order(self.found, self.problem.entries.scale)
        return self._order

    def fork(self) -> "Explorer":
        return Explorer(self.problem, self.found, self.segments, self.gaps, self.span)

    def root(self) -> Node:
        return Node(self.floor, 0, self.processor.root())

    def domain(self, node: Node) -> Domain:
        box, found = node.state.box, self.found
        variable, size = self.segments.variable[box.segment], self.problem.size
        lower, upper = np.full((2, len(found.origin)), [[np.inf], [-np.inf]])
        np.minimum.at(lower, variable, box.left)
        np.maximum.at(upper, variable, box.right)
        ends = [found.forms.columns(found.origin + t, size) for t in (lower, upper)]
        return Domain.box(np.minimum(*ends), np.maximum(*ends))

    def explore(self, task: Task, clock: Clock) -> Report:
        report, best, work, order = Report(), task.best, 0, itertools.count()
        heap = sorted((node.bound, next(order), node) for node in task.nodes)
        while heap and report.nodes < task.node_budget and work < _WORK_PER_TASK:
            if clock.expired:
                break
            node = heapq.heappop(heap)[-1]
            if node.bound >= self.gaps.cutoff(best):
                report.closed = min(report.closed, node.bound)
                continue
            children, best, effort = self._process(node, best, report)
            report.nodes, work = report.nodes + 1, work + effort
            for child in children:
                heapq.heappush(heap, (child.bound, -next(order), child))
        report.open = [item[-1] for item in heap]
        return report

    def _process(self, node: Node, best: float, report: Report) -> tuple[list[Node], float, int]:
        """The node's children, the best value since, and the work."""
        cutoff, tolerance = (
            self.gaps.cutoff(best),
            self.gaps.tolerance(min(best, node.bound, key=abs)),
        )
        found = self.processor.solve(node.state, cutoff - self.floor, tolerance, not node.depth)
        bound = max(node.bound, found.bound + self.floor)
        if found.cost + self.found.costs.floor < best:
            point = self.problem.snap(self.columns(self.processor.point))
            if (value := self.problem.objective(point)) < best and self.problem.is_feasible(point):
                best = value
                report.points.append(point)
        report.closed = min(report.closed, max(cutoff, bound))  # for what has been cut off
        states = found.children or [found.rest] * (self.gaps.cutoff(best) < cutoff)
        if bound >= self.gaps.cutoff(best) or not states:
            report.closed, states = min(report.closed, bound), []
        return [Node(bound, node.depth + 1, state) for state in states], best, found.effort

    def columns(self, t: Floats) -> Floats:
        return self.found.forms.columns(self.found.origin + t, self.problem.size)
