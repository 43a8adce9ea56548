"""The node kernel with its work arrays, and the points and children that come of it."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.budget.branching import Order
from pyomo_ddnorm.hosts.budget.dual import Master
from pyomo_ddnorm.hosts.budget.nodes import Aims, Mixture, Solved, solve_box
from pyomo_ddnorm.hosts.budget.pricing import Box, Choices
from pyomo_ddnorm.hosts.budget.segments import Segments, cut_segments
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.separable import Separable
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node

_SHARE = 0.02  # of the gap, within which prices are good enough


class PricedBox(NamedTuple):
    """A node: its box, and the prices to start from."""

    box: Box
    prices: Floats
    tried: float = math.inf  # a cutoff under which it had nothing to branch on


class BudgetProcessor(NodeProcessor):
    """The kernel's costs count from `floor`, which its bounds may rely on only to `rounding`."""

    compiled = True
    work_per_task = 4e6  # parts that are priced

    def __init__(self, problem: Problem, found: Separable, settings: Settings, span: float) -> None:
        """`span` is the cost, above the floor, of the point that uses the least."""
        self.problem = problem
        self.found = found
        self.gaps = Settings(rel_gap=settings.rel_gap, abs_gap=settings.abs_gap)
        self.span = span
        self.floor = found.costs.floor
        self.rounding = found.costs.rounding(span) + 8 * UNIT * (span + abs(self.floor))
        self.use(cut_segments(found, problem.entries))

    def use(self, segments: Segments) -> None:
        """Work on these segments, in arrays of its own."""
        size = len(segments.cost)
        rows = len(segments.limit) + 1
        parts = len(segments.left)
        self.segments = segments
        self.choices = Choices(
            ends=np.zeros((parts, 2, rows)),
            curved=np.zeros(parts, bool),
            part=np.zeros(size, np.int64),
            t=np.zeros(size),
            value=np.zeros(size),
            columns=np.zeros((size, rows)),
        )
        self._master = Master.with_room(rows - 1)
        self._mixture = Mixture(
            mean=np.zeros((size, rows)),
            span=np.zeros((size, 2)),
            parts=np.zeros((size, 2), np.int64),
            target=np.zeros(size),
            point=np.zeros(size),
            scratch=np.zeros((3, rows)),
        )

    @cached_property
    def order(self) -> Order:
        """Not made until it is needed, as a large problem often closes at the root."""
        return Order(self.found, self.problem.entries.scale)

    def fork(self) -> "BudgetProcessor":
        twin = copy.copy(self)
        twin.use(self.segments)
        return twin

    def root(self) -> Node:
        segments = self.segments
        box = Box(np.arange(len(segments.left)), segments.left, segments.right)
        prices = np.r_[1.0, np.zeros(len(segments.limit))]
        return Node(self.floor - self.rounding, 0, PricedBox(box, prices))

    def domain(self, node: Node) -> Domain:
        box = node.state.box
        variable = self.segments.variable[box.segment]
        lower = np.full(len(self.segments.cost), np.inf)
        upper = np.full(len(self.segments.cost), -np.inf)
        np.minimum.at(lower, variable, box.left)
        np.maximum.at(upper, variable, box.right)
        ends = self.columns(lower), self.columns(upper)
        return Domain.box(np.minimum(*ends), np.maximum(*ends))

    def columns(self, t: Floats) -> Floats:
        """The problem's point for the kernel's."""
        return self.found.forms.columns(self.found.origin + t, self.problem.size)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        solved, rest = self.solve(node, cutoff)
        bound = solved.bound + self.floor - self.rounding
        points = []
        if solved.cost + self.floor < cutoff.best:
            points.append(self.columns(self._mixture.point))
        children = []
        if solved.variable >= 0:
            variables = self.segments.variable[rest.box.segment]
            split = solved.variable, solved.at, solved.leftward
            halves = self.order.halves(rest.box, variables, *split)
            children = [Child(PricedBox(half, rest.prices)) for half in halves]
        if not children and points and cutoff.value < node.state.tried:
            children = [Child(rest._replace(tried=cutoff.value))]  # a lower cutoff may close it
        work = (solved.trials + 8) * len(node.state.box.left) + 2000
        return Processed(bound, children, points, max(cutoff.value, bound), work)

    def solve(self, node: Node, cutoff: Cutoff) -> tuple[Solved, PricedBox]:
        """What the kernel finds, and what it leaves of the box, with the best prices."""
        limit = self.segments.limit
        box = Box(*(part.copy() for part in node.state.box))
        prices = node.state.prices.copy()
        aims = Aims(
            radius=0.03 * float(prices[1:] @ limit) / len(limit) or self.span,
            cutoff=float(cutoff.value - (self.floor - self.rounding)),
            accuracy=_SHARE * self.gaps.tolerance(min(cutoff.best, node.bound, key=abs)),
            share=_SHARE if node.depth else 0.0,
        )
        solved = solve_box(
            self.segments, box, self.choices, self._master, self._mixture, prices, aims
        )
        kept = slice(solved.parts)
        return solved, PricedBox(Box(box.segment[kept], box.left[kept], box.right[kept]), prices)
