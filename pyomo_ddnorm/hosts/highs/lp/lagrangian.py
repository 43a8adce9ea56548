"""Bounds from multipliers alone, which hold however well the LP was solved.

With multipliers on the rows, the problem falls apart into one function for each variable,

    phi_j(z) = cost_j z + curvature_j z^2 + sum of multiplier_e scale_e(z),

and each is minimised exactly on its domain. Level sets of phi_j then shrink that domain.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.pool import CutRows
from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.arcs import (
    ARC_COLUMNS,
    SIGN,
    SPARE_ARCS,
    arc_capacity,
    build_arcs,
    sublevel_domain,
    tilted_minimum,
)
from pyomo_ddnorm.scales.pieces import C1, C2, END, FORM, PARAM, POWER, ScaleTable, scale_value

# A cost that would run a variable to infinity counts as zero, if it is no more than this share of
# the terms that it is the sum of. The bound then holds for data that differ by that share.
CANCELLATION = 1e-10
_ROUNDING = 1e-15
COST, SIZE, LEAST = range(3)


class Terms(NamedTuple):
    """A separable problem, with its rows in the LP's units and its entries sorted by variable."""

    row_start: Ints
    row_variable: Ints
    row_coefficient: Floats
    row_limits: Floats  # lower, then upper
    objective: Floats  # linear, ridge and softplus weights
    entry_start: Ints
    entry: Ints
    entry_scale: Ints
    entry_row: Ints
    entry_weight: Floats


class Prices(NamedTuple):
    """Work arrays, which describe each phi_j after a call of `dual_bound`."""

    of_point: Floats  # COST, the SIZE of the terms in it, and the LEAST of phi_j
    multiplier: Floats  # in the order of Terms.entry
    arcs: Floats
    arc_start: Ints


def flatten_terms(model: Separable, units: Units) -> tuple[Terms, Prices]:
    problem, entries = model.problem, model.problem.entries
    rows = sparse.csr_array(problem.rows)
    order = np.argsort(entries.variable, kind="stable")
    terms = Terms(
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.int64),
        rows.data / np.repeat(units.row, np.diff(rows.indptr)),
        np.array([problem.row_lower, problem.row_upper]) / units.row,
        np.array([problem.linear, problem.ridge, model.softplus], float),
        np.searchsorted(entries.variable[order], np.arange(problem.size + 1)),
        order,
        entries.scale[order],
        entries.owner[order],
        (entries.weight / np.append(units.row, 1.0)[entries.owner])[order],
    )
    arcs = (SPARE_ARCS + 2) * problem.size + 2 * arc_capacity(entries.table, entries.scale).sum()
    prices = Prices(
        np.zeros((3, problem.size + len(entries) + len(model.smooth))),
        np.zeros(len(entries)),
        np.zeros((arcs, ARC_COLUMNS)),
        np.zeros(problem.size + 1, np.int64),
    )
    return terms, prices


@inner
def _charge(
    start: int, end: int, columns: Ints, cells: Floats, dual: float, of_point: Floats
) -> None:
    for k in range(start, end):
        of_point[COST, columns[k]] -= dual * cells[k]
        of_point[SIZE, columns[k]] += abs(dual * cells[k])


@inner
def _price_rows(
    terms: Terms, cuts: CutRows, duals: Floats, of_point: Floats
) -> tuple[float, float]:
    """Subtract the rows from the costs. Returns what their limits add, and the size of that sum.

    Duals that are noise, or that lean on a missing limit, become zero.
    """
    rows, total, size, largest = terms.row_limits.shape[1], 0.0, 0.0, 0.0
    for i in range(len(duals)):
        largest = max(largest, abs(duals[i]))
    for i in range(rows + len(cuts.bound)):
        dual, k = duals[i], i - rows
        if k < 0:
            limit = terms.row_limits[0 if dual > 0.0 else 1, i]
        else:
            limit = cuts.bound[k] if dual < 0.0 else np.inf
        if abs(limit) == np.inf or not abs(dual) > 1e-14 * largest:
            duals[i] = 0.0
            continue
        total, size = total + dual * limit, size + abs(dual * limit)
        if k < 0:
            start, end = terms.row_start[i], terms.row_start[i + 1]
            _charge(start, end, terms.row_variable, terms.row_coefficient, dual, of_point)
        else:
            _charge(cuts.start[k], cuts.start[k + 1], cuts.column, cuts.coefficient, dual, of_point)
    return total, size


@inner
def _forgive(cost: float, size: float, least: float, most: float) -> float:
    """A cost outside [least, most] has no minimum. Move it inside if only rounding is to blame."""
    inside = min(max(cost, least), most)
    return inside if abs(inside - cost) <= CANCELLATION * size else cost


@inner
def _final_slope(arcs: Floats, k: int, sign: float) -> float:
    """How fast an outermost arc grows in the end, or inf if no cost can outrun it."""
    steep = arcs[k, C2] > 0.0 or (arcs[k, FORM] == POWER and arcs[k, PARAM] > 1.0)
    return arcs[k, C1] if arcs[k, END] == np.inf and arcs[k, SIGN] == sign and not steep else np.inf


