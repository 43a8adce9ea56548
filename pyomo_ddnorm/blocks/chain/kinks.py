"""The diagram of a trend with few kinks."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from pyomo_ddnorm.blocks.base import Goal, Stopped
from pyomo_ddnorm.blocks.chain.quadratics import COLUMNS
from pyomo_ddnorm.blocks.chain.queries import Path, Query
from pyomo_ddnorm.blocks.chain.straights import Counts, Kinks, Segments, Series, advance
from pyomo_ddnorm.blocks.chain.trends import Trend
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.structure.sites import Costs, sums
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock

_MOST_ROWS = 1 << 22  # of kinks, and of open segments


class KinkDiagram:
    """Its domains say only where there is no kink, and where one is paid for."""

    def __init__(self, trend: Trend, problem: Problem) -> None:
        self.trend = trend
        size = trend.size
        costs = trend.costs
        self._size = problem.size
        self._column = problem.entries.variable
        self._position = trend.site[self._column] - size
        self._time = np.r_[0.0, np.cumsum(trend.step)]
        self._weight = costs.curve[:size].copy()
        self._centre = self._weight @ costs.at[:size] / (self._weight.sum() or 1)
        self.is_held = marked(problem.size, self._column)

    def fork(self) -> "KinkDiagram":
        """It writes to nothing."""
        return self

    def ranges(self, domain: Domain) -> tuple[Floats, Floats]:
        return self.trend.costs.lower, self.trend.costs.upper

    def starts(self, limit: float) -> list[Floats]:
        """The best straight line, and the best trend with as many even kinks as a limit allows."""
        size = self.trend.size
        counts = {0, int(limit)} if 0 < limit < size - 2 else {0}
        return [self._fitted(np.arange(k + 2) * (size - 1) // (k + 1)) for k in counts]

    def sharpen(self, weights: Floats, point: Floats, allowed: float) -> bool:
        """The costs are exact."""
        return False

    def shortest(self, query: Query, goal: Goal, work: DiagramWork) -> Path:
        series = self._series(query)
        segments, kinks, counts = self._forward(series, goal.clock)
        work.count(int(counts.widest[0]), exact=not counts.merges[0])
        if not counts.segments[0]:
            return Path(math.inf)
        levels = segments.levels[: counts.segments[0]]
        nodes = segments.node[: counts.segments[0]]
        bounds = levels[:, 2]
        if not counts.merges[0]:  # a merged kink may have paid for more than it counts
            bounds = bounds + query.counts.idle[kinks.used[nodes]]
        best = int(np.argmin(bounds))
        path = [nodes[best]]
        while path[-1]:
            path.append(kinks.parent[path[-1]])
        rounding = self._rounding(query.costs, bounds[best])
        positions = np.r_[kinks.position[path[::-1]], self.trend.size - 1]
        target = self._target(query.costs)
        heights = self._heights(target, positions, kinks.rows[path[::-1]], levels[best, 1])
        value = query.costs.floor + bounds[best]
        merged = kinks.position[path][kinks.merged[path]]
        free = ~series.forced & (series.price < np.inf)
        earlier = 1 + np.flatnonzero(free[1 : merged.max(initial=0) + 1])
        branches = self._decided(query.domain, earlier[-1]) if len(earlier) else ()
        point = self._columns(positions, heights)
        return Path(value - rounding, rounding, point, value, math.inf, branches)

    def _decided(self, domain: Domain, position: int) -> tuple[Domain, Domain]:
        """With no kink at a position, and with one."""
        columns = self._column[self._position == position]
        straight, bent = domain.copy(), domain.copy()
        straight.narrow(columns, Domain.box(np.zeros(len(columns)), np.zeros(len(columns))))
        bent.hole[columns] = 0.0
        return straight, bent

    def _target(self, costs: Costs) -> Floats:
        return np.where(self._weight > 0, costs.at[: self.trend.size] - self._centre, 0.0)

    def _series(self, query: Query) -> Series:
        size = self.trend.size
        steps = query.counts.steps
        lower, upper, hole = query.domain.select(self._column)
        price = sums(self._position, query.weights, size)
        price[self._position[(steps < 0) | (lower >= 0) & (upper <= 0)]] = np.inf
        step = sums(self._position, steps, size).astype(np.int64)
        forced = marked(size, self._position[hole >= 0])
        limit = int(query.counts.radices[0]) - 1
        slack = float(query.slack) if len(query.counts.ties) else -1.0
        data = self._time, self._weight, self._target(query.costs)
        return Series(*data, price, step, forced, limit, query.width * (limit + 1), slack)

    def _forward(self, series: Series, clock: Clock) -> tuple[Segments, Kinks, Counts]:
        room = 1024
        rows = np.zeros((room, COLUMNS))
        whole = np.zeros((4, room), np.int64)
        segments = Segments(np.zeros((room, 6)), whole[0], rows.copy(), np.zeros(room))
        kinks = Kinks(rows, whole[1], whole[2], whole[3], np.zeros(room, bool))
        counts = Counts.at_start()
        while counts.position[0] < self.trend.size:
            segments = _with_room(segments, 2 * counts.segments[0] + 2)
            kinks = _with_room(kinks, counts.kinks[0] + counts.segments[0] + 2)
            if clock.expired:
                raise Stopped
            advance(series, segments, kinks, np.empty((8 * len(segments.node), COLUMNS)), counts)
        return segments, kinks, counts

    def _rounding(self, costs: Costs, value: float) -> float:
        """Each step errs in the cost, and as if it had moved the data by a few roundings."""
        trend = self.trend
        size = trend.size
        reach = np.abs(self._target(costs)).max()
        drift = 16 * UNIT * (size * reach * trend.step.max() / trend.step.min())
        if not trend.exact:  # a rounded second difference bends a line a little at every step
            drift += 4 * UNIT * size**2 * (reach + abs(self._centre))
        moved = 2 * drift * math.sqrt(self._weight.sum() * value)
        own = 64 * UNIT * (size * value + abs(costs.floor))
        return moved + own + costs.rounding(value)

    def _fitted(self, positions: Ints) -> Floats:
        """Least squares with kinks at these positions. A tiny ridge settles unseen heights."""
        knots = self._time[positions]
        rows = np.arange(self.trend.size)
        before = np.searchsorted(positions[1:-1], rows)
        share = (self._time - knots[before]) / np.diff(knots)[before]
        places = np.r_[rows, rows], np.r_[before, before + 1]
        hats = sparse.csr_array((np.r_[1 - share, share], places))
        gram = hats.T @ hats.multiply(self._weight[:, None])
        bands = np.array([np.r_[0, gram.diagonal(1)], gram.diagonal()])
        bands[1] += 1e-12 * (bands[1].max() or 1)
        pulls = hats.T @ (self._weight * self._target(self.trend.costs))
        return self._columns(positions, solveh_banded(bands, pulls))

    def _heights(self, target: Floats, positions: Ints, priors: Floats, last: float) -> Floats:
        """From the last height back, each the best given the next and the cost before it."""
        heights = np.full(len(positions), last)
        for k in range(len(positions) - 2, -1, -1):
            first, end = positions[k], positions[k + 1]
            span = slice(first + (k > 0), end)
            share = (self._time[end] - self._time[span]) / (self._time[end] - self._time[first])
            pull, (_, at, _, _, curve) = self._weight[span] * share, priors[k]
            miss = target[span] - heights[k + 1]
            if total := curve + pull @ share:
                rise = (curve * (at - heights[k + 1]) + pull @ miss) / total
            heights[k] = heights[k + 1] + (rise if total else 0.0)
        return heights

    def _columns(self, positions: Ints, heights: Floats) -> Floats:
        """Rises are multiples of one power of 2, so even steps leave second differences of 0."""
        trend = self.trend
        size = self._size
        slopes = np.diff(heights) / np.diff(self._time[positions])
        rises = np.r_[heights[0] + self._centre, np.repeat(slopes, np.diff(positions)) * trend.step]
        if (trend.step == 1).all():
            grain = 4 * math.ulp(np.abs(heights + self._centre).max())
            rises = np.round(rises / grain) * grain
        point = trend.forms.columns(np.cumsum(rises)[trend.place], size)
        straight = np.zeros(len(trend.costs.at), bool)
        straight[trend.size : 2 * trend.size] = True
        straight[trend.size + positions] = False
        return np.where(straight[trend.site[:size]], 0.0, point)


def _with_room(arrays: Any, room: int) -> Any:
    if room <= len(arrays[0]):
        return arrays
    if room > _MOST_ROWS:
        raise Stopped
    return type(arrays)(*(np.resize(part, (2 * room, *part.shape[1:])) for part in arrays))
