"""The node kernel with its work arrays, and the children that come of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.budget.branching import Order
from pyomo_ddnorm.hosts.budget.dual import Master
from pyomo_ddnorm.hosts.budget.nodes import Mixture, process
from pyomo_ddnorm.hosts.budget.pricing import Box, Choices
from pyomo_ddnorm.hosts.budget.segments import Segments
from pyomo_ddnorm.numerics.arrays import Floats

_SHARE = 0.02  # of the gap, within which prices are good enough


class State(NamedTuple):
    box: Box
    prices: Floats  # to start from


class Outcome(NamedTuple):
    """With nothing to branch on, `children` is empty and `rest` is all that is left."""

    bound: float
    cost: float  # of the processor's `point`
    children: list[State]
    rest: State
    effort: int


class Processor:
    """Costs count from the floor. `span` is that of the point that uses the least."""

    def __init__(self, segments: Segments, order: Callable[[], Order], span: float) -> None:
        self.segments, self.order, self.span = segments, order, span
        size, rows, parts = len(segments.cost), len(segments.limit) + 1, len(segments.left)
        ends, curved = np.zeros((parts, 2, rows)), np.zeros(parts, bool)
        part, t, value = np.zeros(size, np.int64), np.zeros(size), np.zeros(size)
        self.choices = Choices(ends, curved, part, t, value, np.zeros((size, rows)))
        self.point, self._master = np.zeros(size), Master.with_room(rows - 1)
        means, spans, places = np.zeros((size, rows)), np.zeros((size, 2)), np.c_[part, part]
        self._mixture = Mixture(means, spans, places, t.copy(), self.point, np.zeros((3, rows)))

    def root(self) -> State:
        segments = self.segments
        box = Box(np.arange(len(segments.left)), segments.left, segments.right)
        return State(box, np.r_[1.0, np.zeros(len(segments.limit))])

    def solve(self, state: State, cutoff: float, tolerance: float, is_root: bool) -> Outcome:
        segments, prices = self.segments, state.prices.copy()
        box = Box(state.box.segment.copy(), state.box.left.copy(), state.box.right.copy())
        radius = 0.03 * float(prices[1:] @ segments.limit) / len(segments.limit) or self.span
        limits = radius, cutoff, _SHARE * tolerance, 0.0 if is_root else _SHARE
        work = self.choices, self._master, self._mixture
        bound, trials, cost, count, j, t, leftward = process(segments, box, *work, prices, limits)
        effort = (trials + 8) * len(box.left) + 2000
        box = Box(box.segment[:count], box.left[:count], box.right[:count])
        variables = segments.variable[box.segment]
        halves = [] if j < 0 else self.order().halves(box, variables, j, t, leftward)
        children = [State(half, prices) for half in halves]
        return Outcome(bound, cost, children, State(box, prices), effort)