@inner
def _softplus_minimum(weight: float, cost: float, size: float, lower: float, upper: float) -> float:
    share = -_forgive(cost, size + weight, -weight, 0.0) / weight
    z = -np.inf if share <= 0.0 else np.inf if share >= 1.0 else math.log(share / (1.0 - share))
    z = min(max(z, lower), upper)
    if abs(z) == np.inf:
        return 0.0 if 0.0 <= share <= 1.0 else -np.inf
    return weight * (math.log1p(math.exp(-abs(z))) + z * ((z > 0.0) - share))


@inner
def _minimise(
    terms: Terms, table: ScaleTable, prices: Prices, domain: Domain, j: int, weight: float
) -> float:
    """The least of phi_j. Its arcs are stored, unless it is linear or a softplus."""
    lower, upper, at = domain.lower[j], domain.upper[j], prices.arc_start[j]
    begin, end = terms.entry_start[j], terms.entry_start[j + 1]
    cost, size = prices.of_point[COST, j], prices.of_point[SIZE, j]
    curvature, softplus = weight * terms.objective[1, j], weight * terms.objective[2, j]
    prices.arc_start[j + 1] = at
    if abs(cost) <= 4.0 * _ROUNDING * size:
        cost = 0.0
    if softplus > 0.0:
        return _softplus_minimum(softplus, cost, size, lower, upper)
    if (begin == end and curvature == 0.0) or lower == upper == 0.0:
        least, most = 0.0 if upper == np.inf else -np.inf, 0.0 if lower == -np.inf else np.inf
        cost = prices.of_point[COST, j] = _forgive(cost, size, least, most)
        return cost * (lower if cost > 0.0 else upper) if cost != 0.0 else 0.0
    scales, multipliers, arcs = (
        terms.entry_scale[begin:end],
        prices.multiplier[begin:end],
        prices.arcs,
    )
    last = build_arcs(table, scales, multipliers, curvature, lower, upper, domain.hole[j], arcs, at)
    prices.arc_start[j + 1] = last
    if last > at:
        cost = _forgive(
            cost, size, -_final_slope(arcs, last - 1, 1.0), _final_slope(arcs, at, -1.0)
        )
    prices.of_point[COST, j] = cost
    return tilted_minimum(arcs, at, last, -cost)[0]


@lean_kernel
def dual_bound(
    terms: Terms,
    table: ScaleTable,
    cuts: CutRows,
    domain: Domain,
    duals: Floats,
    weight: float,
    tilted: int,
    tilt: float,
    prices: Prices,
) -> float:
    """A lower bound on weight * (objective - constant) + tilt * z[tilted] over feasible points."""
    size, of_point = len(domain.lower), prices.of_point
    for k in range(of_point.shape[1]):
        cost = weight * terms.objective[0, k] if k < size else 0.0
        of_point[COST, k] = cost + (tilt if k == tilted else 0.0)
        of_point[SIZE, k] = abs(of_point[COST, k])
    total, magnitude = _price_rows(terms, cuts, duals, of_point)
    for j in range(size):
        for k in range(terms.entry_start[j], terms.entry_start[j + 1]):
            price = weight if terms.entry_row[k] == OBJECTIVE else -duals[terms.entry_row[k]]
            multiplier = price * terms.entry_weight[k] + of_point[COST, size + terms.entry[k]]
            prices.multiplier[k] = max(multiplier, 0.0)
            if multiplier < 0.0:  # cuts on t_e have overpaid it
                left = scale_value(table, terms.entry_scale[k], domain.lower[j])
                right = scale_value(table, terms.entry_scale[k], domain.upper[j])
                total += multiplier * max(left, right)
        least = of_point[LEAST, j] = _minimise(terms, table, prices, domain, j, weight)
        total, magnitude = total + least, magnitude + abs(least)
    if total == np.inf:
        return total
    return total - _ROUNDING * magnitude if total == total else -np.inf


@lean_kernel
def shrink_domain(terms: Terms, prices: Prices, gap: float, domain: Domain) -> None:
    """Keep the points at which phi_j exceeds its least by at most `gap`."""
    lower, upper, hole = domain
    for j in range(len(lower)):
        cost, least = prices.of_point[COST, j], prices.of_point[LEAST, j]
        level = least + gap + 1e-12 * (abs(least) + gap)
        begin, end = prices.arc_start[j], prices.arc_start[j + 1]
        if lower[j] == upper[j] or terms.objective[2, j] > 0.0:
            continue
        if begin < end:
            low, high, rim = sublevel_domain(prices.arcs, begin, end, -cost, level)
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
            if terms.entry_start[j] < terms.entry_start[j + 1]:
                hole[j] = max(hole[j], rim)
        elif cost > 0.0:
            upper[j] = min(upper[j], level / cost)
        elif cost < 0.0:
            lower[j] = max(lower[j], level / cost)
