"""Proofs from an LP's duals, when some variable can go so far that rounding in its cost matters.

A free variable needs a cost of exactly zero, which no floating-point duals give. So we show that
exact ones exist close by, and pay for the distance to them.
"""

import math

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.hosts.highs.lp.lagrangian import dual_bound
from pyomo_ddnorm.hosts.highs.lp.pool import CutPool
from pyomo_ddnorm.hosts.highs.lp.pricing import NO_CORRECTION, Correction, Prices, Terms
from pyomo_ddnorm.hosts.highs.lp.projection import dense_step, spans_last, sparse_step
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.units import power_of_two
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.pieces import ScaleTable

_ROUNDS = 6
_NEAR = 1e-8  # of the terms of a cost: the LP meant it to be on its target
_COLLAPSE = 1e-6  # a dual that a step cuts to this share of itself was noise
_MOST_DENSE_WORK, _MOST_EXACT_WORK = 2e8, 1e5


class Certifier:
    """After `prove`, `prices` are those of the bound, whose tilt is off by `tilt_error`."""

    def __init__(self, terms: Terms, prices: Prices, table: ScaleTable, pool: CutPool) -> None:
        self._terms = terms
        self._prices = prices
        self._table = table
        self._pool = pool
        self._owner = np.repeat(np.arange(len(terms.row_upper)), np.diff(terms.row_start))
        self.tilt_error = 0.0
        self.repairs = 0

    def prove(
        self,
        domain: Domain,
        duals: Floats,
        weight: float,
        wanted: float,
        slack: float,
        tilted: int = NONE,
        tilt: float = 0.0,
    ) -> float:
        """See `dual_bound`. A bound that is `slack` short of `wanted` is worth repairing."""

        def price(duals: Floats, correction: Correction = NO_CORRECTION) -> float:
            given = self._terms, self._table, self._pool.rows, domain, duals, correction
            return dual_bound(*given, weight, tilted, tilt, self._prices)

        self.tilt_error = 0.0
        best = price(duals)
        if best >= wanted - slack:
            return best
        critical = self._exposed(domain, slack)
        if not critical.any():
            return best
        self.repairs += 1
        moved = duals.copy()
        widely = False
        for _ in range(_ROUNDS):
            correction = self._correct(moved, critical, widely, weight, tilted)
            if correction is None and widely:
                break
            if correction is not None and (spoilt := self._spoilt(moved, correction)).any():
                moved[spoilt] = 0.0
            else:
                bound = -math.inf if correction is None else price(moved, correction)
                exposed = self._exposed(domain, slack) & ~critical
                if correction is not None and bound > best:
                    if tilted != NONE and correction.pinned[tilted]:
                        prices = self._prices
                        self.tilt_error = 2 * (abs(prices.miss[tilted]) + prices.error[tilted])
                    return bound
                if widely and not exposed.any():
                    break
                critical = critical | exposed
                widely = widely or not exposed.any()
            if (bound := price(moved)) >= wanted - slack:
                return bound
            critical |= self._exposed(domain, slack)
        return price(duals if best > -math.inf else 0 * duals)

    def _exposed(self, domain: Domain, slack: float) -> Bools:
        """The variables on which an error in the cost loses, or easily might lose, `slack`."""
        prices = self._prices
        size = len(domain.lower)
        doubt = np.abs(prices.miss) + prices.error[:size]
        near = doubt <= _NEAR * prices.size[:size]
        with np.errstate(invalid="ignore"):
            loss = (doubt + UNIT * prices.size[:size]) * np.maximum(-domain.lower, domain.upper)
        return (near & (loss > 0.1 * slack)) | ((prices.least == -np.inf) & (doubt < np.inf))

    def _equalities(self, count: int) -> Bools:
        equal = np.zeros(count, bool)
        equal[: len(self._terms.row_upper)] = self._terms.row_lower == self._terms.row_upper
        return equal

    def _spoilt(self, duals: Floats, correction: Correction) -> Bools:
        """Duals that would change sign on an inequality, or vanish."""
        left = np.sign(duals) * (duals + correction.shift)
        unsafe = (left <= 2 * correction.radius) & ~self._equalities(len(duals))
        return (duals != 0) & (unsafe | (np.abs(left) <= _COLLAPSE * np.abs(duals)))

    def _correct(
        self, duals: Floats, critical: Bools, widely: bool, weight: float, tilted: int
    ) -> Correction | None:
        """Move the nonzero duals and the tilt, and if `widely` the duals of all equalities."""
        prices = self._prices
        equal = self._equalities(len(duals))
        wanted = np.zeros(len(prices.cost), bool)
        wanted[: len(critical)] = critical & (np.arange(len(critical)) != tilted)
        rows, columns, cells, places = self._cells((duals != 0) | (equal & widely), wanted)
        shift = np.zeros(len(duals))
        radius = np.zeros(len(duals))
        pinned = critical.copy()
        pinned[wanted[: len(critical)]] = False
        if not len(cells):
            return Correction(shift, radius, pinned)
        # Steps are in proportion to an inequality's dual, so that they keep its sign.
        reach = power_of_two(np.where(equal, np.abs(duals).max() or 1.0, np.abs(duals))[rows])
        scaled = cells * reach[places[0]]
        unit = np.zeros(len(columns))
        np.maximum.at(unit, places[1], np.abs(scaled))
        unit = power_of_two(unit)
        shape = (len(rows), len(columns))
        scaled = scaled / unit[places[1]]
        miss = -prices.miss[columns] / unit
        error = prices.error[columns] / unit + 4 * UNIT * np.abs(miss)
        if len(rows) * len(columns) ** 2 > _MOST_DENSE_WORK:
            step = sparse_step(sparse.csr_array((scaled, places), shape), miss, error)
        else:
            matrix = np.zeros(shape)
            np.add.at(matrix, places, scaled)
            step = dense_step(matrix, miss, error)
        if step is None:
            return None
        shift[rows], radius[rows] = reach * step.centre, reach * step.radius
        pinned[columns[step.met]] = True
        if len(step.others):
            costs = np.array([self._terms.linear[columns] * (weight != 0), prices.target[columns]])
            stacked = np.vstack([matrix, costs / unit])
            work = 0
            for k, shares in zip(step.others, step.shares.T):
                part = stacked[:, [*step.met[np.abs(shares) > 1e-10], k]]
                work += part.size * part.shape[1]
                pinned[columns[k]] = work < _MOST_EXACT_WORK and spans_last(part)
        return Correction(shift, radius, pinned)

    def _cells(self, rows: Bools, columns: Bools) -> tuple[Ints, Ints, Floats, tuple[Ints, Ints]]:
        """The rows and columns that meet, their cells, and each cell's place among them."""
        terms = self._terms
        cuts = self._pool.rows
        row = self._owner
        column = terms.row_variable
        cells = terms.row_coefficient
        if len(cuts.bound):
            owner = len(terms.row_upper) + np.repeat(range(len(cuts.bound)), np.diff(cuts.start))
            row = np.append(row, owner)
            column = np.append(column, cuts.column)
            cells = np.append(cells, cuts.coefficient)
        kept = np.flatnonzero(rows[row] & columns[column] & (cells != 0))
        row = row[kept]
        column = column[kept]
        used = np.flatnonzero(np.bincount(row)), np.flatnonzero(np.bincount(column))
        return *used, cells[kept], (used[0].searchsorted(row), used[1].searchsorted(column))
