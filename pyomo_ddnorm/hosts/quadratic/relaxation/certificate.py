"""The bound at a point, with every rounding error paid for.

For a convex smooth part F, any x, and u = -grad F(x), no point of the domain is worth less than

    F(x) + sum_j [u_j x_j + min_z (h_j(z) - u_j z)],     h_j(z) = d_j z^2 + the scale terms of z.

So the bound is true however far x is from the optimum, and at the optimum it is the envelope's.
An error e_j in u_j takes e_j (|z| + |x_j|) off the bracket. A variable for which that is dear gets
an exact slope instead, from `flat`. That step, of length s, costs at most s^2, and adds up to
s sqrt(H_jj) to the error of every other slope.
"""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.flat import EXACT, PAYS, exact_slopes
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    LENT_SHARE,
    MOST_EXTENDED_MEMBERS,
    Model,
    Shapes,
    State,
    Terms,
    Work,
    can_extend,
    is_gone,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import envelope_segment
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error
from pyomo_ddnorm.scales.arcs import SIGN, arc_minimum
from pyomo_ddnorm.scales.envelope import LEFT, RIGHT, segment_derivatives
from pyomo_ddnorm.scales.pieces import END, START, least_value

_ROUNDS = 4
_FEW = 24  # flat variables; their factor is cheap even if it can only serve to fix variables
_NEGLIGIBLE = 0.02  # of the tolerance, for one variable


@inner
def _least(arcs: Floats, begin: int, end: int, u: float, error: float) -> float:
    """Of h(z) - u z - error |z|."""
    least = np.inf
    for k in range(begin, end):
        slope = u + error * arcs[k, SIGN]
        least = min(least, arc_minimum(arcs, k, slope, arcs[k, START], arcs[k, END])[0])
    return least


@inner
def _wanted_slope(terms: Terms, shapes: Shapes, j: int, x: float, u: float, error: float) -> float:
    """A slope of the envelope at x that is near u, and a hair nearer zero."""
    segments, k = shapes.segments, envelope_segment(terms, shapes, j, x)
    u = math.copysign(max(abs(u) - error, 0.0), u)
    if x > segments[k, LEFT]:
        u = max(u, segment_derivatives(segments, k, x)[0])
    k += x >= segments[k, RIGHT]
    if k < shapes.segment_end[j]:
        u = min(u, segment_derivatives(segments, k, x)[0])
    return u * (1.0 - 8.0 * UNIT) if abs(u) < np.inf else 0.0


@inner
def _brackets(
    model: Model,
    state: State,
    shapes: Shapes,
    work: Work,
    focus: Ints,
    step: float,
    negligible: float,
    count: int,
) -> tuple[float, int]:
    """The sum of the brackets after a step of this length. Variables for which the error costs
    more than is `negligible` join the first `count` members: the new count is returned too.
    """
    smooth, terms, dual, tally = model.smooth, model.terms, work.dual, work.tally
    total, size, slight = 0.0, 0.0, negligible * min(50.0 / len(state.x), 1.0)
    for j in focus:
        x, lower, upper = state.x[j], state.lower[j], state.upper[j]
        if is_gone(state, j):
            continue
        begin, end = terms.arc_first[j], shapes.arc_end[j]
        if dual.role[j] == EXACT:
            u, error = dual.slope[j], 0.0
            least = _least(shapes.arcs, begin, end, u, error)
        else:
            u, least = work.slope[j], work.minimum[j]
            estimate, error = least + u * x, work.error[j] + 8.0 * UNIT * abs(work.gradient[j])
            if step > 0.0:
                bend = (
                    tally.steepness * smooth.norms[j] ** 2 + tally.boost * smooth.row_curvature[j]
                )
                error += step * math.sqrt(bend)
            error, reach = 0.0 if lower == upper else error, max(-lower, upper)
            if terms.curvature[j] > 0.0:  # no minimum lies beyond that of d z^2 - |u z|
                beyond = (abs(u) + error) / (2.0 * terms.curvature[j])
                reach = min(reach, max(beyond, state.hole[j], terms.least[j], lower, -upper))
            if u == -work.gradient[j] and error * (reach + abs(x)) <= slight:
                least -= error * reach
            else:
                u = -work.gradient[j]
                least = _least(shapes.arcs, begin, end, u, error)
            dear = not estimate - (least + u * x - error * abs(x)) <= negligible
            if dear and least < np.inf and dual.role[j] == PAYS and count < len(work.members):
                work.members[count], count = j, count + 1
        dual.slope[j], dual.error[j], dual.minimum[j] = u, error, least
        total += least + u * x - error * abs(x)
        size += abs(least) + abs(u * x) if least < np.inf else 0.0
    tally.effort += 30.0 * len(focus)
    return total - sum_error(len(focus) + 8, size), count


@inner
def _floor_bound(model: Model, state: State, work: Work) -> float:
    """The least that the smooth part can be, plus the penalties that the node must pay."""
    rows, paid = model.rows, 0.0
    for e in range(rows.entry_start[-2], rows.entry_start[-1]):
        j, scale = rows.entry_variable[e], rows.entry_scale[e]
        least = least_value(model.table, scale, state.lower[j], state.upper[j], state.hole[j])
        paid += state.multipliers[-1] * rows.entry_weight[e] * least
    floor = work.tally.floor
    if paid == 0.0 or paid == np.inf:
        return floor
    return floor + paid - sum_error(len(rows.entry_weight) + 8, paid) - 2.0 * UNIT * abs(floor)


@inner
def certify(
    model: Model,
    state: State,
    shapes: Shapes,
    work: Work,
    focus: Ints,
    value: float,
    primal: float,
    tolerance: float,
) -> float:
    """A bound, from the point that was last evaluated and priced. There the smooth part is worth
    `value`, and the relaxation `primal`. Sets work.dual, and the bound that goes with it.
    """
    tally, dual, extended = work.tally, work.dual, work.tally.extended
    negligible = max(_NEGLIGIBLE * tolerance, tally.value_error)
    bound, step, count = -np.inf, 0.0, int(np.int64(0))
    # Any stiffness that keeps F convex will do, and the least leaves H best conditioned.
    boost, tally.boost = tally.boost, 1.1 * LENT_SHARE
    for j in focus:
        dual.role[j] = PAYS
    for turn in range(_ROUNDS):
        total, grown = _brackets(model, state, shapes, work, focus, step, negligible, count)
        total += value - tally.value_error - step * step
        valid = total == total and 2.0 * step <= tally.leeway and abs(value) < np.inf
        tally.dual = total if valid else -np.inf
        bound = max(bound, tally.dual)
        if grown == count or turn == _ROUNDS - 1:
            break
        if grown > _FEW and primal - tolerance <= max(
            tally.known, _floor_bound(model, state, work)
        ):
            break  # as when wide data is fitted exactly
        count = grown
        for j in work.members[:count]:
            if dual.role[j] != EXACT:
                u, error = -work.gradient[j], work.noise[j]
                dual.slope[j] = _wanted_slope(model.terms, shapes, j, state.x[j], u, error)
        may_extend = can_extend(model.smooth) and count <= MOST_EXTENDED_MEMBERS
        while True:
            step, refused = exact_slopes(model, state, work, count, extended and may_extend)
            if extended or not (refused and may_extend):
                break
            extended = True
    tally.boost = boost
    if not bound >= primal - tolerance:
        bound = max(bound, _floor_bound(model, state, work))
    return bound
