"""Points from the core: the few variables that are nearly indifferent at the best prices.

Rounding loses up to one variable's gain for each budget. With thousands of variables, some
combination of the core fills the budgets almost exactly, and a search of the core alone finds it.
"""

import numpy as np

from pyomo_ddnorm.hosts.budget.processor import BudgetProcessor
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import Cutoff, NodeLoop
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_SIZES = 16, 32, 64, 128
_NODES_PER_VARIABLE = 50
_FINER = 0.1  # the share of the gap allowed by which a point must be better


class _Core(BudgetProcessor):
    """The variables outside the core stay at the choices that `whole` made last."""

    def __init__(self, whole: BudgetProcessor, core: Ints, fixed: Floats) -> None:
        """`fixed` is the cost of those choices, and then their use of each budget."""
        vars(self).update(vars(whole))
        self._core = core
        self._choices_outside = whole.choices.t
        self.floor += fixed[0]
        self.order = whole.order.of(core)
        segments = whole.segments
        counts = np.diff(segments.first)[core]
        self.use(
            segments.select(np.isin(segments.variable, core))._replace(
                first=np.r_[0, np.cumsum(counts)],
                variable=np.repeat(np.arange(len(core)), counts),
                cost=segments.cost[core],
                limit=segments.limit - fixed[1:],
            )
        )

    def columns(self, t: Floats) -> Floats:
        point = self._choices_outside.copy()
        point[self._core] = t
        return super().columns(point)


def search_cores(ledger: Ledger, whole: BudgetProcessor) -> None:
    """Ever larger ones, for as long as they are a small part of the problem."""
    sizes = [size for size in _SIZES if 3 * size <= len(whole.segments.cost)]
    if not sizes:
        return
    solved, root = whole.solve(whole.root(), Cutoff(ledger.best, ledger.best, ledger.point))
    if solved.cost == np.inf:
        return
    ranked = np.argsort(_regrets(whole, root.prices), kind="stable")
    for size in sizes:
        fixed = whole.choices.columns[ranked[size:]].sum(axis=0)
        if (fixed[1:] < whole.segments.limit).all() and not ledger.done:
            _search(ledger, _Core(whole, np.sort(ranked[:size]), fixed), root.prices)


def _search(ledger: Ledger, core: _Core, prices: Floats) -> None:
    """Only its points count, so it has a ledger of its own, and pauses to pass them on."""
    settings = Settings(
        rel_gap=_FINER * ledger.settings.rel_gap,
        abs_gap=_FINER * ledger.settings.abs_gap,
        node_limit=_NODES_PER_VARIABLE * len(core.segments.cost),
    )
    own = Ledger(ledger.problem, settings, ledger.clock, Observer())
    own.point, own.best = ledger.point, ledger.best
    tree = Tree(own, NodeLoop(core, ledger.problem, settings), first_budget=_SIZES[0])
    start = Report([Node(ledger.bound, 1, core.root().state._replace(prices=prices))])
    while (start.open or tree.open) and not (own.done or ledger.done):
        tree.search(start, most_tasks=1)
        start = Report()
        if own.point is not None and own.best < ledger.best:
            ledger.offer(own.point)


def _regrets(whole: BudgetProcessor, prices: Floats) -> Floats:
    """What it would cost each variable to move to an end that is far from its choice."""
    segments = whole.segments
    choices = whole.choices
    j = segments.variable
    starts = segments.first[:-1]
    ranges = segments.right[segments.first[1:] - 1] - segments.left[starts]
    far = np.abs(np.c_[segments.left, segments.right] - choices.t[j, None]) > ranges[j, None] / 3
    values = np.where(far, choices.ends @ prices, np.inf).min(axis=1)
    return np.minimum.reduceat(values, starts) - choices.value
