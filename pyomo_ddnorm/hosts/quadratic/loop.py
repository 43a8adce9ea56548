"""The compiled node loop: propagate, bound, judge the point, filter, branch. Depth first."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.quadratic.branching import NONE, choose_split, judge, split
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import (
    ROWS_UNMET,
    UNFINISHED,
    Goal,
    Model,
    tolerance_at,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.filtering import (
    Layers,
    filter_by_diagram,
    filter_variables,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.focus import narrow_focus
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    ATTEMPTS,
    BOUND,
    DEPTH,
    EFFORT,
    EFFORT_LIMIT,
    FOCUS,
    Shapes,
    Work,
    unpack,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.multipliers import relax_budgets
from pyomo_ddnorm.hosts.quadratic.relaxation.smooth import evaluate
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.vectors import copy
from pyomo_ddnorm.search.propagation import propagate

# Why the loop returned. Scratch.point holds a point found, and a doubtful node is on top.
PAUSED, FOUND_POINT, DOUBTFUL_ROWS = range(3)
NODE_EFFORT = 4e8  # about a tenth of a second; a node that needs more is resumed
_MOST_ATTEMPTS = 300


class Plan(NamedTuple):
    """One call's orders. It returns a point whose merit is under the bar for its kind of node.

    Without `branch`, the top node is bounded and filtered, and left in place.
    """

    goal: Goal
    node_budget: int
    effort_budget: float
    leaf_bar: float
    merit_bar: float
    branch: bool


class Scratch(NamedTuple):
    stack: Floats
    point: Floats
    overspent: Floats
    diagram_rows: Ints
    layers: Layers


class Outcome(NamedTuple):
    reason: int
    height: int
    nodes: int
    closed: float
    merit: float
    diagrams: int


@lean_kernel
def search_stack(
    model: Model, shapes: Shapes, work: Work, scratch: Scratch, height: int, plan: Plan
) -> Outcome:
    """Work on the `height` nodes of the stack."""
    n, numbers, stack = len(model.smooth.linear), work.numbers, scratch.stack
    goal, cutoff = plan.goal, plan.goal.cutoff
    reason, nodes, closed, merit, diagrams = PAUSED, 0, np.inf, np.inf, 0
    while reason == PAUSED and 0 < height < len(stack) and nodes < plan.node_budget:
        if numbers[EFFORT] > plan.effort_budget:
            break
        node = stack[height - 1]
        state, status, blended = unpack(node, n), 0, False
        numbers[EFFORT_LIMIT] = numbers[EFFORT] + NODE_EFFORT
        if node[BOUND] < cutoff:
            closed = min(closed, cutoff)  # for what propagation and filtering cut away
            if propagate(model.rows, model.table, state.lower, state.upper, state.hole, 4):
                bound, status, blended = relax_budgets(model, state, shapes, work, goal)
                node[BOUND] = max(node[BOUND], bound) if bound == bound else node[BOUND]
            else:
                node[BOUND] = cutoff
        if node[BOUND] >= cutoff:
            height, nodes, closed, goal = height - 1, nodes + 1, min(closed, node[BOUND]), plan.goal
            continue
        if status == UNFINISHED and node[ATTEMPTS] < _MOST_ATTEMPTS:
            node[ATTEMPTS] += 1.0
            break
        if status == ROWS_UNMET and node[ATTEMPTS] < _MOST_ATTEMPTS:
            node[ATTEMPTS], reason = _MOST_ATTEMPTS, DOUBTFUL_ROWS
            break
        if blended:
            focus = work.marks[FOCUS, : narrow_focus(model.data, state, work)[0]]
            evaluate(model.data, model.smooth, model.rows, state, work, focus)
        objective, merit, within = judge(model, state, work, scratch.overspent)
        negligible = tolerance_at(Goal(cutoff, goal.absolute, goal.relative, 0.0), objective)
        kind, j, place = choose_split(model, state, shapes, scratch.overspent, within, negligible)
        if kind == NONE and goal.share > 0.0:  # a leaf's bound is final, so solve it in full
            goal = Goal(cutoff, goal.absolute, goal.relative, 0.0)
            continue
        nodes, goal, node[ATTEMPTS] = nodes + 1, plan.goal, 0.0
        if merit < (plan.leaf_bar if kind == NONE else plan.merit_bar) or not plan.branch:
            copy(state.x, scratch.point)
            reason = FOUND_POINT
        if kind == NONE and plan.branch:
            height, closed = height - 1, min(closed, node[BOUND])
            continue
        filter_variables(model.terms, state, shapes, work, cutoff)
        for i in scratch.diagram_rows:
            bound = filter_by_diagram(model, state, shapes, work, i, cutoff, scratch.layers)
            node[BOUND], diagrams = max(node[BOUND], min(bound, cutoff)), diagrams + 1
        if node[BOUND] >= cutoff:
            height -= 1
        elif plan.branch:
            node[DEPTH] += 1.0
            copy(node, stack[height])
            split(unpack(stack[height], n), state, kind, j, place)
            height += 1
    return Outcome(reason, height, nodes, closed, merit, diagrams)
