"""Series with counted changes, as a block."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.blocks.patterns import split_pattern
from pyomo_ddnorm.blocks.segments.arcs import ENDLESS, Arcs
from pyomo_ddnorm.blocks.segments.costs import Costs
from pyomo_ddnorm.blocks.segments.diagram import Diagram, build, fitted
from pyomo_ddnorm.blocks.segments.finding import Layout
from pyomo_ddnorm.blocks.segments.observations import read_observations
from pyomo_ddnorm.blocks.segments.series import NONE
from pyomo_ddnorm.blocks.segments.sweep import NODE
from pyomo_ddnorm.blocks.segments.windows import rows_of_counts
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.structure.budgets import read_budgets
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.search.clock import Clock

_MOST_STATES = 20_000_000  # of all nodes together
_MARGIN = 1e-12  # covers the few roundings in a node's ceiling, as a share of its parts
_SECONDS_PER_PASS, _SECONDS_PER_COLUMN = 5e-4, 1e-7  # nominal, outside the kernels


class Limit(NamedTuple):
    """A tie that is kept as a state: the steps of the changes add up to `most` at most.

    Any `price` on a step gives the same answer, and a good one lets more states be dropped.
    """

    tie: int
    steps: Ints  # by node
    most: int
    price: float


class Region(NamedTuple):
    """The block's kind of domain."""

    box: Domain
    limit: Limit | None = None


