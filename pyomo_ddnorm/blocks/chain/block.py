"""A chain as a block. A limit on a count is priced, and kept as a state if that falls short."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.blocks.chain.chains import Chain
from pyomo_ddnorm.blocks.chain.kinks import KinkDiagram
from pyomo_ddnorm.blocks.chain.queries import ROUNDING_SHARE, Counts, Diagram, Query
from pyomo_ddnorm.blocks.chain.trends import Trend
from pyomo_ddnorm.blocks.chain.values import ValueDiagram
from pyomo_ddnorm.blocks.patterns import split_pattern
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.budgets import read_budgets
from pyomo_ddnorm.problem.domain import Domain

_LEAST_WIDTH = 4  # a zero with a piece on each side must fit, or branching could not end
_MOST_STATES = 4096  # of all limits on counts together, where their product is the work
_PASS_WORK, _VERTEX_WORK = 1e-3, 3e-6  # nominal seconds


class _Paths(NamedTuple):
    """A domain. Once it `is_counted`, no path is worth less than `least` at these prices."""

    box: Domain
    is_counted: bool = False
    prices: Floats | None = None
    least: float = -math.inf


class ChainBlock(Block):
    def __init__(self, found: Chain | Trend, part: Part, width: int) -> None:
        super().__init__(part, max(width, _LEAST_WIDTH))
        problem = part.problem
        self._found = found
        self._diagram: Diagram = (
            KinkDiagram(found, problem)
            if isinstance(found, Trend)
            else ValueDiagram(found, problem)
        )
        self.least = found.costs.floor - found.costs.rounding(0.0)
        is_linear = np.diff(problem.rows.indptr)[part.ties] > 0
        self._linear_ties = np.flatnonzero(is_linear)
        self._budget_ties = np.flatnonzero(~is_linear & (part.sole_limits < np.inf))
        limits = problem.row_upper.copy()
        limits[part.ties] = part.sole_limits
        self._budgets = read_budgets(
            replace(problem, row_upper=limits), part.ties[self._budget_ties]
        )
        self._countable = self._countable_budgets()

    def fork(self) -> "ChainBlock":
        twin = super().fork()
        twin._diagram = self._diagram.fork()
        return twin

    def root(self) -> _Paths:
        return _Paths(Domain.box(self.part.problem.lower, self.part.problem.upper))

    def box(self, domain: _Paths) -> Domain:
        return domain.box.copy()

    def starts(self) -> list[Floats]:
        return self._diagram.starts(self._budgets.limit.min(initial=np.inf))

    def minimise(self, prices: Floats, domain: _Paths, goal: Goal) -> Minimum:
        part, entries = self.part, self.part.problem.entries
        lower, upper = self._diagram.ranges(domain.box)
        if (lower > upper).any() or (domain.box.lower > domain.box.upper).any():
            return Minimum(math.inf)
        smooth, costs = self._found.smooth, self._found.costs
        if prices[self._linear_ties].any():
            slopes, errors = part.slopes(prices)
            smooth = smooth.plus(slopes - part.problem.linear, 2 * errors)
        if smooth is not self._found.smooth or lower is not costs.lower:
            if (priced := smooth.costs(lower, upper)) is None:
                return Minimum(-math.inf)
            costs = priced
        weights = part.weights(prices)
        is_paid = entries.is_count & (domain.box.hole >= 0)[entries.variable]
        paid = math.fsum(weights[is_paid]) * (1 - 4 * UNIT)
        costs = costs._replace(floor=costs.floor + paid)
        counts = self._counts(prices, self._countable if domain.is_counted else [])
        query = Query(costs, weights * ~is_paid, counts, domain.box, self.width)
        if domain.prices is not None and np.array_equal(prices, domain.prices):
            query = query._replace(slack=1.01 * max(goal.ceiling - domain.least, 0.0))
        path = self._diagram.shortest(query, goal, self.diagrams)
        bound = path.bound
        if query.slack < math.inf:
            bound = min(bound, domain.least + query.slack)
        work = _PASS_WORK + _VERTEX_WORK * self._found.size * math.sqrt(len(counts.idle))
        if path.point is None:
            return Minimum(bound, work=work)
        use = np.zeros(len(prices))
        if len(prices):
            unseen = entries.weight * (is_paid & (path.point[entries.variable] == 0))
            by_row = np.bincount(entries.owner + 1, unseen, len(part.problem.row_upper) + 1)[1:]
            use = (by_row + part.problem.activities(path.point))[part.ties]
            use[counts.ties] = part.sole_limits[counts.ties]
        return Minimum(bound, path.point, path.value - float(prices @ use), use, work, path)

    def sharpen(
        self, prices: Floats, domain: _Paths, mixture: Mixture, goal: Goal
    ) -> _Paths | None:
        """More knots under the terms, a pass that rounds less, or else the counts as states."""
        weights = self.part.weights(prices)
        paths = [minimum.detail for minimum in mixture.minima]
        allowed = max(goal.accuracy, *(path.rounding for path in paths))
        allowed += sum(path.loss for path in paths if path.branches) / 5
        if sum(self._diagram.sharpen(weights, path.point, allowed) for path in paths):
            return domain
        if any(p.may_round_less and p.rounding > ROUNDING_SHARE * goal.accuracy for p in paths):
            return domain
        if domain.is_counted or not prices[self._budget_ties[self._countable]].any():
            return None
        return _Paths(domain.box, True, prices, mixture.top.bound)

    def split(self, prices: Floats, domain: _Paths, mixture: Mixture, goal: Goal) -> Split | None:
        path = mixture.heaviest.detail
        found = split_pattern(self.part, prices, domain.box, mixture, self._diagram.is_held)
        if path.branches and path.loss > max(goal.accuracy, 0.0 if found is None else found.loss):
            found = Split(path.loss, path.branches)
        if found is None:
            return None
        return found._replace(halves=[domain._replace(box=half) for half in found.halves])

    def _counts(self, prices: Floats, counted: list[int]) -> Counts:
        budgets = self._budgets
        ties = self._budget_ties[counted]
        radices = np.array([budgets.limit[b] + 1 for b in counted] or [1], np.int64)
        steps = np.zeros(len(budgets.owner), np.int64)
        states = np.arange(radices.prod())
        idle = np.zeros(len(states))
        stride = 1
        for b, tie, radix in zip(counted, ties, radices):
            weight = budgets.weight[budgets.owner == b]
            steps[budgets.owner == b] = np.where(weight < radix, stride * weight, -1)
            used = (states // stride % radix) * budgets.unit[b] * (1 + 2e-13)
            idle += prices[tie] * np.maximum(self.part.sole_limits[tie] - used, 0.0)
            stride *= radix
        return Counts(ties, radices, steps, idle)

    def _countable_budgets(self) -> list[int]:
        """The limits on counts that fit into the state, the tightest first.

        Where subtrees meet, every pair of their states is tried. On a path, a lone count fits.
        """
        found, budgets = self._found, self._budgets
        if not len(budgets.limit):
            return []
        is_trend = isinstance(found, Trend)
        is_path = (
            isinstance(found, Trend) or np.bincount(found.parent)[: found.size].max(initial=0) < 2
        )
        most = (
            max(_MOST_STATES, found.size) if is_path and len(budgets.limit) == 1 else _MOST_STATES
        )
        chosen: list[int] = []
        for b in budgets.limit.argsort():
            states = math.prod(budgets.limit[[*chosen, b]] + 1)
            if budgets.counts[b] and 0 < states <= most:
                chosen.append(int(b))
        return chosen[:1] if is_trend else chosen
