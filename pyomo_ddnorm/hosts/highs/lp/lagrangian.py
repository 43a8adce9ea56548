"""Bounds from multipliers alone, which hold however well the LP was solved.

With multipliers on the rows, the problem falls apart into one function for each variable,

    phi_j(z) = cost_j z + curvature_j z^2 + sum of multiplier_e scale_e(z),

and each is minimised exactly on its domain. Level sets of phi_j then shrink that domain.
A cost is known only to within its error, so phi_j also pays error_j |z|.
"""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.pool import CutRows
from pyomo_ddnorm.hosts.highs.lp.pricing import Correction, Prices, Terms, price_rows, settle_cost
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error, two_sum
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.arcs import SIGN, build_arcs, sublevel_domain, tilted_minimum
from pyomo_ddnorm.scales.pieces import C1, C2, FORM, PARAM, POWER, ScaleTable, scale_value

_ROUNDING = 1e-15  # of the sizes of the bound's parts, each of which takes a few operations
_FARTHEST = 1e9  # in a variable's units: a bound beyond this would only spoil the LP


@inner
def _final_slope(arcs: Floats, k: int, sign: float) -> float:
    """How fast an outermost arc grows in the end, or inf if no cost can outrun it."""
    steep = arcs[k, C2] != 0.0 or (arcs[k, FORM] == POWER and arcs[k, PARAM] > 1.0)
    return arcs[k, C1] if arcs[k, SIGN] == sign and not steep else np.inf


@inner
def _aim(prices: Prices, j: int, rise: float, fall: float, pinned: bool) -> tuple[float, float]:
    """The cost and its error. phi_j is level far out at a cost of -rise or of fall.

    The nearer of those is the `target`, which a correction gives to a pinned variable exactly.
    """
    cost = prices.cost[j]
    if not pinned:
        prices.target[j] = -rise if abs(cost + rise) <= abs(cost - fall) else fall
    prices.miss[j] = (prices.target[j] - cost) - prices.rest[j]
    if pinned:
        prices.cost[j] = prices.target[j]
        return prices.target[j], 0.0
    return cost, prices.error[j] + abs(prices.rest[j])


@inner
def _linear_minimum(cost: float, error: float, lower: float, upper: float) -> float:
    """cost z - error |z| is concave, so it is least at an end."""
    left, right = cost - math.copysign(error, lower), cost - math.copysign(error, upper)
    return min(left * lower if left != 0.0 else 0.0, right * upper if right != 0.0 else 0.0)


@inner
def _softplus_minimum(weight: float, cost: float, lower: float, upper: float) -> float:
    share = -cost / weight
    z = -np.inf if share <= 0.0 else np.inf if share >= 1.0 else math.log(share / (1.0 - share))
    z = min(max(z, lower), upper)
    if abs(z) == np.inf:
        return 0.0 if -weight <= cost <= 0.0 else -np.inf
    least = weight * (math.log1p(math.exp(-abs(z))) + z * ((z > 0.0) - share))
    return least - _ROUNDING * abs(cost * z)


