"""Solve the relaxation at fixed multipliers of the scale constraints.

The solve steers by an estimate of the dual value, in which a slope within its noise is zero. No
bound rests on that: each comes from `certificate`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.certificate import certify
from pyomo_ddnorm.hosts.quadratic.relaxation.extended import gather_extended_hessian
from pyomo_ddnorm.hosts.quadratic.relaxation.focus import narrow_focus, warm_up, whole_focus
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    MOST_EXTENDED_MEMBERS,
    STIFFNESS,
    Model,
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
from pyomo_ddnorm.losses.table import SQUARED
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.vectors import copy
from pyomo_ddnorm.problem.rows import Rows
from pyomo_ddnorm.scales.arcs import tilted_minimum
from pyomo_ddnorm.scales.envelope import (
    segment_value,
)
from pyomo_ddnorm.scales.pieces import holds_zero

SOLVED, UNFINISHED, ROWS_UNMET, IMPRECISE, RUNAWAY = range(5)
_MOST_STEPS = 300
_RUNAWAY_STEPS = 3  # that each gain as much as the last, with no bound in sight
_WARM_STEPS = 4  # between two whole passes
_FAR = 100.0  # a distance over which a slope's rounding error is this many times the value's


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
    primal, dual = 0.0, 0.0
    for j in focus:
        x, u, noise = state.x[j], -work.gradient[j], work.noise[j]
        if is_gone(state, j):
            work.slope[j], work.minimum[j], work.score[j] = u, 0.0, 0.0
            continue
        begin, end = terms.arc_first[j], shapes.arc_end[j]
        least, where = tilted_minimum(shapes.arcs, begin, end, u)
        if abs(where) * noise > _FAR * work.tally.value_noise:
            # Rounding in u alone must not send the minimum far out along a flat stretch.
            u = math.copysign(max(abs(u) - noise, 0.0), u)
            least, where = tilted_minimum(shapes.arcs, begin, end, u)
        height = 0.0
        if x != 0.0 or not holds_zero(state.lower[j], state.upper[j], state.hole[j]):
            height = segment_value(shapes.segments, envelope_segment(terms, shapes, j, x), x)
        gap = height - u * x - least
        work.slope[j], work.minimum[j] = u, least
        # A far minimum overstates what a move can gain.
        far = (u / norms[j]) ** 2 if norms[j] > 0.0 else 1e300
        work.score[j] = min(gap, far, 1e300) if where != x else 0.0
        # The tangent at x has the gradient's own slope, however much of u was put down to rounding.
        primal, dual = primal + height, dual + least + min(u * x, -work.gradient[j] * x)
    return primal, dual


@inner
def _update_row_multipliers(smooth: Smooth, rows: Rows, state: State, work: Work) -> float:
    """One step of the method of multipliers. Returns the worst residual, against its row's size."""
    worst = 0.0
    for i in range(len(smooth.stiffness)):
        if smooth.stiffness[i] > 0.0:
            state.multipliers[i] += smooth.stiffness[i] * work.tally.boost * work.residuals[i]
            size = abs(rows.upper[i])
            for k in range(rows.start[i], rows.start[i + 1]):
                size += abs(rows.coefficient[k] * state.x[rows.variable[k]])
            excess = abs(work.residuals[i]) - 1e-14 * size
            # A row whose parts are all noise is measured by what would move the objective.
            unit = min(work.tally.size * math.sqrt(STIFFNESS / smooth.stiffness[i]), 1.0)
            if excess > 0.0:
                worst = max(worst, excess / min(max(size, 1e-3 * unit), 100.0))
    return worst


@inner
def _step(
    model: Model, state: State, shapes: Shapes, work: Work, focus: Ints, goal: Goal, slack: float
) -> None:
    """Move the working set to its best point, or within `slack` of it if the goal is rough."""
    data, smooth, rows, terms, _, _ = model
    # A pass over n columns costs as much as the Hessian of sqrt(n).
    newcomers = max(8, int(math.sqrt(len(state.x))) if len(data.target) else 0)
    count = choose_members(terms, state, shapes, work, focus, newcomers)
    if count:
        warm_up(work, count)
        if work.tally.extended:
            count = min(count, MOST_EXTENDED_MEMBERS)
            gather_extended_hessian(data, smooth, rows, work, count)
        else:
            gather_hessian(data, smooth, rows, work, count)
        for a in range(count):
            work.local_gradient[a] = work.gradient[work.members[a]]
            work.local_gradient_rest[a] = work.gradient_rest[work.members[a]]
            work.form_norms[a] = smooth.form_norms[work.members[a]]
            work.local_noise[a] = 0.1 * work.noise[work.members[a]]
        if data.kind != SQUARED:
            copy(state.x, work.previous)
        stiff = len(smooth.stiffness) > len(terms.budgets)
        minimise(shapes, state.x, work, count, stiff, 0.03 * slack if goal.share > 0.0 else 0.0)


