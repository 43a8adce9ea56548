"""Linked diagrams as a block. To sharpen it is to improve how its rows share each value's cost."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.blocks.rows.choices import best_split, commitments, likeliest
from pyomo_ddnorm.blocks.rows.values import Values
from pyomo_ddnorm.diagram.ascent import ascend
from pyomo_ddnorm.diagram.linked import FREE, Linked, Paths, restrict, shortest_paths
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.domain import Domain

_COOLING = 0.5
_SETTLED = 1e-3  # temperatures. Prices that a stage leaves unsettled freeze in the colder ones.
_WIDEST_GAP = 0.02  # of what the rows add to the cost: the rest of a gap is the incumbent's fault
_HEAT, _FIRST_AIM = 0.05, 0.1  # shares of the gap
_GAIN, _LAST_GAIN = 0.15, 0.03  # shares of the gap that earn a stage, and at the root after a dive
_ROOT_ROUNDS, _NODE_ROUNDS, _DIVE_ROUNDS = 60, 15, 10  # in a stage
_MOST_ARCS_PER_STAGE = 100_000_000
_CALL_WORK, _ARC_WORK = 2e-5, 2e-9  # nominal seconds


class _Cooling(NamedTuple):
    """How the stages of ascent stand. Each is colder, until one gains too little."""

    temperature: float
    rounds: int
    gains: tuple[float, ...]  # a dive comes between one and the next
    before: float = -math.inf  # the bound before the last stage
    ceiling: float = math.inf  # under which it has ended


class Allowed(NamedTuple):
    """A domain: the paths of some diagrams that have only the allowed values."""

    linked: Linked
    allowed: Bools | None = None
    cooling: _Cooling | None = None
    found: Ints | None = None  # the values of a feasible point that the last stage met
    work: float = 0.0  # of that stage


class Relaxed(NamedTuple):
    linked: Linked
    paths: Paths


class DiagramsBlock(Block):
    """What blocks of rows have in common. A minimum's detail is a `Relaxed`."""

    def __init__(self, values: Values, linked: Linked, part: Part, width: int) -> None:
        super().__init__(part, width)
        self._values = values
        self._linked = linked

    def root(self) -> Allowed:
        return Allowed(self._linked)

    def box(self, domain: Allowed) -> Domain:
        linked, values = domain.linked, self._values
        free = linked.value if domain.allowed is None else linked.value[domain.allowed]
        left = np.append(free, linked.fixed[linked.fixed != FREE])
        box = Domain.box(np.full(len(linked.fixed), np.inf), np.full(len(linked.fixed), -np.inf))
        np.minimum.at(box.lower, values.variable[left], values.x[left])
        np.maximum.at(box.upper, values.variable[left], values.x[left])
        return box


def relaxed(
    linked: Linked, cost: Floats, allowed: Bools | None = None, limit: float = math.inf
) -> Relaxed:
    """With shares of its own. If only some values are `allowed`, those beyond the limit go too."""
    linked = linked._replace(share=linked.share.copy())
    paths = shortest_paths(linked, cost)
    if allowed is None or paths.bound > limit or paths.bound == math.inf:
        return Relaxed(linked, paths)
    linked = restrict(linked, paths, allowed, min(limit - paths.bound, 1e300))
    return Relaxed(linked, shortest_paths(linked, cost))