@inner
def _minimise(
    terms: Terms,
    table: ScaleTable,
    prices: Prices,
    domain: Domain,
    j: int,
    weight: float,
    pinned: bool,
) -> float:
    """The least of phi_j. Its arcs are stored, unless it is linear or a softplus."""
    lower, upper, at = domain.lower[j], domain.upper[j], prices.arc_start[j]
    begin, end = terms.entry_start[j], terms.entry_start[j + 1]
    curvature, softplus = weight * terms.ridge[j], weight * terms.softplus[j]
    prices.arc_start[j + 1] = at
    if softplus > 0.0:
        cost, error = _aim(prices, j, softplus, 0.0, pinned)
        error += 2.0 * UNIT * abs(cost) if error > 0.0 else 0.0
        low = _softplus_minimum(softplus, cost - error, lower, upper)
        return min(low, _softplus_minimum(softplus, cost + error, lower, upper))
    if (begin == end and curvature == 0.0) or lower == upper == 0.0:
        cost, error = _aim(prices, j, 0.0, 0.0, pinned)
        return _linear_minimum(cost, error, lower, upper)
    scales, multipliers = terms.entry_scale[begin:end], prices.multiplier[begin:end]
    arcs = prices.arcs
    last = build_arcs(table, scales, multipliers, curvature, lower, upper, domain.hole[j], arcs, at)
    prices.arc_start[j + 1] = last
    if last == at:
        return np.inf
    rise, fall = _final_slope(arcs, last - 1, 1.0), _final_slope(arcs, at, -1.0)
    # The slope of |z| alone is its multiplier, exactly. Any other is a rounded sum.
    exact = multipliers[0] if end - begin == 1 else 0.0
    spare = 1.0 - sum_error(end - begin + 16, 1.0)
    rise, fall = rise if rise == exact else spare * rise, fall if fall == exact else spare * fall
    cost, error = _aim(prices, j, rise, fall, pinned)
    for k in range(at, last):
        if error > 0.0 or arcs[k, C1] != exact:
            arcs[k, C1] -= error + sum_error(end - begin, abs(arcs[k, C1]))
    least, where = tilted_minimum(arcs, at, last, -cost)
    return least - _ROUNDING * abs(cost * where) if least > -np.inf else least


@lean_kernel
def dual_bound(
    terms: Terms,
    table: ScaleTable,
    cuts: CutRows,
    domain: Domain,
    duals: Floats,
    correction: Correction,
    weight: float,
    tilted: int,
    tilt: float,
    prices: Prices,
) -> float:
    """A lower bound on weight * (objective - constant) + tilt * z[tilted] over feasible points."""
    size, rest = len(domain.lower), 0.0
    total, magnitude = price_rows(terms, cuts, duals, correction, weight, tilted, tilt, prices)
    for j in range(size):
        overpaid, sound = 0.0, settle_cost(prices, j, len(duals))
        for k in range(terms.entry_start[j], terms.entry_start[j + 1]):
            t = size + terms.entry[k]
            sound &= settle_cost(prices, t, len(duals))
            doubt = prices.error[t] + abs(prices.rest[t])
            multiplier = prices.cost[t] - (doubt + 2.0 * UNIT * abs(prices.cost[t])) * (doubt > 0.0)
            prices.multiplier[k] = max(multiplier, 0.0)
            if multiplier < 0.0:  # cuts on t_e have overpaid it
                left = scale_value(table, terms.entry_scale[k], domain.lower[j])
                right = scale_value(table, terms.entry_scale[k], domain.upper[j])
                overpaid += multiplier * max(left, right)
        pinned = len(correction.pinned) > 0 and correction.pinned[j]
        least = prices.least[j] = _minimise(terms, table, prices, domain, j, weight, pinned)
        total, lost = two_sum(total, least + overpaid if sound else -np.inf)
        rest, magnitude = rest + lost, magnitude + abs(least) + abs(overpaid)
    if total == np.inf:
        return total
    return total + rest - _ROUNDING * magnitude if abs(total) < np.inf else -np.inf


@lean_kernel
def shrink_domain(terms: Terms, prices: Prices, gap: float, domain: Domain) -> None:
    """Keep the points at which phi_j exceeds its least by at most `gap`."""
    lower, upper, hole = domain
    for j in range(len(lower)):
        cost, least = prices.cost[j], prices.least[j]
        level = least + gap + 1e-12 * (abs(least) + gap)
        begin, end = prices.arc_start[j], prices.arc_start[j + 1]
        low, high, error = -np.inf, np.inf, prices.error[j] + abs(prices.rest[j])
        if lower[j] == upper[j] or terms.softplus[j] > 0.0:
            continue
        if begin < end:
            low, high, rim = sublevel_domain(prices.arcs, begin, end, -cost, level)
            if terms.entry_start[j] < terms.entry_start[j + 1]:
                hole[j] = max(hole[j], rim)
        elif abs(cost) > error:
            edge = level / (abs(cost) - math.copysign(error, level))
            low, high = (low, edge) if cost > 0.0 else (-edge, high)
        far = _FARTHEST * terms.unit[j]
        lower[j] = max(lower[j], low if low > -far else -np.inf)
        upper[j] = min(upper[j], high if high < far else np.inf)
