"""Shrink domains by what each row, and the incumbent, leaves for each variable."""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import sum_error
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.problem.rows import Rows
from pyomo_ddnorm.scales.pieces import ScaleTable, least_value, side_reach

_TINY = 1e-250  # intervals may shrink toward zero for ever, and the margin must not underflow
_WORTHWHILE = 1e-3  # a bound must move by this share of its interval to earn another pass
_HUGE = 1e13  # a row's bound on a variable beyond this helps nobody


@inner
def tidy_domain(j: int, integer: bool, lower: Floats, upper: Floats, hole: Floats) -> bool:
    """Move a variable's bounds out of its hole and onto integers. False if nothing is left."""
    if hole[j] >= 0.0:
        if integer and hole[j] < 1e6:
            hole[j] = (math.floor(hole[j]) + 1.0) * (1.0 - 1e-9)
        if lower[j] >= -hole[j] and upper[j] <= hole[j]:
            return False
        if lower[j] >= -hole[j]:
            lower[j] = max(lower[j], hole[j])
        elif upper[j] <= hole[j]:
            upper[j] = min(upper[j], -hole[j])
    if integer:
        lower[j], upper[j] = np.ceil(lower[j] - 1e-9), np.floor(upper[j] + 1e-9)
    return lower[j] <= upper[j]


@inner
def _narrow(j: int, low: float, high: float, lower: Floats, upper: Floats) -> bool:
    """Intersect an interval with [low, high]. True if it shrank enough to matter."""
    before = upper[j] - lower[j]
    first_bound = (low > lower[j] == -np.inf) or (high < upper[j] == np.inf)
    lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return first_bound or upper[j] - lower[j] < (1.0 - _WORTHWHILE) * before


@inner
def _propagate_side(
    rows: Rows, table: ScaleTable, i: int, sign: float, lower: Floats, upper: Floats, hole: Floats
) -> int:
    """Use sign * row <= limit. Returns -1 if it cannot hold, 1 if a domain shrank, else 0."""
    limit = rows.upper[i] if sign > 0.0 else -rows.lower[i]
    if limit == np.inf:
        return 0
    least, size, unbounded = 0.0, abs(limit), 0
    for k in range(rows.start[i], rows.start[i + 1]):
        a, j = sign * rows.coefficient[k], rows.variable[k]
        term = a * (lower[j] if a > 0.0 else upper[j])
        if term == -np.inf:
            unbounded += 1
        else:
            least, size = least + term, size + abs(term)
    for e in range(rows.entry_start[i], rows.entry_start[i + 1]):
        j = rows.entry_variable[e]
        paid = least_value(table, rows.entry_scale[e], lower[j], upper[j], hole[j])
        least, size = least + rows.entry_weight[e] * paid, size + rows.entry_weight[e] * paid
    count = rows.start[i + 1] - rows.start[i] + rows.entry_start[i + 1] - rows.entry_start[i]
    margin = LIMIT_MARGIN * max(size, _TINY) + sum_error(count, size)
    slack = limit - least + (margin if size > 0.0 else 0.0)
    if least == np.inf or (slack < 0.0 and unbounded == 0):
        return -1
    shrank = False
    for k in range(rows.start[i], rows.start[i + 1] if unbounded <= 1 else 0):
        a, j = sign * rows.coefficient[k], rows.variable[k]
        own = lower[j] if a > 0.0 else upper[j]
        if unbounded == 0 or abs(own) == np.inf:
            edge = slack / a + (own if unbounded == 0 else 0.0)
            if abs(edge) < _HUGE:
                low, high = (-np.inf, edge) if a > 0.0 else (edge, np.inf)
                shrank |= _narrow(j, low, high, lower, upper)
    for e in range(rows.entry_start[i], rows.entry_start[i + 1] if unbounded == 0 else 0):
        j, scale = rows.entry_variable[e], rows.entry_scale[e]
        if lower[j] < upper[j]:
            budget = slack / rows.entry_weight[e]
            budget += least_value(table, scale, lower[j], upper[j], hole[j])
            low, high = (
                side_reach(table, 2 * scale + 1, budget),
                side_reach(table, 2 * scale, budget),
            )
            shrank |= _narrow(j, -low, high, lower, upper)
    return 1 if shrank else 0


@lean_kernel
def propagate(
    rows: Rows, table: ScaleTable, lower: Floats, upper: Floats, hole: Floats, passes: int
) -> bool:
    """Shrink a domain in place. False if it holds no feasible point under the cutoff."""
    shrank = True
    for sweep in range(passes + 1):
        for j in range(len(lower)):
            if not tidy_domain(j, rows.integer[j], lower, upper, hole):
                return False
        if not shrank or sweep == passes:
            break
        shrank = False
        for side in range(2 * len(rows.upper)):
            sign = 1.0 - 2.0 * (side % 2)
            outcome = _propagate_side(rows, table, side // 2, sign, lower, upper, hole)
            if outcome < 0:
                return False
            shrank |= outcome > 0
    return True
