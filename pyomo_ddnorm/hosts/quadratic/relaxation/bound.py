"""The bound at fixed multipliers of the scale constraints.

For a convex smooth part F, any x, and u = -grad F(x), no point of the domain is worth less than

    F(x) + sum_j [u_j x_j + min_z (h_j(z) - u_j z)],     h_j(z) = d_j z^2 + the scale terms of z.

So the bound is true however far x is from the optimum, and at the optimum it is the envelope's.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.dense import factorise
from pyomo_ddnorm.hosts.quadratic.relaxation.focus import narrow_focus, warm_up, whole_focus
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    BOOST,
    DUAL,
    EFFORT,
    EFFORT_LIMIT,
    FOCUS,
    GRADIENT,
    LOCAL_GRADIENT,
    LOCAL_NOISE,
    MINIMUM,
    NOISE,
    OWN_VALUE,
    PREVIOUS,
    SCORE,
    SIZE,
    SLOPE,
    VALUE_NOISE,
    Data,
    Shapes,
    Smooth,
    State,
    Terms,
    Work,
    is_gone,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.newton import minimise
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import envelope_segment, shape_all
from pyomo_ddnorm.hosts.quadratic.relaxation.smooth import evaluate, gather_hessian
from pyomo_ddnorm.hosts.quadratic.relaxation.working_set import choose_members
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.vectors import copy
from pyomo_ddnorm.presolve.conditioning import LEAST_PIVOT
from pyomo_ddnorm.problem.rows import Rows
from pyomo_ddnorm.scales.arcs import tilted_minimum
from pyomo_ddnorm.scales.envelope import (
    segment_value,
)
from pyomo_ddnorm.scales.pieces import ScaleTable, holds_zero

SOLVED, UNFINISHED, ROWS_UNMET = range(3)
_WARM_STEPS = 4  # between two whole passes
_FAR = 100.0  # a distance over which a slope's rounding error is this many times the value's


class Model(NamedTuple):
    data: Data
    smooth: Smooth
    rows: Rows
    terms: Terms
    table: ScaleTable


class Goal(NamedTuple):
    """Stop at `cutoff`, or within the tolerances, or within `share` of the way to the cutoff."""

    cutoff: float
    absolute: float
    relative: float
    share: float


@inner
def tolerance_at(goal: Goal, value: float) -> float:
    tolerance = max(goal.absolute, goal.relative * abs(value))
    if goal.share > 0.0 and goal.cutoff < np.inf:
        return max(tolerance, goal.share * (goal.cutoff - value))
    return tolerance


@inner
def _price(
    terms: Terms, norms: Floats, state: State, shapes: Shapes, work: Work, focus: Ints
) -> tuple[float, float]:
    """The sums of the envelopes and of their dual values. Scores each variable by its share."""
    primal, dual, table = 0.0, 0.0, work.by_variable
    for j in focus:
        x, u, noise = state.x[j], -table[GRADIENT, j], table[NOISE, j]
        if is_gone(state, j):
            table[SLOPE, j], table[MINIMUM, j], table[SCORE, j] = u, 0.0, 0.0
            continue
        begin, end = terms.arc_first[j], shapes.arc_end[j]
        least, where = tilted_minimum(shapes.arcs, begin, end, u)
        if abs(where) * noise > _FAR * work.numbers[VALUE_NOISE]:
            # Rounding in u alone must not send the minimum far out along a flat stretch.
            u = math.copysign(max(abs(u) - noise, 0.0), u)
            least, where = tilted_minimum(shapes.arcs, begin, end, u)
        height = 0.0
        if x != 0.0 or not holds_zero(state.lower[j], state.upper[j], state.hole[j]):
            height = segment_value(shapes.segments, envelope_segment(terms, shapes, j, x), x)
        gap = height - u * x - least
        table[SLOPE, j], table[MINIMUM, j] = u, least
        # A far minimum overstates what a move can gain.
        far = (u / norms[j]) ** 2 if norms[j] > 0.0 else 1e300
        table[SCORE, j] = min(gap, far, 1e300) if where != x else 0.0
        # The tangent at x has the gradient's own slope, however much of u was put down to rounding.
        primal, dual = primal + height, dual + least + min(u * x, -table[GRADIENT, j] * x)
    return primal, dual


@inner
def _flat_set_is_regular(model: Model, state: State, work: Work) -> bool:
    """Whether slopes that vanish within rounding prove that nothing is gained far away.

    They do if the columns of the variables that can go far, at no cost, are clearly independent.
    """
    smooth, table = model.smooth, work.by_variable
    count = int(np.int64(0))  # numba would compile each callee again for a literal 0
    for j in range(len(state.x)):
        noise, extent = table[NOISE, j], max(-state.lower[j], state.upper[j])
        flat = abs(table[SLOPE, j]) <= 10.0 * noise and model.terms.curvature[j] == 0.0
        if flat and smooth.norms[j] > 0.0 and extent * noise > _FAR * work.numbers[VALUE_NOISE]:
            if count == len(work.members):
                return False
            work.members[count], count = j, count + 1
    if count > 1:
        gather_hessian(model.data, smooth, model.rows, work, count)
        for a in range(count):
            work.hessian[a * count + a] *= 1.0 - 0.1 * LEAST_PIVOT
        work.numbers[EFFORT] += count**3 / 6.0
    return count <= 1 or factorise(work.hessian, count)


@inner
def _update_row_multipliers(smooth: Smooth, rows: Rows, state: State, work: Work) -> float:
    """One step of the method of multipliers. Returns the worst residual, against its row's size."""
    worst = 0.0
    for i in range(len(smooth.stiffness)):
        if smooth.stiffness[i] > 0.0:
            state.multipliers[i] += smooth.stiffness[i] * work.numbers[BOOST] * work.residuals[i]
            size = abs(rows.upper[i])
            for k in range(rows.start[i], rows.start[i + 1]):
                size += abs(rows.coefficient[k] * state.x[rows.variable[k]])
            excess = abs(work.residuals[i]) - 1e-14 * size
            worst = max(worst, excess / min(max(size, 1e-3), 100.0))
    return worst


