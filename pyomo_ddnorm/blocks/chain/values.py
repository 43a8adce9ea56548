"""The diagram of a chain or a tree, whose state is the value of the next vertex."""

import copy
import math

import numpy as np

from pyomo_ddnorm.blocks.base import Goal
from pyomo_ddnorm.blocks.chain.arcs import Arcs, PlacedTerms, fill_arcs
from pyomo_ddnorm.blocks.chain.backtrack import Trace, settle
from pyomo_ddnorm.blocks.chain.chains import Chain
from pyomo_ddnorm.blocks.chain.knots import Knots
from pyomo_ddnorm.blocks.chain.passes import Pass
from pyomo_ddnorm.blocks.chain.quadratics import COLUMNS, Full
from pyomo_ddnorm.blocks.chain.queries import ROUNDING_SHARE, Path, Query
from pyomo_ddnorm.blocks.chain.sweep import Layout
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.structure.sites import Costs, site_blurs
from pyomo_ddnorm.problem.domain import Domain, whole_bounds
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock


class ValueDiagram:
    def __init__(self, chain: Chain, problem: Problem) -> None:
        self.chain = chain
        self._size = problem.size
        self._root = Domain.box(problem.lower, problem.upper)
        self._entries = problem.entries
        self._sites = 2 * chain.size + 1  # the vertices, the root, and the links
        site = chain.placed.site[self._entries.variable]
        self._order = np.argsort(site, kind="stable")[: np.count_nonzero(site < self._sites)]
        self._first = np.searchsorted(site[self._order], np.arange(self._sites + 1))
        self._column = self._entries.variable[self._order]
        self._scale = self._entries.scale[self._order]
        self._knots = Knots(self._entries.table, self._scale, self._typical_size())
        self._centre = self._first_centre()
        self._tolerances = site_blurs(chain.forms, chain.placed, len(chain.costs.at))
        self.is_held = chain.placed.site[: self._size] < self._sites

    def fork(self) -> "ValueDiagram":
        twin = copy.copy(self)
        twin._knots = copy.copy(self._knots)
        return twin

    def ranges(self, domain: Domain) -> tuple[Floats, Floats]:
        chain = self.chain
        lower, upper = chain.costs.lower, chain.costs.upper
        moved = np.flatnonzero(
            (domain.lower > self._root.lower) | (domain.upper < self._root.upper)
        )
        if not len(moved):
            return lower, upper
        site, factor, shift = chain.placed.of(moved)
        ends = np.sort((np.array([domain.lower[moved], domain.upper[moved]]) - shift) / factor, 0)
        rounds = (np.abs(factor) != 1) | (shift != 0)
        ends[:, rounds] += [[-ROW_ROUNDING], [ROW_ROUNDING]] * (
            np.abs(ends[:, rounds]) + np.abs(shift / factor)[rounds]
        )
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, site, ends[0])
        np.minimum.at(upper, site, ends[1])
        whole = np.flatnonzero(chain.integer)
        lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
        return lower, upper

    def starts(self, limit: float) -> list[Floats]:
        size = self.chain.size
        costs = self.chain.costs
        return [self._columns(costs, x) for x in (costs.at[:size], np.zeros(size))]

    def sharpen(self, weights: Floats, point: Floats, allowed: float) -> bool:
        return self._knots.sharpen(point[self._column], weights[self._order], allowed)

    def shortest(self, query: Query, goal: Goal, work: DiagramWork) -> Path:
        """Rounding grows with the data's distance from the centre, and with the ceiling."""
        arcs = self._arcs(query)
        ceiling = 1.001 * max(goal.ceiling - query.costs.floor, 0.0)
        path, value, x = self._path(query, arcs, ceiling, goal.clock, work)
        if x is None:
            return path
        if path.rounding <= ROUNDING_SHARE * goal.accuracy:
            return path._replace(may_round_less=True)
        self._centre = x
        again = self._path(query, arcs, min(ceiling, 2 * abs(value) + 1e-300), goal.clock, work)[0]
        if again.point is None:
            again = path._replace(bound=again.bound)
        return again._replace(bound=max(path.bound, again.bound))

    def _path(
        self, query: Query, arcs: Arcs, ceiling: float, clock: Clock, work: DiagramWork
    ) -> tuple[Path, float, Floats | None]:
        """The path, its priced cost above the floor, and its vertices."""
        chain = self.chain
        costs = query.costs
        layout = self._layout(query, ceiling)
        sweep = Pass(layout, arcs, clock)
        values, rounding = sweep.forward()
        work.count(int(sweep.progress.widest[0]), exact=not sweep.progress.merges[0])
        bounds = values + query.counts.idle[: len(values)]
        state = int(np.argmin(bounds))
        least = min(bounds[state], ceiling)
        if least == math.inf:
            return Path(math.inf), math.inf, None
        rounding += costs.rounding(ceiling) + 8 * UNIT * (abs(costs.floor) + query.counts.idle[0])
        bound = costs.floor + least - rounding
        if values[state] == math.inf:
            return Path(bound, rounding), math.inf, None
        trace = sweep.backward(state)
        x = np.zeros(chain.size + 1)
        settle(layout, chain.offset, arcs, trace, x)
        point = self._columns(costs, x[:-1], trace.link)
        branches = self._branches(query.domain, layout, trace)
        return (
            Path(bound, rounding, point, costs.floor + bounds[state], *branches),
            values[state],
            x,
        )

    def _branches(
        self, domain: Domain, layout: Layout, trace: Trace
    ) -> tuple[float, tuple[Domain, ...]]:
        """Halve the nodes of the layer whose merging took the most off the path."""
        chain = self.chain
        if not trace.loss.any():
            return 0.0, ()
        parent = chain.parent
        split = trace.split + layout.centre[parent]
        room = 64 * UNIT * (np.abs(split) + layout.magnitude[parent]) + 1e-140
        inside = (layout.lower[parent] + room < split) & (split < layout.upper[parent] - room)
        loss = np.where(inside & (trace.loss > 0), trace.loss, 0.0)
        v = int(np.argmax(loss))
        if not loss[v]:
            return 0.0, ()
        column = chain.forms.vertices[chain.place == parent[v]]
        below, above = domain.copy(), domain.copy()
        below.upper[column] = above.lower[column] = split[v]
        return float(loss.sum()), (below, above)

    def _layout(self, query: Query, ceiling: float) -> Layout:
        chain = self.chain
        centre = self._centre
        size = chain.size
        lower, upper = query.costs.lower[: size + 1].copy(), query.costs.upper[: size + 1].copy()
        pull = chain.gain * centre[chain.parent]
        offset = np.where(chain.parent < size, (pull - centre[:-1]) + chain.offset, 0.0)
        plain = chain.exact & (np.abs(chain.gain) == 1)
        link_magnitude = np.where(plain, 0.0, np.abs(pull) + np.abs(offset) + 1e-300)
        link_magnitude += np.abs(chain.offset)
        # A bound was rounded at its full size, however near the centre it lies.
        is_rounded = np.isfinite(lower) | np.isfinite(upper) | (not chain.exact)
        magnitude = np.r_[link_magnitude + np.abs(offset), 0.0] + is_rounded * np.abs(centre)
        link_magnitude /= np.abs(chain.gain)
        np.maximum.at(magnitude, chain.parent, link_magnitude + np.abs(offset / chain.gain))
        site, factor, shift = chain.placed.of(self._column)
        np.maximum.at(magnitude, site[site < size], np.abs(shift / factor)[site < size])
        radices = query.counts.radices
        slack = math.inf if len(self._knots.values) else float(query.slack)
        return Layout(
            parent=chain.parent,
            gain=chain.gain,
            offset=offset,
            centre=centre,
            lower=lower,
            upper=upper,
            magnitude=magnitude,
            link_magnitude=link_magnitude,
            radices=radices,
            states=int(radices.prod()),
            width=query.width,
            ceiling=float(ceiling),
            slack=slack,
        )

    def _arcs(self, query: Query) -> Arcs:
        chain = self.chain
        costs = query.costs
        sites = self._sites
        terms = PlacedTerms(
            self._first,
            self._scale,
            chain.placed.factor[self._column],
            chain.placed.shift[self._column],
            query.weights[self._order],
            query.counts.steps[self._order],
            self._knots.first,
            self._knots.values,
        )
        parts = costs.lower, costs.at, costs.value, costs.slope, costs.curve, costs.upper
        smooth = np.column_stack([*parts, self._tolerances])[:sites]
        radices = query.counts.radices
        room = sites + 4 * len(self._scale) + 2 * len(terms.knots) + 256
        while True:
            first = np.zeros(sites + 1, np.int64)
            step = np.empty(room, np.int64)
            arcs = Arcs(first, np.empty(room), np.empty((room, COLUMNS)), step)
            try:
                fill_arcs(smooth, chain.integer, terms, self._entries.table, radices, arcs)
                return arcs
            except Full:
                room *= 4

    def _columns(self, costs: Costs, x: Floats, links: Floats | None = None) -> Floats:
        chain = self.chain
        size = self._size
        x = np.clip(x, costs.lower[: chain.size], costs.upper[: chain.size])
        point = chain.forms.columns(x[chain.place], size)
        if links is not None:
            site, factor, shift = chain.placed.of(slice(size))
            known = np.full(len(chain.costs.at), np.nan)
            known[chain.size + 1 : self._sites] = links
            exact = factor * known[site] + shift
            point = np.where(np.isnan(exact) | (point == 0), point, exact)
        return point

    def _first_centre(self) -> Floats:
        """The data's level, if it is far from 0 and links compare like with like."""
        chain = self.chain
        level = 0.0
        data = chain.costs.at[: chain.size][chain.costs.curve[: chain.size] > 0]
        if len(data) and (chain.gain == 1).all() and abs(data[0]) > 16 * np.ptp(data):
            level = data[0]
        return np.r_[np.full(chain.size, level), 0.0]

    def _typical_size(self) -> float:
        """Of the data, where the first knots go."""
        costs = self.chain.costs
        size = self.chain.size
        data = np.r_[costs.at[:size], self.chain.offset]
        data = data[np.r_[costs.curve[:size], costs.curve[size + 1 : self._sites]] > 0]
        ranges = (costs.upper - costs.lower)[:size]
        ranges = ranges[np.isfinite(ranges)]
        return float((np.ptp(data) if len(data) else 0) or ranges.max(initial=0) or 1)
