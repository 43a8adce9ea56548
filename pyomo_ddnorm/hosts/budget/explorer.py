"""Best-first search over boxes, for the shared tree."""

import heapq
import itertools
from functools import cached_property

import numpy as np

from pyomo_ddnorm.hosts.budget.branching import Order
from pyomo_ddnorm.hosts.budget.dual import Master
from pyomo_ddnorm.hosts.budget.nodes import Mixture, process
from pyomo_ddnorm.hosts.budget.pricing import Box, Choices
from pyomo_ddnorm.hosts.budget.segments import Segments
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.separable import Separable
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_WORK_PER_TASK = 4_000_000  # parts that are priced


class Explorer:
    """A node's state is its box, and the prices to start from."""

    compiled = True

    def __init__(
        self, problem: Problem, found: Separable, segments: Segments, gaps: Settings, span: float
    ) -> None:
        """`span` is the cost, above the floor, of the point that uses the least."""
        self.problem, self.found, self.segments, self.gaps = problem, found, segments, gaps
        self.span, costs = span, found.costs
        self.floor = costs.floor - costs.rounding(span) - 8 * UNIT * (span + abs(costs.floor))
        size, rows, parts = len(found.origin), len(found.limit) + 1, len(segments.left)
        self._choices = Choices(
            np.zeros((parts, 2, rows)),
            np.zeros(parts, bool),
            np.zeros(size, np.int64),
            *np.zeros((2, size)),
            np.zeros((size, rows)),
        )
        self._master = Master.with_room(rows - 1)
        self._mixture = Mixture(
            np.zeros((size, rows)),
            np.zeros((size, 2)),
            np.zeros((size, 2), np.int64),
            *np.zeros((2, size)),
            np.zeros((3, rows)),
        )

    @cached_property
    def _order(self) -> Order:
        return Order(self.found, self.problem.entries.scale)

    def fork(self) -> "Explorer":
        return Explorer(self.problem, self.found, self.segments, self.gaps, self.span)

    def root(self) -> Node:
        segments = self.segments
        box = Box(np.arange(len(segments.left)), segments.left, segments.right)
        return Node(self.floor, 0, (box, np.r_[1.0, np.zeros(len(segments.limit))]))

    def domain(self, node: Node) -> Domain:
        box, found = node.state[0], self.found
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
        segments, cutoff = self.segments, self.gaps.cutoff(best)
        box, prices = Box(*(part.copy() for part in node.state[0])), node.state[1].copy()
        radius = 0.03 * (prices[1:] @ segments.limit) / len(segments.limit) or self.span
        accuracy = 0.02 * self.gaps.tolerance(min(abs(best), abs(node.bound)))
        limits = radius, cutoff - self.floor, accuracy, 0.02 if node.depth else 0.0
        work = self._choices, self._master, self._mixture
        bound, trials, cost, count, j, t, leftward = process(segments, box, *work, prices, limits)
        bound, effort = max(node.bound, bound + self.floor), (trials + 8) * len(box.left) + 2000
        if cost + self.found.costs.floor < best:
            point = self.problem.snap(self.columns(self._mixture.point))
            if (value := self.problem.objective(point)) < best and self.problem.is_feasible(point):
                best = value
                report.points.append(point)
        report.closed = min(report.closed, max(cutoff, bound))  # for what has been cut off
        if bound >= self.gaps.cutoff(best) or j < 0 and self.gaps.cutoff(best) == cutoff:
            report.closed = min(report.closed, bound)
            return [], best, effort
        box = Box(*(part[:count] for part in box))
        variables = segments.variable[box.segment]
        halves = [box] if j < 0 else self._order.halves(box, variables, j, t, leftward)
        return [Node(bound, node.depth + 1, (half, prices)) for half in halves], best, effort

    def columns(self, t: Floats) -> Floats:
        return self.found.forms.columns(self.found.origin + t, self.problem.size)