@inner
def _is_saturated(data: Data, smooth: Smooth, work: Work) -> bool:
    """Whether a logistic loss is so far above a coin's that it has no curvature to steer by."""
    total = 0.0
    for weight in data.weights:
        total += weight
    return work.numbers[OWN_VALUE] - smooth.constant > 2.0 * total


@inner
def _step(
    model: Model, state: State, shapes: Shapes, work: Work, focus: Ints, goal: Goal, slack: float
) -> None:
    """Move the working set to its best point, or within `slack` of it if the goal is rough."""
    data, smooth, rows, terms, _ = model
    # A pass over n columns costs as much as the Hessian of sqrt(n).
    newcomers = max(8, int(math.sqrt(len(state.x))) if len(data.target) else 0)
    count = choose_members(terms, state, shapes, work, focus, newcomers)
    if count:
        warm_up(work, count)
        gather_hessian(data, smooth, rows, work, count)
        for a in range(count):
            work.by_member[LOCAL_GRADIENT, a] = work.by_variable[GRADIENT, work.members[a]]
            work.by_member[LOCAL_NOISE, a] = 0.1 * work.by_variable[NOISE, work.members[a]]
        if data.logistic:
            copy(state.x, work.by_variable[PREVIOUS])
        stiff = len(smooth.stiffness) > len(terms.budgets)
        minimise(shapes, state.x, work, count, stiff, 0.03 * slack if goal.share > 0.0 else 0.0)


@inner
def relax(
    model: Model, state: State, shapes: Shapes, work: Work, goal: Goal
) -> tuple[float, float, int]:
    """The best bound seen, the relaxation's value at the final state.x, and how it ended.

    work.numbers[DUAL] is the bound that goes with the slopes and minima left in `work`.
    """
    data, smooth, rows, terms, table = model
    numbers, previous, x = work.numbers, work.by_variable[PREVIOUS], state.x
    shape_all(terms, table, state, shapes)
    numbers[BOOST], numbers[EFFORT] = 1.0, numbers[EFFORT] + 200.0 * len(x)
    bound, primal, last_primal, last_gap, last_residual = -np.inf, np.inf, np.inf, np.inf, np.inf
    stalls, row_updates, accepted = 0, 0, np.inf
    (width, warm_only), warm_steps = narrow_focus(data, state, work), 0
    for step in range(300):
        focus = work.marks[FOCUS, :width]
        value = evaluate(data, smooth, rows, state, work, focus)
        if step == 0 and data.logistic and _is_saturated(data, smooth, work):
            for j in range(len(x)):
                x[j] = min(max(0.0, state.lower[j]), state.upper[j])
            continue
        heights, minima = _price(terms, smooth.norms, state, shapes, work, focus)
        noise = numbers[VALUE_NOISE] + 1e-15 * abs(heights)
        primal, numbers[DUAL] = value + heights, -np.inf if warm_only else value + minima - noise
        if numbers[DUAL] > -np.inf and numbers[SIZE] >= smooth.trust * smooth.magnitude:
            if not _flat_set_is_regular(model, state, work):
                numbers[DUAL] = -np.inf
        if numbers[DUAL] > bound:
            bound = numbers[DUAL]
        if bound >= goal.cutoff:
            break
        if data.logistic and not primal <= accepted + 10.0 * noise:  # the step overshot
            for j in range(len(x)):
                x[j] = previous[j] + 0.3 * (x[j] - previous[j])
            continue
        accepted, gap, tolerance = primal, heights - minima, max(tolerance_at(goal, primal), noise)
        # Above the cutoff, a bound need only reach it.
        slack = max(tolerance, 0.5 * (primal - goal.cutoff))
        if warm_only:
            settled = gap <= 0.5 * slack
            if not settled:
                _step(model, state, shapes, work, focus, goal, slack)
            warm_steps += 1
            if settled or warm_steps == _WARM_STEPS:
                width, warm_only = whole_focus(data, state, work), False
            continue
        stalls = 0 if primal < last_primal - noise or gap < 0.5 * last_gap else stalls + 1
        last_primal, last_gap = primal, gap
        if (gap <= tolerance and not row_updates % 2) or stalls > 2:
            residual = _update_row_multipliers(smooth, rows, state, work)
            if residual <= (1e-5 if goal.share > 0.0 else 1e-10):
                break
            if row_updates >= 50:
                return bound, primal, SOLVED if residual <= 1e-8 else ROWS_UNMET
            if residual > 0.1 * last_residual and numbers[BOOST] < 1e4:
                numbers[BOOST] *= 10.0
            # An odd count owes a step, or a small change of multipliers would never move x.
            accepted, last_primal, last_gap, last_residual = np.inf, np.inf, np.inf, residual
            row_updates += 1 + row_updates % 2
            continue
        if numbers[EFFORT] > numbers[EFFORT_LIMIT]:
            return bound, primal, UNFINISHED
        row_updates += row_updates % 2
        _step(model, state, shapes, work, focus, goal, slack)
        if len(data.target):
            (width, warm_only), warm_steps = narrow_focus(data, state, work), 0
    return bound, primal, SOLVED
