"""The price of a single budget that gives the best bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.chain.queries import NEGLIGIBLE, Diagram, Query
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.budgets import Budgets
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger

_MOST_PRICES = 40
_GROWTH = 4  # of the price in one step: a high one makes long segments, which are slow


class _Trial(NamedTuple):
    point: Floats
    cost: float
    excess: float  # over the budget

    def priced(self, price: float) -> float:
        return self.cost + price * self.excess


def best_price(
    ledger: Ledger,
    diagram: Diagram,
    budgets: Budgets,
    starts: list[Floats],
    offer: Callable[[Floats], None],
) -> tuple[Query, float]:
    """Its query and its bound, by cutting planes. May raise `Stopped`.

    Each point's priced cost is a line in the price. The next price is where the lines of the last
    points `under` and `over` the budget cross.
    """
    trials = [_trial(ledger.problem, budgets, point) for point in starts]
    under = min((t for t in trials if t.excess <= 0), key=lambda t: t.cost, default=None)
    over = None
    best, bound = Query(np.zeros(1)), -math.inf
    price = 0.0
    crossing = math.nan
    for _ in range(_MOST_PRICES):
        query = Query(np.array([price]))
        path = diagram.shortest(query, ledger)
        if path.bound > bound:
            best, bound = query, path.bound
        if path.point is not None:
            offer(path.point)
        ledger.prove(bound)
        if path.point is None or ledger.done:
            break
        trial = _trial(ledger.problem, budgets, path.point)
        allowed = NEGLIGIBLE * ledger.settings.tolerance(trial.cost)
        sharpened = diagram.sharpen(query, path.point, allowed)
        if under and over and price == crossing and not sharpened:
            # The bound settles long before a point comes as near to a count as prices can bring it.
            gain = under.priced(price) - trial.priced(price)
            if gain <= (min(allowed, path.rounding) if budgets.counts[0] else allowed):
                break
        if trial.excess <= 0:
            under = trial
        else:
            over = trial
        if over is None:
            if not sharpened:
                break
        elif under is None:
            price = _GROWTH * price or (abs(trial.cost) or 1.0) / trial.excess
        else:
            crossing = max(under.cost - over.cost, 0.0) / (over.excess - under.excess)
            price = min(crossing, _GROWTH * price or crossing)
            if not budgets.counts[0]:  # a convex budget is met by the mixture
                share = under.excess / (under.excess - over.excess)
                offer(under.point + share * (over.point - under.point))
    return best, bound


def _trial(problem: Problem, budgets: Budgets, point: Floats) -> _Trial:
    own = budgets.owner == 0
    values = problem.entries.values(point)[own] / problem.entries.weight[own]
    excess = values @ budgets.weight[own] - budgets.limit[0]
    return _Trial(point, problem.objective(point), float(excess))
