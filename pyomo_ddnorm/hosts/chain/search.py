"""Price a budget, keep counts as states, refine lines, and branch where nodes were merged."""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.chain.queries import Diagram, Path, Query
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.budgets import Budgets
from pyomo_ddnorm.search.ledger import Ledger

_MOST_PRICES, _MOST_REFINEMENTS = 40, 60
_GROWTH = 4  # of the price in one step: a high one makes long segments, which are slow
_NEGLIGIBLE = 0.2  # a share of the gap allowed


class _Trial(NamedTuple):
    point: Floats
    cost: float
    excess: float  # over the budget


class Search:
    def __init__(self, diagram: Diagram, budgets: Budgets, ledger: Ledger) -> None:
        self.diagram, self.budgets, self.ledger = diagram, budgets, ledger
        self.rejected: Floats | None = None  # the last point that broke a row

    def run(self, counted: tuple[int, ...], may_branch: bool) -> None:
        """May raise `Stopped`. The budgets that are not `counted` are only priced, or left out."""
        ledger, starts = self.ledger, self.diagram.starts()
        for point in sorted(starts, key=ledger.problem.objective):
            if self._offer(point):
                break
        query, bound = Query(np.zeros(len(self.budgets.limit))), math.inf
        if len(self.budgets.limit) == 1 and not ledger.done:
            query, bound = self._price(starts)
            if not counted:
                ledger.nodes += 1
                return
            query = query._replace(slack=1.01 * (ledger.best - bound))
            bound += query.slack
        self._branch(query._replace(counted=counted), bound, may_branch)

    def _price(self, starts: list[Floats]) -> tuple[Query, float]:
        """The price with the best bound, by cutting planes: try where two points' lines cross."""
        ledger, price = self.ledger, 0.0
        within = [trial for trial in map(self._trial, starts) if trial.excess <= 0]
        under, over = min(within, key=lambda trial: trial.cost, default=None), None
        best, bound, crossing = Query(np.zeros(1)), -math.inf, math.nan
        for _ in range(_MOST_PRICES):
            query = Query(np.array([price]))
            path = self.diagram.shortest(query)
            if path.bound > bound:
                best, bound = query, path.bound
            self._offer(path.point)
            ledger.prove(bound)
            if path.point is None or ledger.done:
                break
            trial = self._trial(path.point)
            allowed = _NEGLIGIBLE * ledger.settings.tolerance(trial.cost)
            sharpened = self.diagram.sharpen(query, path.point, allowed)
            if under and over and price == crossing and not sharpened:
                if trial.cost + price * trial.excess >= under.cost + price * under.excess - allowed:
                    break
            under, over = (trial, over) if trial.excess <= 0 else (under, trial)
            if over is None:
                if not sharpened:
                    break
            elif under is None:
                price = _GROWTH * price or (abs(trial.cost) or 1.0) / trial.excess
            else:
                crossing = max(under.cost - over.cost, 0.0) / (over.excess - under.excess)
                price = min(crossing, _GROWTH * price or crossing)
                share = under.excess / (under.excess - over.excess)
                if not self.budgets.counts[0]:  # a convex budget is met by the mixture
                    self._offer(under.point + share * (over.point - under.point))
        return best, bound

    def _branch(self, query: Query, cap: float, may_branch: bool) -> None:
        """Best first. No bound may pass `cap`, the least that the slack has dropped."""
        ledger, order = self.ledger, itertools.count()
        heap, closed = [(ledger.bound, 0, query.decisions)], math.inf if math.isnan(cap) else cap
        if ledger.closed:
            ledger.nodes += 1
        while heap and not ledger.done:
            inherited, _, decisions = heapq.heappop(heap)
            others = min(closed, heap[0][0] if heap else math.inf)
            path = self._refined(query._replace(decisions=decisions), others)
            bound, settings = max(inherited, path.bound), ledger.settings
            ledger.nodes += 1
            worthwhile = path.loss > _NEGLIGIBLE * settings.tolerance(bound)
            has_room = len(heap) < settings.max_open_nodes
            if bound < settings.cutoff(ledger.best) and may_branch and worthwhile and path.branches:
                if not has_room:
                    ledger.note("The open nodes reached max_open_nodes. Raise it, or raise width.")
                    break
                for branch in path.branches:
                    heapq.heappush(heap, (bound, -next(order), (*decisions, branch)))
            else:
                closed = min(closed, bound)
            ledger.prove(min(closed, heap[0][0] if heap else math.inf), len(heap))
            if not decisions:
                ledger.root_bound = ledger.bound

    def _refined(self, query: Query, others: float) -> Path:
        """A node's shortest path, once its lines are near enough to the terms there."""
        ledger, bound = self.ledger, -math.inf
        for _ in range(_MOST_REFINEMENTS):
            path = self.diagram.shortest(query)
            bound = max(bound, path.bound)
            self._offer(path.point)
            ledger.prove(min(bound, others))
            if path.point is None or ledger.done or bound >= ledger.settings.cutoff(ledger.best):
                break
            allowed = _NEGLIGIBLE * max(ledger.settings.tolerance(bound), path.loss)
            if not self.diagram.sharpen(query, path.point, max(allowed, path.rounding)):
                break
        return path._replace(bound=bound)

    def _trial(self, point: Floats) -> _Trial:
        problem, own = self.ledger.problem, self.budgets.owner == 0
        values = problem.entries.values(point)[own] / problem.entries.weight[own]
        excess = values @ self.budgets.weight[own] - self.budgets.limit[0]
        return _Trial(point, problem.objective(point), float(excess))

    def _offer(self, point: Floats | None) -> bool:
        """The ledger would try to repair a point that breaks a row which was left out."""
        problem = self.ledger.problem
        if point is None:
            return False
        if not problem.is_feasible(point := problem.snap(point)):
            self.rejected = point
            return False
        return self.ledger.offer(point)