class LinkedBlock(DiagramsBlock):
    """All the rows of a problem, which so has no ties. Its own bounds leave out a constant."""

    def __init__(self, values: Values, linked: Linked, part: Part, width: int) -> None:
        super().__init__(values, linked, part, width)
        dearest = np.maximum.reduceat(values.cost, values.start[:-1])
        spread = dearest - np.minimum.reduceat(values.cost, values.start[:-1])
        self._hottest = 0.25 * float(spread[spread > 0].mean()) if spread.any() else 1.0
        self._floor = float((dearest - spread).sum())
        self._dearest = float(np.ceil(dearest.sum() + 0.01 * abs(dearest).sum() + self._hottest))
        self._is_whole = not (values.cost % 1).any() and abs(values.cost).sum() < 2**52

    def root(self) -> Allowed:
        cooling = _Cooling(self._hottest, _ROOT_ROUNDS, (_GAIN, _LAST_GAIN))
        return Allowed(self._linked, cooling=cooling)

    def minimise(self, prices: Floats, domain: Allowed, goal: Goal) -> Minimum:
        values, limit = self._values, self._limit(goal)
        linked, paths = relaxed(domain.linked, values.cost, domain.allowed, limit)
        bound, chosen = paths.bound, domain.found
        if not len(linked.variable) and bound <= limit:
            chosen = linked.fixed
            if not self.part.problem.is_feasible(values.x[chosen]):  # as states were merged
                bound, chosen = math.inf, None
        if bound > self._dearest:
            bound = math.inf
        bound = float(np.ceil(bound) if self._is_whole else bound) + values.constant
        if domain.allowed is not None and limit < self._dearest:
            bound = min(bound, goal.ceiling)
        work = domain.work + _CALL_WORK + 4 * _ARC_WORK * len(domain.linked.tail)
        point = np.zeros(0) if chosen is None else values.x[chosen]
        return Minimum(bound, point, bound, prices, work, Relaxed(linked, paths))

    def round(self, prices: Floats, domain: Allowed, mixture: Mixture, goal: Goal) -> Floats | None:
        point = mixture.top.point
        return point if point is not None and len(point) else None

    def narrow(self, prices: Floats, domain: Allowed, minimum: Minimum, goal: Goal) -> Allowed:
        """Drop values by their marginals."""
        linked, paths = minimum.detail
        gap = min(self._limit(goal) - paths.bound, 1e300)
        return Allowed(
            restrict(linked, paths, np.ones(len(linked.value), bool), gap), None, domain.cooling
        )

    def sharpen(
        self, prices: Floats, domain: Allowed, mixture: Mixture, goal: Goal
    ) -> Allowed | None:
        """One stage of ascent."""
        limit = self._limit(goal)
        now = relaxed(domain.linked, self._values.cost)
        bound = now.paths.bound
        if bound > limit or not len(now.linked.variable):
            return domain if len(mixture.top.detail.linked.variable) else None
        cooling, gap = domain.cooling, self._gap(bound, limit)
        if cooling is None or not cooling.gains and 2 * gap < self._gap(bound, cooling.ceiling):
            cooling = _Cooling(_HEAT * gap, _NODE_ROUNDS, (_GAIN,))
        if not cooling.gains:
            return None
        least_gain = cooling.gains[0] * self._gap(cooling.before, limit)
        if max(bound - cooling.before, cooling.temperature) < least_gain:
            cooling = _Cooling(
                cooling.temperature / _COOLING, cooling.rounds, cooling.gains[1:], ceiling=limit
            )
            if not cooling.gains:
                return domain._replace(cooling=cooling)
            found = attempt("points/linked_dive", self._dive, now, limit, goal, succeeded=_is_found)
            return domain._replace(cooling=cooling, found=found)
        belief, work = self._ascend(now, cooling.temperature, cooling.rounds)
        # The first stage may well lower the bound, so its gain does not count.
        before = bound if cooling.before > -math.inf else -1e300
        cooling = cooling._replace(temperature=_COOLING * cooling.temperature, before=before)
        return Allowed(
            now.linked, None, cooling, self._if_feasible(likeliest(now.linked, belief), limit), work
        )

    def first_aim(self, minimum: Minimum, goal: Goal) -> float:
        return _FIRST_AIM * self._gap(minimum.detail.paths.bound, self._limit(goal))

    def split(self, prices: Floats, domain: Allowed, mixture: Mixture, goal: Goal) -> Split | None:
        now = relaxed(domain.linked, self._values.cost)
        if not len(now.linked.variable) or domain.cooling is None:
            return None
        belief = self._ascend(now, domain.cooling.temperature, 1)[0]
        first, middle, last, below = best_split(now.linked, belief, self._values.cost)
        halves = []
        for dropped in slice(first, middle), slice(middle, last):
            allowed = np.ones(len(belief), bool)
            allowed[dropped] = False
            halves.append(Allowed(now.linked, allowed))
        return Split(math.inf, halves if below > 0.5 else halves[::-1])

    def _limit(self, goal: Goal) -> float:
        """Only sums of costs up to this can lie below the ceiling."""
        limit = goal.ceiling - self._values.constant
        if limit >= self._dearest:
            return self._dearest
        return math.ceil(limit) - 1.0 if self._is_whole else limit

    def _gap(self, bound: float, limit: float) -> float:
        """What a bound can hope to gain."""
        widest = _WIDEST_GAP * max(bound - self._floor, self._hottest)
        return max(min(limit - bound, widest), 1e-6 * widest)

    def _ascend(self, now: Relaxed, temperature: float, rounds: int) -> tuple[Floats, float]:
        """Improve the shares in place. Returns the weight of each value, and the work."""
        arcs = 3 * len(now.linked.tail) + 1  # that a round visits
        rounds = min(rounds, max(_MOST_ARCS_PER_STAGE // arcs, 4))
        belief, rounds = ascend(*now, temperature, rounds, _SETTLED)
        return belief, (rounds + 1) * arcs * _ARC_WORK

    def _dive(self, now: Relaxed, limit: float, goal: Goal) -> Ints | None:
        """Fix likely values up to a point or a dead end. Returns the best point on the way."""
        cost = self._values.cost
        temperature = _HEAT * self._gap(now.paths.bound, limit)
        best = None
        while now.paths.bound <= limit and not goal.clock.expired:
            belief = self._ascend(now, temperature, _DIVE_ROUNDS)[0]
            if (found := self._if_feasible(likeliest(now.linked, belief), limit)) is not None:
                best, limit = found, float(cost[found].sum())
            if not len(now.linked.variable):
                break
            now = relaxed(now.linked, cost, commitments(now.linked, belief, self._values.x), limit)
        return best

    def _if_feasible(self, chosen: Ints, limit: float) -> Ints | None:
        values = self._values
        is_cheap = values.cost[chosen].sum() <= limit + _WIDEST_GAP * abs(limit)
        return chosen if is_cheap and self.part.problem.is_feasible(values.x[chosen]) else None


def _is_found(point: Ints | None) -> bool:
    return point is not None