class SegmentBlock(Block):
    """Its bounds leave out the bounds of differences, and those of levels that share a fit."""

    def __init__(self, part: Part, width: int, layout: Layout) -> None:
        super().__init__(part, width)
        problem, self.layout = part.problem, layout
        observations = read_observations(problem, layout.series, layout.kinks)
        assert observations is not None
        self.costs = Costs(layout.series, observations, problem.ridge)
        self._change_of = layout.series.change_of(problem.size)
        self._entry_node = self._change_of[problem.entries.variable]

    def root(self) -> Region:
        return Region(Domain.box(self.part.problem.lower, self.part.problem.upper))

    def box(self, domain: Region) -> Domain:
        return domain.box

    def minimise(self, prices: Floats, domain: Region, goal: Goal) -> Minimum:
        box, limit = domain
        if (box.lower > box.upper).any():
            return Minimum(math.inf)
        if limit is not None:
            return self._minimise_within(limit, prices, box, goal)
        diagram = self._built(self.arcs(prices, box), self.nodes(prices, box), 1, goal.clock)
        least = diagram.value[-1, 0]
        if least == math.inf:
            return Minimum(math.inf, work=diagram.work)
        return self._minimum(self._bound(least), diagram.path(0), prices, box, diagram.work)

    def _minimise_within(self, limit: Limit, prices: Floats, box: Domain, goal: Goal) -> Minimum:
        """A first pass prices the count, and a second keeps it.

        A path that reaches a node dearer than the first pass did, by the gap between the ceiling
        and that pass's bound, must end above the ceiling.
        """
        paid = prices[limit.tie] * self.part.sole_limits[limit.tie]
        others = prices.copy()
        others[limit.tie] = 0.0
        nodes = self.nodes(others, box)
        nodes["price"] = (nodes["price"] + limit.price * limit.steps) * (1 - 4 * UNIT)
        first = self._built(self.arcs(others, box), nodes, 1, goal.clock)
        if first.value[-1, 0] == math.inf:
            return Minimum(math.inf, work=first.work)
        relaxed = self._bound(first.value[-1, 0], paid, -limit.price * limit.most)
        if relaxed >= goal.ceiling:
            return Minimum(relaxed, work=first.work)

        if math.isfinite(gap := goal.ceiling - relaxed):
            reached = first.value[:, 0]
            nodes["ceiling"] = reached + gap + _MARGIN * (abs(reached) + gap + nodes["price"])
        nodes["step"] = limit.steps
        second = self._built(self.arcs(others, box), nodes, limit.most + 1, goal.clock)
        work, refunds = first.work + second.work, limit.price * np.arange(limit.most + 1)
        values = second.value[-1]
        if not np.isfinite(values).any():
            return Minimum(goal.ceiling, work=work)
        bound = min(self._bound(value, paid, -back) for value, back in zip(values, refunds))
        path = second.path(int((values - refunds).argmin()))
        found = self._minimum(min(bound, goal.ceiling), path, others, box, work)
        assert found.use is not None
        found.use[limit.tie] = self.part.sole_limits[limit.tie]
        return found

    def split(self, prices: Floats, domain: Region, mixture: Mixture, goal: Goal) -> Split | None:
        found = split_pattern(self.part, prices, domain.box, mixture, self._change_of != NONE)
        if found is None:
            return None
        return Split(found.loss, [domain._replace(box=half) for half in found.halves])

    def sharpen(
        self, prices: Floats, domain: Region, mixture: Mixture, goal: Goal
    ) -> Region | None:
        """Keeps the limit on a count that the mixture's points exceed by most."""
        if domain.limit is not None or not self._limits:
            return None
        uses = np.array([minimum.use for minimum in mixture.minima]).reshape(-1, len(prices))
        excess = uses.max(axis=0, initial=-math.inf) - self.part.sole_limits
        limit = max(self._limits, key=lambda limit: excess[limit.tie])
        if not excess[limit.tie] > 0:
            return None
        return domain._replace(limit=limit._replace(price=limit.price * prices[limit.tie]))

    @cached_property
    def _limits(self) -> list[Limit]:
        """The ties that could be states, each with the price of a step if the tie's is 1."""
        part, limits = self.part, []
        row_upper = part.problem.row_upper.copy()
        row_upper[part.ties] = part.sole_limits
        problem = replace(part.problem, row_upper=row_upper)
        ties = np.flatnonzero(rows_of_counts(problem)[part.ties] & np.isfinite(part.sole_limits))
        budgets = read_budgets(problem, part.ties[ties])
        states = (budgets.limit + 1) * (self.layout.series.times + 1)
        for b in np.flatnonzero(budgets.counts & (0 < states) & (states <= _MOST_STATES)):
            weights = budgets.weight * (budgets.owner == b)
            steps = np.minimum(self._by_node(weights), budgets.limit[b] + 1).astype(np.int64)
            limits.append(Limit(int(ties[b]), steps, int(budgets.limit[b]), budgets.unit[b]))
        return limits

    def arcs(self, prices: Floats, box: Domain) -> Arcs:
        """The slope on a difference is passed on to its two levels."""
        slopes, errors = self.part.slopes(prices)
        differences = self.layout.series.differences
        differences = differences.select((abs(slopes) + errors)[differences.column] > 0)
        differences = differences.select(np.unique(differences.column, return_index=True)[1])
        moved = differences.gain * slopes[differences.column]
        ends, size = np.r_[differences.first, differences.second], len(slopes)
        moved_errors = 1.01 * abs(differences.gain) * errors[differences.column]
        moved_errors += 6 * UNIT * abs(moved)
        added = np.bincount(ends, np.r_[-moved, moved], size)
        errors = errors + np.bincount(ends, np.tile(moved_errors, 2), size)
        return self.costs.arcs(slopes + added, errors + 2 * UNIT * abs(slopes) * (added != 0), box)

    def nodes(self, prices: Floats, box: Domain) -> np.ndarray:
        """The root and the terminal, and the start of each further series, are forced and free."""
        series, weights = self.layout.series, self.part.weights(prices)
        nodes = np.zeros(series.times + 1, NODE)
        rounding = (self._by_node(np.ones(len(weights))) + 2) * UNIT
        nodes["price"] = self._by_node(weights) * (1 - rounding)
        nodes["ceiling"] = math.inf
        nodes["earliest"] = np.r_[self.layout.windows.earliest, series.times + 1]

        differences = series.differences
        node = self._change_of[differences.counted]
        is_zero = (box.lower == 0) & (box.upper == 0)
        is_nonzero = (box.lower > 0) | (box.upper < 0) | (box.hole >= 0)
        may_move = ~(is_zero[differences.column] | is_zero[differences.counted])
        must_move = is_nonzero[differences.column] | is_nonzero[differences.counted]
        starts = np.r_[series.counted == NONE, True]
        is_stuck = ~marked(len(is_zero), differences.counted[may_move])[differences.counted]
        nodes["is_barred"] = marked(len(nodes), node[is_stuck])
        nodes["is_forced"] = starts | marked(len(nodes), node[must_move])
        return nodes

    def _by_node(self, by_entry: Floats) -> Floats:
        size = self.layout.series.times + 2
        return np.bincount(self._entry_node + 1, by_entry, size)[1:].astype(float)

    def _built(self, arcs: Arcs, nodes: np.ndarray, states: int, clock: Clock) -> Diagram:
        diagram = build(arcs, nodes, states, clock)
        self.diagrams.count(diagram.width, exact=True)
        outside = _SECONDS_PER_PASS + _SECONDS_PER_COLUMN * self.part.problem.size
        return diagram._replace(work=diagram.work + outside)

    @cached_property
    def constant(self) -> float:
        """What the observations that hold no variable cost, from below."""
        total = 0.0
        for loss in self.part.problem.losses:
            is_empty = (np.diff(pruned(loss.matrix).indptr) == 0) & (loss.weights > 0)
            fit, target = loss.offset[is_empty], loss.target[is_empty]
            total += loss.weights[is_empty] @ loss.function.value(fit, target, loss.parameter)
        return total * (1 - _MARGIN * len(self._change_of))

    def _bound(self, value: float, *added: float) -> float:
        """The sum of a path's value, the constant and some products, rounded down."""
        if math.isinf(value):
            return value
        if value < ENDLESS / 2:
            return -math.inf
        parts = value, self.constant, *added
        return math.fsum(parts) - 4 * UNIT * sum(map(abs, parts))

    def _minimum(
        self, bound: float, path: Ints, prices: Floats, box: Domain, work: float
    ) -> Minimum:
        """A change that the box forces is paid for, even if the levels on both sides are equal."""
        levels = fitted(self.arcs(prices, box), path[:-1], path[1:])[1]
        point = self._point(np.repeat(levels, np.diff(path), axis=0))
        found = self.part.minimum(bound, point, work)
        entries, height = self.part.problem.entries, len(self.part.problem.row_upper)
        is_forced = self._by_node(entries.weight * (box.hole[entries.variable] >= 0)) > 0
        is_unpaid = is_forced[self._entry_node] & (point[entries.variable] == 0)
        unpaid = np.bincount(entries.owner + 1, entries.weight * is_unpaid, height + 1)
        assert found.use is not None
        use = found.use + unpaid[1:][self.part.ties]
        return found._replace(cost=found.cost + unpaid[0], use=use)

    def _point(self, levels: Floats) -> Floats:
        """All the columns, from the levels by time and channel."""
        problem, series, kinks = self.part.problem, self.layout.series, self.layout.kinks
        differences, radii, is_level = series.differences, series.radii, self.costs.levels != NONE
        x = np.zeros(problem.size)
        x[self.costs.levels[is_level]] = levels[is_level]
        x[differences.column] = differences.gain * (x[differences.second] - x[differences.first])
        np.maximum.at(x, radii.radius, radii.slope * x[radii.member])
        if len(kinks.row):
            misses = (problem.rows @ x - problem.row_upper)[kinks.row]
            x[kinks.above] = np.maximum(misses, 0.0) / kinks.of_above
            x[kinks.below] = np.maximum(-misses, 0.0) / kinks.of_below
        return x + 0.0