@inner
def _is_imprecise(work: Work, loss: float, value: float) -> bool:
    """Whether this loss of accuracy, in a value of this size, calls for twice the precision."""
    tally = work.tally
    return not tally.extended and loss > max(tally.abs_doubt, tally.rel_doubt * abs(value))


@inner
def _drop_rests(work: Work) -> None:
    for j in range(len(work.x_rest)):
        work.x_rest[j] = 0.0


@inner
def relax(
    model: Model, state: State, shapes: Shapes, work: Work, goal: Goal
) -> tuple[float, float, int]:
    """A bound, the relaxation's value at the final state.x, and how it ended."""
    data, smooth, rows, terms, table, _ = model
    tally, previous, x = work.tally, work.previous, state.x
    shape_all(terms, table, state, shapes)
    _drop_rests(work)
    tally.boost, tally.effort = 1.0, tally.effort + 200.0 * len(x)
    growth, most_boost = (1e3, 1e18) if tally.extended else (10.0, 1e4)
    bound, last_primal, last_gap, last_residual = -np.inf, np.inf, np.inf, np.inf
    stalls, row_updates, accepted, status, step = 0, 0, np.inf, SOLVED, 0
    last_gain, runs, curved = np.inf, 0, data.kind != SQUARED
    (width, warm_only), warm_steps = narrow_focus(data, state, work), 0
    while True:
        step += 1
        if step == _MOST_STEPS:
            width, warm_only = whole_focus(data, state, work), False
        focus = work.focus[:width]
        value = evaluate(data, smooth, rows, state, work, focus)
        if step == 1 and curved and not tally.own_value - smooth.constant <= 3.0 * data.at_zero:
            # So far out, the loss has too little curvature to steer by, or far too much.
            for j in range(len(x)):
                x[j] = min(max(0.0, state.lower[j]), state.upper[j])
            continue
        heights, minima = _price(terms, smooth.norms, state, shapes, work, focus)
        noise, primal = tally.value_noise + 1e-15 * abs(heights), value + heights
        tolerance = max(tolerance_at(goal, primal), noise)
        if step == _MOST_STEPS:
            break
        if not warm_only and value + minima - noise >= goal.cutoff:
            bound = max(bound, certify(model, state, shapes, work, focus, value, primal, tolerance))
            if bound >= goal.cutoff:
                return bound, primal, SOLVED
            if curved:  # the certificate has replaced the curvatures that steer
                evaluate(data, smooth, rows, state, work, focus)
        if _is_imprecise(work, tally.value_error, max(abs(primal), abs(goal.cutoff))):
            return bound, primal, IMPRECISE
        if curved and not primal <= accepted + 10.0 * noise:  # the step overshot
            for j in range(len(x)):
                x[j] = previous[j] + 0.3 * (x[j] - previous[j])
            _drop_rests(work)
            continue
        accepted, gap = primal, heights - minima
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
        steady = gap == np.inf and last_primal - primal > max(0.9 * last_gain, noise)
        runs = runs + 1 if steady and tally.floor == -np.inf else 0
        if runs == _RUNAWAY_STEPS:
            tally.dual = -np.inf
            return bound, primal, RUNAWAY
        last_primal, last_gap, last_gain = primal, gap, last_primal - primal
        if (gap <= tolerance and not row_updates % 2) or stalls > 2:
            residual = _update_row_multipliers(smooth, rows, state, work)
            if residual <= (1e-5 if goal.share > 0.0 else 1e-10):
                break
            if row_updates >= 50:
                status = SOLVED if residual <= 1e-8 else ROWS_UNMET
                break
            if residual > 0.1 * last_residual and tally.boost < most_boost:
                tally.boost *= growth
            # An odd count owes a step, or a small change of multipliers would never move x.
            accepted, last_primal, last_gap, last_residual = np.inf, np.inf, np.inf, residual
            row_updates += 1 + row_updates % 2
            continue
        if tally.effort > tally.effort_limit:
            status = UNFINISHED
            break
        row_updates += row_updates % 2
        _step(model, state, shapes, work, focus, goal, slack)
        if len(data.target):
            (width, warm_only), warm_steps = narrow_focus(data, state, work), 0
    bound = max(bound, certify(model, state, shapes, work, focus, value, primal, tolerance))
    tally.known = max(tally.known, bound)
    shortfall = min(primal - 3.0 * tolerance_at(goal, primal), goal.cutoff) - tally.known
    if status == SOLVED and _is_imprecise(work, shortfall, primal):
        status = IMPRECISE
    return bound, primal, status
