"""The compiled node loop: propagate, bound, judge the point, filter, branch. Depth first."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.quadratic.branching import NONE, SIZE, choose_split, judge, split
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import (
    IMPRECISE,
    ROWS_UNMET,
    RUNAWAY,
    UNFINISHED,
    Goal,
    tolerance_at,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.filtering import filter_variables
from pyomo_ddnorm.hosts.quadratic.relaxation.focus import narrow_focus
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    ATTEMPTS,
    BOUND,
    DEPTH,
    Model,
    Shapes,
    Work,
    can_extend,
    unpack,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.multipliers import relax_budgets
from pyomo_ddnorm.hosts.quadratic.relaxation.smooth import evaluate
from pyomo_ddnorm.hosts.quadratic.switching import awaited, breaks_logic, narrow
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.vectors import copy

# Why the loop returned. Scratch.point holds a point found, and a doubtful node is on top.
PAUSED, FOUND_POINT, DOUBTFUL_ROWS, NEEDS_RESTS = range(4)
NODE_EFFORT = 4e8  # about a tenth of a second; a node that needs more is resumed
MOST_ATTEMPTS = 300


class Plan(NamedTuple):
    """One call's orders. It returns a point whose merit is under the bar for its kind of node.

    Without `branch`, the top node is bounded and filtered, and left in place. A node whose bound
    falls short of its solves by more than `doubt` allows is solved again in twice the precision.
    """

    goal: Goal
    node_budget: int
    effort_budget: float
    leaf_bar: float
    merit_bar: float
    branch: bool
    doubt: Goal


class Scratch(NamedTuple):
    stack: Floats
    point: Floats
    overspent: Floats


class Outcome(NamedTuple):
    reason: int
    height: int
    nodes: int
    closed: float
    merit: float


@lean_kernel
def search_stack(
    model: Model, shapes: Shapes, work: Work, scratch: Scratch, height: int, plan: Plan
) -> Outcome:
    """Work on the `height` nodes of the stack."""
    n, tally, stack = len(model.smooth.linear), work.tally, scratch.stack
    goal, cutoff = plan.goal, plan.goal.cutoff
    reason, nodes, closed, merit = PAUSED, 0, np.inf, np.inf
    tally.extended = tally.extended and can_extend(model.smooth)
    tally.abs_doubt, tally.rel_doubt = plan.doubt.absolute, plan.doubt.relative
    while reason == PAUSED and 0 < height < len(stack) and nodes < plan.node_budget:
        if tally.effort > plan.effort_budget:
            break
        node = stack[height - 1]
        state, status, blended = unpack(node, n), 0, False
        tally.effort_limit = tally.effort + NODE_EFFORT
        tally.known = node[BOUND]
        if node[BOUND] < cutoff:
            closed = min(closed, cutoff)  # for what propagation and filtering cut away
            if narrow(model, state):
                bound, status, blended = relax_budgets(model, state, shapes, work, goal)
                node[BOUND] = max(node[BOUND], bound) if bound == bound else node[BOUND]
            else:
                node[BOUND] = cutoff
        if node[BOUND] >= cutoff:
            height, nodes, closed, goal = height - 1, nodes + 1, min(closed, node[BOUND]), plan.goal
            tally.extended = False
            continue
        if status == UNFINISHED and node[ATTEMPTS] < MOST_ATTEMPTS:
            node[ATTEMPTS] += 1.0
            break
        if status == ROWS_UNMET and node[ATTEMPTS] < MOST_ATTEMPTS:
            node[ATTEMPTS], reason = MOST_ATTEMPTS, DOUBTFUL_ROWS
            break
        if (
            (status == IMPRECISE or status == ROWS_UNMET)
            and plan.doubt.absolute < np.inf
            and not tally.extended
        ):
            if not can_extend(model.smooth):
                reason = NEEDS_RESTS
                break
            tally.extended = True
            continue
        if blended:
            focus = work.focus[: narrow_focus(model.data, state, work)[0]]
            evaluate(model.data, model.smooth, model.rows, state, work, focus)
        objective, merit, within = judge(model, state, work, scratch.overspent)
        negligible = tolerance_at(Goal(cutoff, goal.absolute, goal.relative, 0.0), objective)
        kind, j, place = choose_split(model, state, shapes, scratch.overspent, within, negligible)
        is_illogical, culprit = breaks_logic(model.logic, state, model.smooth.norms)
        if is_illogical:
            merit = np.inf
            if kind == NONE and culprit >= 0:
                kind, j, place = SIZE, culprit, 0.0
        needed = awaited(model.logic, state, model.smooth.norms)
        if kind != NONE and needed >= 0:
            kind, j, place = SIZE, needed, 0.0
        if kind == NONE and goal.share > 0.0:  # a leaf's bound is final, so solve it in full
            goal = Goal(cutoff, goal.absolute, goal.relative, 0.0)
            continue
        nodes, goal, node[ATTEMPTS] = nodes + 1, plan.goal, 0.0
        tally.extended = False
        if (
            status == RUNAWAY
        ):  # its point has served to choose the split, and is too far out to keep
            for k in range(n):
                state.x[k] = 0.0
        elif merit < (plan.leaf_bar if kind == NONE else plan.merit_bar) or not plan.branch:
            copy(state.x, scratch.point)
            reason = FOUND_POINT
        if kind == NONE and plan.branch:
            height, closed = height - 1, min(closed, node[BOUND])
            continue
        filter_variables(model.terms, state, shapes, work, cutoff)
        if plan.branch:
            node[DEPTH] += 1.0
            copy(node, stack[height])
            split(unpack(stack[height], n), state, kind, j, place)
            height += 1
    return Outcome(reason, height, nodes, closed, merit)
