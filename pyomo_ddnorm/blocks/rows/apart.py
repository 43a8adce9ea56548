"""Rows that share no variable, under budgets that tie them. Each row's diagram takes the prices.

A continuous variable's best value at any prices is among its few values, but the problem's own
optimum need not be. So its domain is a whole interval, from one of those values to another.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ddnorm.blocks.base import CORE_SIZES, Block, Claim, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.blocks.rows.block import Allowed, DiagramsBlock, relaxed
from pyomo_ddnorm.blocks.rows.choices import along_shortest
from pyomo_ddnorm.blocks.rows.linking import link_rows
from pyomo_ddnorm.blocks.rows.network import Unsuited
from pyomo_ddnorm.blocks.rows.rises import row_rises
from pyomo_ddnorm.blocks.rows.values import Values, few_values, term_values
from pyomo_ddnorm.blocks.ties import untied
from pyomo_ddnorm.diagram.linked import Linked, restrict
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import is_curved, marked
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

_MOST_VALUES, _MOST_ARCS = 64, 400_000
_CALL_WORK, _ARC_WORK = 1e-4, 1e-8  # nominal seconds


def claim_rows(problem: Problem, is_tie: Bools) -> Claim | None:
    """All that is left, if that is linear rows with no variable in common, and budgets of terms."""
    lengths = np.diff(problem.rows.indptr)
    is_budget = marked(len(is_tie), problem.entries.rows)
    if is_curved(problem) or problem.formulas or (lengths[is_budget | is_tie] > 0).any():
        return None
    if not (lengths > 1).any() or np.bincount(problem.rows.indices).max() > 1:
        return None
    priced = replace(problem.entries, owner=np.full(len(problem.entries), OBJECTIVE))
    alone = replace(untied(problem, is_budget | is_tie), entries=priced)
    work = DiagramWork()
    try:
        if (values := few_values(alone, _MOST_VALUES)) is None:
            return None
        kept, duals = np.ones(len(values.x), bool), np.zeros(len(is_tie))
        linked = link_rows(
            values, row_rises(alone, values), kept, duals, _MOST_ARCS, _MOST_ARCS, work
        )
    except Unsuited:
        return None
    rows = np.flatnonzero(lengths > 0)
    make = partial(_block, values, linked, work)
    return Claim(
        f"the diagrams of {len(rows)} rows", np.arange(problem.size), rows, make, problem.rows.nnz
    )


def _block(values: Values, linked: Linked, work: DiagramWork, part: Part, width: int) -> Block:
    block = RowsBlock(values, linked, part, width)
    block.diagrams.take(work)
    return block


class RowsBlock(DiagramsBlock):
    def __init__(self, values: Values, linked: Linked, part: Part, width: int) -> None:
        super().__init__(values, linked, part, width)
        problem, entries = part.problem, part.problem.entries

        def paid(owner: int) -> Floats:
            terms = term_values(entries.select(entries.owner == owner), values.start, values.x)
            return np.bincount(*terms, len(values.x)).astype(float)

        self._is_whole = problem.integer  # the variables that take only their few values
        self._cost = problem.linear[values.variable] * values.x + paid(OBJECTIVE)
        self._uses = np.array([paid(row) for row in part.ties]).reshape(-1, len(values.x))
        self._largest = np.maximum.reduceat(self._uses, values.start[:-1], axis=1).sum(axis=1)

    def starts(self) -> list[Floats]:
        return [np.zeros(self.part.problem.size)]

    def minimise(self, prices: Floats, domain: Allowed, goal: Goal) -> Minimum:
        values = self._values
        now = relaxed(domain.linked, self._cost + prices @ self._uses, domain.allowed)
        work = _CALL_WORK + _ARC_WORK * len(domain.linked.tail)
        if now.paths.bound == math.inf:
            return Minimum(math.inf, work=work)
        # The values' constant pays for data that is off its grid, with every price at 1.
        charge = -values.constant * prices.max(initial=1.0)
        charge += (len(prices) + 2) * UNIT * (prices @ self._largest)
        chosen = along_shortest(*now)
        cost, use = float(self._cost[chosen].sum()), self._uses[:, chosen].sum(axis=1)
        return Minimum(now.paths.bound - charge, values.x[chosen], cost, use, work, now)

    def narrow(self, prices: Floats, domain: Allowed, minimum: Minimum, goal: Goal) -> Allowed:
        """A point between two values is worth at least the less of their marginals."""
        linked, paths = minimum.detail
        variable = self._values.variable[linked.value]
        is_near = paths.excess <= goal.ceiling - minimum.bound
        is_flow = ~self._is_whole[variable]
        allowed = is_near.copy()
        first = np.repeat(linked.value_start[:-1], np.diff(linked.value_start))
        last = np.repeat(linked.value_start[1:] - 1, np.diff(linked.value_start))
        seen = np.r_[0, np.cumsum(is_near)]
        places = np.arange(len(allowed))
        has_before = seen[np.minimum(places + 1, last) + 1] > seen[first]
        has_after = seen[last + 1] > seen[np.maximum(places - 1, first)]
        allowed |= is_flow & has_before & has_after
        return Allowed(relaxed(linked, self._cost, allowed).linked)

    def cores(self, prices: Floats, domain: Allowed) -> Iterator["RowsBlock"]:
        """The values with the least marginals, and nothing between them."""
        linked, paths = relaxed(domain.linked, self._cost + prices @ self._uses)
        regrets = np.sort(paths.excess)[len(linked.variable) :]
        for size in CORE_SIZES:
            if 3 * size <= len(regrets) and regrets[size] < math.inf:
                twin = self.fork()
                twin._linked = restrict(
                    linked, paths, np.ones(len(linked.value), bool), regrets[size]
                )
                twin._is_whole = np.ones_like(self._is_whole)
                yield twin

    def split(self, prices: Floats, domain: Allowed, mixture: Mixture, goal: Goal) -> Split | None:
        """At the value nearest to the mean, of the variable whose use the mixture spreads most."""
        values, linked = self._values, domain.linked
        points = np.array([minimum.point for minimum in mixture.minima])
        mean = mixture.mean
        is_whole = self._is_whole[linked.variable]
        spreads = (mixture.weights @ np.abs(points - mean))[linked.variable]
        spreads *= np.diff(linked.value_start) > 2 - is_whole
        if not spreads.any():
            return None
        i = int(spreads.argmax())
        first, last = linked.value_start[i : i + 2]
        x, at = values.x[linked.value[first:last]], mean[linked.variable[i]]
        if is_whole[i]:
            top = first + min(max(np.searchsorted(x, at, "right"), 1), len(x) - 1) - 1
        else:
            top = first + 1 + int(np.abs(x[1:-1] - at).argmin())
        low, high = np.ones((2, len(linked.value)), bool)
        low[top + 1 : last] = False
        high[first : top + is_whole[i]] = False
        halves = [Allowed(relaxed(linked, self._cost, half).linked) for half in (high, low)]
        return Split(float(spreads[i]), halves)
