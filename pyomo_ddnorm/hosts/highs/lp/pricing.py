"""Reduced costs in twice the working precision, each with a bound on its error."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.pool import CutRows
from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import add_product, sum_error, two_product, two_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS, SPARE_ARCS, arc_capacity

_NOISE = 1e-14  # of the largest dual. Any duals prove something, and zeros prove more than noise.


class Terms(NamedTuple):
    """A separable problem, with its rows in the LP's units and its entries sorted by variable."""

    row_start: Ints
    row_variable: Ints
    row_coefficient: Floats
    row_lower: Floats
    row_upper: Floats
    linear: Floats
    ridge: Floats
    softplus: Floats
    unit: Floats
    entry_start: Ints
    entry: Ints
    entry_scale: Ints
    entry_row: Ints
    entry_weight: Floats


class Prices(NamedTuple):
    """Work arrays, which describe each phi_j after a call of `dual_bound`."""

    cost: Floats  # of each column of a point. The true one is within `error` of cost + rest.
    rest: Floats
    error: Floats
    lost: Floats  # the sizes of the terms in `rest`
    size: Floats  # and of those in `cost`
    target: Floats  # the nearest cost at which phi_j is level far out
    miss: Floats  # target - cost - rest
    least: Floats
    multiplier: Floats  # in the order of Terms.entry
    arcs: Floats
    arc_start: Ints


class Correction(NamedTuple):
    """Some multipliers within `radius` of duals + `shift` give each pinned variable its target."""

    shift: Floats
    radius: Floats
    pinned: Bools


NO_CORRECTION = Correction(np.zeros(0), np.zeros(0), np.zeros(0, bool))


def flatten_terms(model: Separable, units: Units) -> tuple[Terms, Prices]:
    problem, entries = model.problem, model.problem.entries
    rows = sparse.csr_array(problem.rows)
    order = np.argsort(entries.variable, kind="stable")
    terms = Terms(
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.int64),
        rows.data / np.repeat(units.row, np.diff(rows.indptr)),
        problem.row_lower / units.row,
        problem.row_upper / units.row,
        np.array(problem.linear, float),
        np.array(problem.ridge, float),
        np.array(model.softplus, float),
        units.variable,
        np.searchsorted(entries.variable[order], np.arange(problem.size + 1)),
        order,
        entries.scale[order],
        entries.owner[order],
        (entries.weight / np.append(units.row, 1.0)[entries.owner])[order],
    )
    arcs = (SPARE_ARCS + 2) * problem.size + 2 * arc_capacity(entries.table, entries.scale).sum()
    prices = Prices._make(
        [
            *np.zeros((5, problem.size + len(entries) + len(model.smooth))),
            *np.zeros((3, problem.size)),
            np.zeros(len(entries)),
            np.zeros((arcs, ARC_COLUMNS)),
            np.zeros(problem.size + 1, np.int64),
        ]
    )
    return terms, prices


@inner
def _add(prices: Prices, columns: Ints, cells: Floats, factor: float, radius: float) -> None:
    """Add a multiple of a row to the costs. Where all is exact, as with whole data, none errs."""
    cost, rest, error, lost, size = prices[:5]
    for k, j in enumerate(columns):
        product, below = two_product(factor, cells[k])
        cost[j], beyond = two_sum(cost[j], product)
        rest[j] += below + beyond
        lost[j] += abs(below) + abs(beyond)
        size[j] += abs(product)
        error[j] += radius * abs(cells[k])


@inner
def settle_cost(prices: Prices, j: int, rows: int) -> bool:
    """Finish a sum over at most so many rows. False if it overflowed."""
    prices.cost[j], prices.rest[j] = two_sum(prices.cost[j], prices.rest[j])
    prices.error[j] = 1.01 * prices.error[j] + sum_error(4 * rows + 4, prices.lost[j])
    return abs(prices.cost[j]) + prices.error[j] < np.inf


@inner
def _start(prices: Prices, j: int, factor: float, cell: float, doubt: float) -> None:
    prices.cost[j], prices.rest[j] = two_product(factor, cell)
    prices.lost[j], prices.size[j], prices.error[j] = abs(prices.rest[j]), abs(factor * cell), doubt


@inner
def price_rows(
    terms: Terms,
    cuts: CutRows,
    duals: Floats,
    correction: Correction,
    weight: float,
    tilted: int,
    tilt: float,
    prices: Prices,
) -> tuple[float, float]:
    """Subtract the rows from the costs. Returns what their limits add, and the size of that sum.

    Duals that are noise, or that lean on a missing limit, become zero. A correction keeps the sign
    of each inequality's dual.
    """
    rows, size, corrected = len(terms.row_upper), len(terms.linear), len(correction.shift) > 0
    total = rest = magnitude = largest = 0.0
    for i in range(len(duals)):
        largest = max(largest, abs(duals[i]))
    for j in range(len(prices.cost)):
        _start(prices, j, weight, terms.linear[j] if j < size else 0.0, 0.0)
    for i in range(rows + len(cuts.bound)):
        limit = cuts.bound[i - rows] if i >= rows else terms.row_upper[i]
        if duals[i] > 0.0:
            limit = np.inf if i >= rows else terms.row_lower[i]
        if abs(limit) == np.inf or not abs(duals[i]) > _NOISE * largest * (not corrected):
            duals[i] = 0.0
    for k, i in enumerate(terms.entry_row):
        doubt = 0.0
        if corrected and i != OBJECTIVE:
            doubt = (abs(correction.shift[i]) + correction.radius[i]) * terms.entry_weight[k]
        price = weight if i == OBJECTIVE else -duals[i]
        _start(prices, size + terms.entry[k], price, terms.entry_weight[k], doubt)
    if tilted >= 0:
        prices.cost[tilted], beyond = two_sum(prices.cost[tilted], tilt)
        prices.rest[tilted] += beyond
        prices.lost[tilted] += abs(beyond)
        prices.size[tilted] += abs(tilt)
    for i in range(rows + len(cuts.bound)):
        shift, radius = (correction.shift[i], correction.radius[i]) if corrected else (0.0, 0.0)
        if duals[i] == 0.0 and shift == 0.0 and radius == 0.0:
            continue
        if i < rows:
            span = slice(terms.row_start[i], terms.row_start[i + 1])
            columns, cells = terms.row_variable[span], terms.row_coefficient[span]
            limit = terms.row_lower[i] if duals[i] > 0.0 else terms.row_upper[i]
        else:
            span = slice(cuts.start[i - rows], cuts.start[i - rows + 1])
            columns, cells, limit = cuts.column[span], cuts.coefficient[span], cuts.bound[i - rows]
        _add(prices, columns, cells, -duals[i], radius)
        if shift != 0.0:
            _add(prices, columns, cells, -shift, 0.0)
        total, rest = add_product(total, rest - radius * abs(limit), duals[i] + shift, limit)
        magnitude += (abs(duals[i]) + abs(shift) + radius) * abs(limit)
    return total + rest, magnitude
