"""Good feasible points. Nothing here is part of a proof."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pyomo_ddnorm.cuts.callbacks import scale_rows
from pyomo_ddnorm.diagram.paths import round_into
from pyomo_ddnorm.hosts.highs.branching import Brancher
from pyomo_ddnorm.hosts.highs.cutting import Cutter
from pyomo_ddnorm.hosts.highs.drops import Drops
from pyomo_ddnorm.hosts.highs.lp.program import LONG, Outcome
from pyomo_ddnorm.hosts.highs.milp.runs import solve_briefly
from pyomo_ddnorm.hosts.highs.neighbours import Neighbours
from pyomo_ddnorm.hosts.highs.splitting import split
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.search.polish import polish
from pyomo_ddnorm.search.supports import first_points

_ROUNDING_WIDTH = 64
_REWEIGHTINGS = 6
_CROWD = 60  # with more candidates than this, a dive zeroes many at once
_WORK, _DROP_WORK = 2_000_000, 4_000_000  # LP solves times their size
_SOLVES_BEFORE_NEIGHBOURS = 300
_NEAR = 0.02  # a first point this close to the bound is good enough
_SHARE = 0.3  # of all LP solves, which falls while the heuristics find nothing


class Heuristics:
    """Each leaves the LP on some other domain than the node's."""

    def __init__(self, space: Workspace, cutter: Cutter, brancher: Brancher) -> None:
        self._space = space
        self._cutter = cutter
        self._brancher = brancher
        problem = space.model.problem
        self._rows = scale_rows(problem)
        self._integer = problem.integer
        self._neighbours = Neighbours(space, brancher)
        self._drops = Drops(space)
        self._scaled = self._drops.scaled
        self._may_drop = self._scaled.any() and not len(space.tangents.variables)
        self._penalised = (problem.entries.owner[space.chords] == OBJECTIVE).any()
        self.sparse = np.zeros(problem.size)  # the last point that was cut down
        self.are_brief = False  # as HiGHS will search for points too
        self._solves = self._failures = self._searches = 0

    @property
    def due(self) -> bool:
        return self._solves * (1 + 0.25 * self._failures) <= _SHARE * self._space.relaxation.solves

    def search(self, domain: Domain, point: Floats) -> None:
        """Look for a better point, starting from a node's LP solution."""
        space = self._space
        best = space.incumbent.best
        solves = space.relaxation.solves
        self._searches += 1
        if self._searches == 1:
            self._search_first(domain, point)
        elif not self._is_left_to_highs:
            self._search_again(domain, point)
        self._solves += space.relaxation.solves - solves + 2
        improved = space.incumbent.best < space.settings.cutoff(best)
        self._failures = 0 if improved else self._failures + 1

    @property
    def _is_large(self) -> bool:
        return self._space.relaxation.solve_cost > LONG

    @property
    def _is_left_to_highs(self) -> bool:
        """An LP with many tangents is slow to dive in, and a MILP of its support is small."""
        return self.are_brief and self._is_large and len(self._space.tangents.variables) > 0

    def _search_first(self, domain: Domain, point: Floats) -> None:
        """A dive in a large LP is slow, so with a budget its supports are tried instead."""
        space = self._space
        bound = space.relaxation.bound
        supports_first = self._is_large and bool(self._rows)
        if not self._is_left_to_highs:
            if supports_first:
                self._attempt("points/supports", self._try_supports, point)
            else:
                self._round(domain, point)
        if self._may_drop and bound < space.incumbent.cutoff:
            self._attempt("points/drops", self._drop, point)
        if space.incumbent.point is None and not supports_first:
            self._attempt("points/supports", self._try_supports, point)

    def _search_again(self, domain: Domain, point: Floats) -> None:
        """Once the search has proved long, searches around the incumbent take turns with dives."""
        space = self._space
        is_late = space.relaxation.solves > _SOLVES_BEFORE_NEIGHBOURS
        is_late &= space.incumbent.best < math.inf
        if is_late and self._searches % 3 == 0 and self._may_drop:
            self.swap()
        elif is_late and self._searches % 3 == 1:
            self._attempt("points/neighbours", self._neighbours.search, point, self._most_solves)
        else:
            self._round(domain, point)

    def _round(self, domain: Domain, point: Floats) -> None:
        """Make an LP's point feasible, if it may not be, and descend from there."""
        if self._rows:
            self._attempt("points/restricted-diagram", self._round_into_rows, domain, point)
        if self._rows or self._integer.any():
            self._attempt("points/dive", self._dive, domain)
        else:
            self._attempt("points/reweighting", self._descend, point)

    def _attempt(self, name: str, step: Callable[..., Any], *arguments: Any) -> None:
        incumbent = self._space.incumbent
        best = incumbent.best
        attempt(name, step, *arguments, succeeded=lambda _: incumbent.best < best)

    def swap(self) -> None:
        """Trade some of the incumbent's nonzeros for others."""
        if self._may_drop:
            most_solves = _DROP_WORK // self._space.relaxation.solve_cost
            self._attempt("points/swaps", self._drops.swap, most_solves)

    def _drop(self, point: Floats) -> None:
        """Cut down the support of an LP's point, and then round the integers on what is left."""
        space = self._space
        z = self.sparse = self._drops.descend(point, _DROP_WORK // space.relaxation.solve_cost)
        if self._integer.any():
            box = space.root.copy()
            box.lower[self._scaled & (z == 0)] = box.upper[self._scaled & (z == 0)] = 0.0
            self._dive(space.inside_root(box))

    def polish(self, point: Floats) -> None:
        """Offer the best point of a point's face, and make the LP exact there."""
        self._attempt("points/face", self._polish, point)

    def _polish(self, point: Floats) -> None:
        space = self._space
        size = space.problem.size
        units = space.relaxation.units.variable
        x = polish(space.problem, point[:size], space.clock, units[:size])
        if space.incumbent.offer(x):
            z = space.model.extend(x)[space.tangents.variables]
            self._cutter.add(space.tangents.at(z), local=False)

    def guess(self) -> None:
        """Before a long first LP, try the support of the variables that gain most on their own."""
        space = self._space
        cost = space.model.problem.linear
        if self._rows and space.relaxation.solve_cost > 10 * LONG and not space.relaxation.solves:
            ends = np.where(cost < 0, space.root.upper, space.root.lower)
            ends[np.isinf(ends)] = 0.0
            gains = np.maximum(-cost * ends, 0.0)
            guide = ends * gains / (gains.max() or 1.0)
            self._attempt("points/guess", self._try_supports, guide, 1)

    def _try_supports(self, point: Floats, most: int | None = None) -> None:
        """Solve on supports that the point suggests, each from scratch, while that gains."""
        space = self._space
        incumbent = self._space.incumbent
        if is_curved(space.problem):
            return
        size = space.problem.size
        solve = partial(solve_briefly, clock=space.clock)
        boxed = replace(space.problem, lower=space.root.lower[:size], upper=space.root.upper[:size])
        for x in islice(first_points(boxed, solve, point[:size]), most):
            bound = space.relaxation.bound
            best = incumbent.best
            incumbent.offer(x)
            near = incumbent.best - bound < _NEAR * abs(bound)
            if near or best == incumbent.best < math.inf:
                break

    @property
    def _most_solves(self) -> int:
        """Of one dive, or one neighbourhood."""
        return min(max(_WORK // self._space.relaxation.solve_cost, 10), 200)

    def _round_into_rows(self, domain: Domain, point: Floats) -> None:
        """Round the point into each scale row through its restricted diagram."""
        space = self._space
        box = domain.copy()
        for row in self._rows:
            diagram = row.restricted(box, point, _ROUNDING_WIDTH)
            if diagram is None or len(row.variables) * _ROUNDING_WIDTH**2 > 1e8:
                return
            values = row.layer_values(point, float(row.coefficients @ point[row.columns]))
            importance = np.zeros(len(values))
            importance[: len(row.variables)] = 1 / space.relaxation.units.variable[row.variables]
            low, high = (
                ends[: len(row.variables)] for ends in round_into(diagram, values, importance)
            )
            np.maximum.at(box.lower, row.variables, low)
            np.minimum.at(box.upper, row.variables, high)
        self._dive(box)

    def _dive(self, domain: Domain) -> None:
        """Round integers and zero small entries one at a time, always by the cheapest move."""
        space = self._space
        domain = domain.copy()
        size = len(domain.lower)
        other = None  # the move that was not made
        for _ in range(2 * self._most_solves):
            outcome, bound = space.bound(domain)
            if space.clock.expired:
                return
            if outcome is not Outcome.SOLVED or bound >= space.incumbent.cutoff:
                if other is None:
                    return
                domain, other = other, None
                continue
            space.survey()
            point = space.relaxation.point.copy()
            gains = np.where(space.violations.distance > 0, self._brancher.estimate(), np.inf)
            gains[1, size:] = np.inf
            if not any(space.violations.breaks(row.row) for row in self._rows):
                gains[0, size:] = np.inf
            side, candidate = divmod(int(gains.argmin()), 2 * size)
            if gains[side, candidate] == np.inf:
                return self._attempt("points/reweighting", self._descend, point)
            halves = self._moves(domain, candidate, point[candidate % size])
            if halves is None:
                return
            domain, other = halves[side], halves[1 - side]
            if candidate >= size and space.violations.count > _CROWD:
                domain, other = _zero_cheapest(domain, gains[0, size:]), domain

    def _moves(self, domain: Domain, candidate: int, x: float) -> tuple[Domain, Domain] | None:
        j = candidate - len(domain.lower)
        if j < 0 or domain.hole[j] >= 0 or not domain.lower[j] <= 0 <= domain.upper[j]:
            return split(self._space.relaxation, domain, candidate, x)
        zero, nonzero = domain.copy(), domain.copy()
        zero.lower[j] = zero.upper[j] = nonzero.hole[j] = 0.0
        return zero, nonzero

    def _descend(self, point: Floats) -> None:
        """With the integers fixed, reweight the chords, then move along tangents."""
        box = self._space.root.copy()
        z = point[: len(box.lower)]
        if self._integer.any():
            fixed = np.clip(np.round(z), box.lower, box.upper)[self._integer]
            box.lower[self._integer] = box.upper[self._integer] = fixed
            self._step(box, box)
        if self._penalised and not self._rows:
            z = self._reweight(box, z)
        if self._scaled.any():
            z = self._follow_tangents(box, z)
        if self._cutter.curved or self._rows:
            self.polish(z)

    def _reweight(self, box: Domain, z: Floats) -> Floats:
        """Each chord reaches a little beyond |z|, and less so at each step."""
        unit = self._space.relaxation.units.variable
        for step in range(_REWEIGHTINGS):
            reach = np.abs(z) + 0.3**step * 0.3 * unit
            moved = self._step(box, Domain.box(-reach, reach))
            if moved is None or (step and np.allclose(moved, z)):
                break
            z = moved
        return z

    def _follow_tangents(self, box: Domain, z: Floats) -> Floats:
        """The box is narrowed to the zeros and signs of each point on the way."""
        for _ in range(_REWEIGHTINGS):
            box.lower[self._scaled & (z >= 0)] = np.maximum(box.lower, 0)[self._scaled & (z >= 0)]
            box.upper[self._scaled & (z <= 0)] = np.minimum(box.upper, 0)[self._scaled & (z <= 0)]
            moved = self._step(box, Domain.box(z, z))
            if moved is None or np.allclose(moved, z):
                break
            z = moved
        return z

    def _step(self, box: Domain, guide: Domain) -> Floats | None:
        space = self._space
        space.relaxation.load(box, guide)
        if space.clock.expired or space.relaxation.run(box, space.clock) is not Outcome.SOLVED:
            return None
        space.survey()
        return space.relaxation.point[: len(box.lower)].copy()


def _zero_cheapest(domain: Domain, costs: Floats) -> Domain:
    """A copy with a tenth of the candidates, which have finite costs, fixed at zero."""
    domain = domain.copy()
    able = np.flatnonzero(
        (costs < np.inf) & (domain.lower <= 0) & (domain.upper >= 0) & (domain.hole < 0)
    )
    chosen = able[np.argsort(costs[able], kind="stable")[: len(able) // 10]]
    domain.lower[chosen] = domain.upper[chosen] = 0.0
    return domain
