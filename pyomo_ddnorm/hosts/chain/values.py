"""The diagram of a chain or a tree, whose state is the value of the next vertex."""

import copy
import math

import numpy as np

from pyomo_ddnorm.hosts.chain.arcs import Arcs, PlacedTerms, fill_arcs
from pyomo_ddnorm.hosts.chain.backtrack import Trace, settle
from pyomo_ddnorm.hosts.chain.knots import Knots
from pyomo_ddnorm.hosts.chain.passes import Pass
from pyomo_ddnorm.hosts.chain.quadratics import COLUMNS, Full
from pyomo_ddnorm.hosts.chain.queries import LEAST_WIDTH, Path, Query
from pyomo_ddnorm.hosts.chain.sweep import Layout
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.budgets import Budgets
from pyomo_ddnorm.presolve.structure.chains import Chain
from pyomo_ddnorm.presolve.structure.sites import site_blurs
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger

_ROUNDING_SHARE = 0.05  # of the gap allowed: beyond it, the pass is repeated about its own point


class ValueDiagram:
    """A decision is (vertex, lower, upper)."""

    def __init__(self, chain: Chain, budgets: Budgets, problem: Problem) -> None:
        self.chain = chain
        self.budgets = budgets
        self._size = problem.size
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

    def fork(self) -> "ValueDiagram":
        twin = copy.copy(self)
        twin._knots = copy.copy(self._knots)
        return twin

    def restrict(self, domain: Domain, decision: tuple[int, float, float]) -> None:
        vertex, lower, upper = decision
        column = self.chain.forms.vertices[self.chain.place == vertex]
        domain.narrow(column, Domain.box(np.array([lower]), np.array([upper])))

    def starts(self) -> list[Floats]:
        size = self.chain.size
        return [self._columns(x) for x in (self.chain.costs.at[:size], np.zeros(size))]

    def sharpen(self, query: Query, point: Floats, allowed: float) -> bool:
        weights = self.budgets.priced(query.prices)[self._order]
        return self._knots.sharpen(point[self._column], weights, allowed)

    def shortest(self, query: Query, ledger: Ledger) -> Path:
        """Rounding grows with the data's distance from the centre, and with the ceiling."""
        arcs = self._arcs(query)
        costs = self.chain.costs
        ceiling = ledger.best + query.refund(self.budgets) - costs.floor
        path, value, x = self._path(query, arcs, 1.001 * max(ceiling, 0.0), ledger)
        allowed = ledger.settings.tolerance(min(ledger.best, costs.floor + value))
        if x is not None and not path.rounding <= _ROUNDING_SHARE * allowed:
            self._centre = x
            ceiling = min(1.001 * ceiling, 2 * abs(value) + 1e-300)
            again = self._path(query, arcs, ceiling, ledger)[0]
            if again.point is None:
                again = path._replace(bound=again.bound)
            return again._replace(bound=max(path.bound, again.bound))
        return path

    def _path(
        self, query: Query, arcs: Arcs, ceiling: float, ledger: Ledger
    ) -> tuple[Path, float, Floats | None]:
        """The path, its priced cost above the floor, and its vertices."""
        chain = self.chain
        layout = self._layout(query, ceiling, max(ledger.settings.width, LEAST_WIDTH))
        sweep = Pass(layout, arcs, ledger.clock)
        values, rounding = sweep.forward()
        ledger.diagrams.count(int(sweep.progress.widest[0]), exact=not sweep.progress.merges[0])
        bounds = values - query.refunds(self.budgets, len(values))
        state = int(np.argmin(bounds))
        refund = query.refund(self.budgets)
        least = min(bounds[state], ceiling - refund)
        if least == math.inf:
            return Path(math.inf), math.inf, None
        rounding += chain.costs.rounding(ceiling) + 8 * UNIT * (abs(chain.costs.floor) + refund)
        bound = chain.costs.floor + least - rounding
        if values[state] == math.inf:
            return Path(bound, rounding), math.inf, None
        trace = sweep.backward(state)
        x = np.zeros(chain.size + 1)
        settle(layout, chain.offset, arcs, trace, x)
        point = self._columns(x[:-1], trace.link)
        return Path(bound, rounding, point, *self._branches(layout, trace)), values[state], x

    def _branches(self, layout: Layout, trace: Trace) -> tuple[float, tuple[tuple, ...]]:
        """Halve the nodes of the layer whose merging took the most off the path."""
        parent = self.chain.parent
        split = trace.split + layout.centre[parent]
        room = 64 * UNIT * (np.abs(split) + layout.magnitude[parent]) + 1e-140
        inside = (layout.lower[parent] + room < split) & (split < layout.upper[parent] - room)
        loss = np.where(inside & (trace.loss > 0), trace.loss, 0.0)
        v = int(np.argmax(loss))
        halves = (parent[v], -math.inf, split[v]), (parent[v], split[v], math.inf)
        return float(loss.sum()), halves if loss[v] else ()

    def _layout(self, query: Query, ceiling: float, width: int) -> Layout:
        chain = self.chain
        centre = self._centre
        size = chain.size
        lower, upper = chain.costs.lower[: size + 1].copy(), chain.costs.upper[: size + 1].copy()
        for v, low, high in query.decisions:
            lower[v], upper[v] = max(lower[v], low), min(upper[v], high)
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
        radices = query.radices(self.budgets)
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
            width=width,
            ceiling=float(ceiling),
            slack=slack,
        )

    def _arcs(self, query: Query) -> Arcs:
        chain = self.chain
        costs = chain.costs
        sites = self._sites
        terms = PlacedTerms(
            self._first,
            self._scale,
            chain.placed.factor[self._column],
            chain.placed.shift[self._column],
            self.budgets.priced(query.prices)[self._order],
            query.steps(self.budgets)[self._order],
            self._knots.first,
            self._knots.values,
        )
        parts = costs.lower, costs.at, costs.value, costs.slope, costs.curve, costs.upper
        smooth = np.column_stack([*parts, self._tolerances])[:sites]
        radices = query.radices(self.budgets)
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

    def _columns(self, x: Floats, links: Floats | None = None) -> Floats:
        chain = self.chain
        size = self._size
        x = np.clip(x, chain.costs.lower[: chain.size], chain.costs.upper[: chain.size])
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
