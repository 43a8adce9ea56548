"""Which candidate to branch on: pseudo-costs, measured by strong branching until reliable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.highs.splitting import split
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.mechanisms import count, is_on
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.problem.domain import Domain

_RELIABLE = 8  # observations of each side
_LOOKAHEAD = 4  # trials in a row that find no better candidate


class Origin(NamedTuple):
    """The branching that made a node, so that its first LP can update a pseudo-cost."""

    side: int
    candidate: int
    distance: float
    bound: float


class Branch(NamedTuple):
    """One part of a node's domain."""

    domain: Domain
    bound: float
    origin: Origin | None = None


# Given a domain and its bound, parts that cover it.
Rule = Callable[[Domain, float], list[Branch]]


class PseudoCosts(NamedTuple):
    """By side and candidate, the sum and the number of the gains for each unit of distance."""

    total: Floats
    seen: Floats


class Brancher:
    """Learns from each branching what the next ones will gain."""

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self.history = PseudoCosts(*np.zeros((2, *space.violations.distance.shape)))
        self._gains = np.zeros(space.violations.distance.shape)
        self._scores = np.zeros(space.violations.distance.shape[1])

    def observe(self, origin: Origin, bound: float) -> None:
        gain = min(bound, self._space.incumbent.limit) - origin.bound
        if math.isfinite(gain):
            self.history.total[origin.side, origin.candidate] += max(gain, 0.0) / origin.distance
            self.history.seen[origin.side, origin.candidate] += 1

    def estimate(self) -> Floats:
        """The gain that each side of each candidate promises."""
        self._rank()
        return self._gains

    def branch(self, domain: Domain, bound: float) -> list[Branch]:
        """Children that cover the domain, the more promising last. Empty if it cannot be split."""
        space = self._space
        point, relaxed = space.relaxation.point.copy(), space.relaxation.bound
        chosen: list[Branch] = []
        candidate, top, misses = self._rank(), -1.0, 0
        while self._scores[candidate] > 0 and misses < _LOOKAHEAD:
            score, self._scores[candidate] = self._scores[candidate], 0.0
            counts = self.history.seen[:, candidate]
            reliable = min(counts[0], counts[1]) >= _RELIABLE or relaxed == -math.inf
            reliable |= not is_on("bounds/strong-branching")
            children = self._children(domain, bound, relaxed, candidate, point)
            if children and not reliable and not space.clock.expired:
                children, score = self._try(children, relaxed)
                closes_one = max(child.bound for child in children) >= space.incumbent.cutoff
                count("bounds/strong-branching", closes_one)
                if closes_one:
                    return children
            if children and score > top:
                chosen, top, misses = children, score, 0
            misses += 1
            if chosen and reliable:
                break
            candidate = int(self._scores.argmax())
        return chosen

    def _rank(self) -> int:
        space = self._space
        least = 1e-6 * space.relaxation.units.objective
        return _rank(self.history, space.violations.distance, least, self._gains, self._scores)

    def _children(
        self, domain: Domain, bound: float, relaxed: float, candidate: int, point: Floats
    ) -> list[Branch]:
        space = self._space
        halves = split(space.relaxation, domain, candidate, point[candidate % len(domain.lower)])
        if halves is None:
            return []
        distance = space.violations.distance
        sides = (0, 1) if self._gains[0, candidate] >= self._gains[1, candidate] else (1, 0)
        return [
            Branch(halves[s], bound, Origin(s, candidate, distance[s, candidate], relaxed))
            for s in sides
        ]

    def _try(self, children: list[Branch], relaxed: float) -> tuple[list[Branch], float]:
        """Strong branching: the children with the bounds of their own LPs, and their score."""
        space, tried, score = self._space, [], 1.0
        for domain, inherited, origin in children:
            bound = space.bound(domain)[1]
            reached = bound if bound == math.inf else space.relaxation.bound
            if origin is not None:
                self.observe(origin, reached)
            if bound < space.incumbent.cutoff:
                space.relaxation.shrink(domain, space.incumbent.limit)
                space.shrink_basics(domain)
            score *= max(reached - relaxed, 1e-6 * space.relaxation.units.objective)
            tried.append(Branch(domain, max(bound, inherited)))
        return sorted(tried, key=lambda child: -child.bound), score


@lean_kernel
def _rank(
    history: PseudoCosts, distance: Floats, least: float, gains: Floats, scores: Floats
) -> int:
    """Score candidates by the product of their gains, and return the best."""
    size, best = len(scores) // 2, 0
    for c in range(len(scores)):
        scores[c] = 1.0 if distance[0, c] > 0.0 else 0.0
    for begin in (0, size):
        for side in range(2):
            total, trials = least, 1e-3  # the mean of the same kind stands in for a missing history
            for c in range(begin, begin + size):
                total += history.total[side, c]
                trials += history.seen[side, c]
            for c in range(begin, begin + size):
                seen = history.seen[side, c]
                rate = history.total[side, c] / seen if seen > 0.0 else total / trials
                gains[side, c] = rate * distance[side, c]
                scores[c] *= max(gains[side, c], least)
    for c in range(len(scores)):
        best = c if scores[c] > scores[best] else best
    return best
