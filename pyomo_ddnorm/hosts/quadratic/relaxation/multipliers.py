"""The best multipliers for the scale constraints, by a line search on each in turn.

The bound is concave in a multiplier, and its slope is what the relaxed point overspends.
"""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.bound import (
    ROWS_UNMET,
    SOLVED,
    Goal,
    relax,
    tolerance_at,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Model, Shapes, State, Work
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import envelope_segment
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.vectors import copy
from pyomo_ddnorm.scales.arcs import CONVEX
from pyomo_ddnorm.scales.envelope import LEFT, RIGHT
from pyomo_ddnorm.scales.pieces import ScaleTable, holds_zero, least_value, side_floor


@inner
def _paid(table: ScaleTable, scale: int, state: State, j: int, x: float) -> float:
    """What a point of the domain pays."""
    if x == 0.0:
        return least_value(table, scale, state.lower[j], state.upper[j], state.hole[j])
    return side_floor(table, 2 * scale + (x < 0.0), abs(x), state.hole[j])


@inner
def _overspend(
    model: Model, state: State, shapes: Shapes, work: Work, i: int
) -> tuple[float, float]:
    """By how much the relaxed point exceeds row i, and what it spends above the least it must."""
    rows, table, segments = model.rows, model.table, shapes.segments
    spent, forced = 0.0, 0.0
    for e in range(rows.entry_start[i], rows.entry_start[i + 1]):
        j, scale = rows.entry_variable[e], rows.entry_scale[e]
        x = state.x[j]
        if x == 0.0 and holds_zero(state.lower[j], state.upper[j], state.hole[j]):
            continue
        k = envelope_segment(model.terms, shapes, j, x)
        left, right = segments[k, LEFT], segments[k, RIGHT]
        least = least_value(table, scale, state.lower[j], state.upper[j], state.hole[j])
        if segments[k, CONVEX] == 1.0 or left == right:
            paid = _paid(table, scale, state, j, x)
        elif right - left == np.inf:
            paid = least
        else:  # a point on a bridge is a mixture of its ends
            share = (x - left) / (right - left)
            paid = share * _paid(table, scale, state, j, right)
            paid += (1.0 - share) * _paid(table, scale, state, j, left)
        spent, forced = spent + rows.entry_weight[e] * paid, forced + rows.entry_weight[e] * least
    return spent + work.residuals[i], spent - forced


@inner
def _unbracketed_step(price: float, excess: float, free: float, gain: float, tries: int) -> float:
    """The next multiplier while the slope has had one sign only. `gain` is a typical bound gap."""
    if price == 0.0:
        return 0.3 * gain / max(free, excess)
    # Spending falls roughly as a power of its price.
    ratio = free / (free - excess) if free > max(excess, 0.0) else (4.0 if excess > 0.0 else 0.0)
    ratio = min(max(ratio, 0.1), 10.0) ** min(1.3 * 2.0**tries, 64.0)
    if excess < 0.0 and (ratio < 1e-3 or free <= 0.0):
        return 0.0
    return price * min(ratio, 100.0)


@inner
def relax_budgets(
    model: Model, state: State, shapes: Shapes, work: Work, goal: Goal
) -> tuple[float, int, bool]:
    """The node's bound, how the last solve ended, and whether state.x is a blend of two solves."""
    budgets, prices, x = model.terms.budgets, state.multipliers, state.x
    under, over = work.x_under, work.x_over
    inner_goal = Goal(goal.cutoff, 0.1 * goal.absolute, 0.1 * goal.relative, 0.2 * goal.share)
    bound, value, status, blend = -np.inf, 0.0, SOLVED, 0.0
    turn, settled, tries = 0, 0, 0
    # The nearest solves that overspend (low price) and underspend (high price).
    low, low_value, low_slope, high, high_value, high_slope = -1.0, 0.0, 0.0, -1.0, 0.0, 0.0
    stale, last_side, repeats = True, 0, 0
    while True:
        if stale:
            reached, value, status = relax(model, state, shapes, work, inner_goal)
            bound, stale = max(bound, reached), False
        # Once nothing more can be done for the rows, the budgets may still raise the bound.
        usable = status == SOLVED or (status == ROWS_UNMET and work.tally.extended)
        if bound >= goal.cutoff or not usable or len(budgets) == 0:
            return bound, status, False
        i = budgets[turn % len(budgets)]
        excess, free = _overspend(model, state, shapes, work, i)
        side = 1 if excess > 0.0 else -1
        last_side, repeats = side, repeats + 1 if side == last_side else 0
        if excess > 0.0:
            low, low_value, low_slope = prices[i], value, excess
            copy(x, over)
        else:
            high, high_value, high_slope = prices[i], value, excess
            copy(x, under)
        ceiling, crossing, blend = np.inf, 0.0, 0.0
        if low >= 0.0 and high >= 0.0:  # the two tangents meet above the best bound
            crossing = (high_value - low_value + low_slope * low - high_slope * high) / (
                low_slope - high_slope
            )
            ceiling = low_value + low_slope * (crossing - low)
            blend = high_slope / (high_slope - low_slope)
        elif high >= 0.0:
            ceiling = value - excess * high
        on_budget = abs(excess) <= 1e-10 * (abs(model.rows.upper[i]) + free)
        reached = max(low_value if low >= 0.0 else value, high_value if high >= 0.0 else value)
        if on_budget or ceiling - reached <= tolerance_at(goal, reached) or tries >= 50:
            settled = settled + 1 if tries == 0 else 1
            turn, blend = turn + 1, 0.0 if on_budget else blend
            if settled >= len(budgets) or turn >= len(budgets) * (2 if goal.share > 0.0 else 40):
                break
            low, high, tries, last_side = -1.0, -1.0, 0, 0
            continue
        if low >= 0.0 and high >= 0.0:
            secant = high + blend * (low - high)
            price = secant if repeats == 0 and high < 3.0 * low else crossing
            prices[i] = min(max(price, low + 1e-3 * (high - low)), high - 1e-3 * (high - low))
        else:
            gain = goal.cutoff - value if value < goal.cutoff < np.inf else abs(value) + 1e-6
            prices[i] = _unbracketed_step(prices[i], excess, free, gain, tries)
        if not 0.0 <= prices[i] <= 1e100:  # nothing brings the spending down: leave it to branching
            prices[i], tries = max(low, 0.0), 50
        tries, stale = tries + 1, True
    if blend > 0.0:
        for j in range(len(x)):
            x[j], work.x_rest[j] = under[j] + blend * (over[j] - under[j]), 0.0
    return bound, status, blend > 0.0
