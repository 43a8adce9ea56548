"""Points from the core: the few variables that are nearly indifferent at the best prices.

Rounding loses up to one variable's gain for each budget. With thousands of variables, some
combination of the core fills the budgets almost exactly, and a search of the core alone finds it.
"""

import heapq
import itertools

import numpy as np

from pyomo_ddnorm.hosts.budget.explorer import Explorer
from pyomo_ddnorm.hosts.budget.processor import Processor, State
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.search.ledger import Ledger

_SIZES = 16, 32, 64, 128
_NODES_PER_VARIABLE = 50


def search_cores(ledger: Ledger, explorer: Explorer) -> None:
    """Ever larger ones, for as long as they are a small part of the problem."""
    whole, floor, settings = explorer.processor, explorer.found.costs.floor, ledger.settings
    sizes = [size for size in _SIZES if 3 * size <= len(whole.point)]
    if not sizes:
        return
    root = whole.solve(whole.root(), ledger.best - floor, settings.tolerance(ledger.best), True)
    if root.cost == np.inf:
        return
    ranked = np.argsort(_regrets(whole, root.rest.prices), kind="stable")
    t, columns = whole.choices.t.copy(), whole.choices.columns.copy()
    for size in sizes:
        core, fixed = np.sort(ranked[:size]), columns[ranked[size:]].sum(axis=0)
        if (fixed[1:] >= whole.segments.limit).any():
            continue
        processor, order = _restricted(whole, core, fixed[1:]), itertools.count()
        heap = [(-np.inf, 0, State(processor.root().box, root.rest.prices))]
        for _ in range(_NODES_PER_VARIABLE * size):
            tolerance = settings.tolerance(ledger.best)
            cutoff = ledger.best - 0.1 * tolerance - floor - fixed[0]
            if ledger.done or not heap or heap[0][0] >= cutoff:
                break
            found = processor.solve(heapq.heappop(heap)[-1], cutoff, tolerance, False)
            if found.cost < cutoff:
                point = t.copy()
                point[core] = processor.point
                ledger.offer(explorer.columns(point))
            for child in found.children:
                heapq.heappush(heap, (found.bound, -next(order), child))


def _regrets(whole: Processor, prices: Floats) -> Floats:
    """What it would cost each variable to move to an end that is far from its choice."""
    segments, choices = whole.segments, whole.choices
    j, starts = segments.variable, segments.first[:-1]
    ranges = segments.right[segments.first[1:] - 1] - segments.left[starts]
    far = np.abs(np.c_[segments.left, segments.right] - choices.t[j, None]) > ranges[j, None] / 3
    values = np.where(far, choices.ends @ prices, np.inf).min(axis=1)
    return np.minimum.reduceat(values, starts) - choices.value


def _restricted(whole: Processor, core: Ints, used: Floats) -> Processor:
    old, counts = whole.segments, np.diff(whole.segments.first)[core]
    kept, order = np.isin(old.variable, core), whole.order().of(core)
    segments = old.select(kept)._replace(
        first=np.r_[0, np.cumsum(counts)],
        variable=np.repeat(np.arange(len(core)), counts),
        cost=old.cost[core],
        limit=old.limit - used,
    )
    return Processor(segments, lambda: order, whole.span)
