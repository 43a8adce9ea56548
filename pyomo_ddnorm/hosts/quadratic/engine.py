"""One thread's handle on the compiled loop: a model, its scratch space, and a stack of nodes."""

import math
from typing import Any

import numpy as np

from pyomo_ddnorm.hosts.quadratic.loop import (
    MOST_ATTEMPTS,
    NEEDS_RESTS,
    PAUSED,
    Outcome,
    Plan,
    Scratch,
    search_stack,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Goal
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    ATTEMPTS,
    BOUND,
    Model,
    State,
    allocate,
    unpack,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.objective import SmoothObjective
from pyomo_ddnorm.hosts.quadratic.relaxation.streamed import no_data
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock

_STACK_BYTES = 1 << 24
_POSITIVE = 1e-200


class Engine:
    def __init__(self, model: Model, objective: SmoothObjective) -> None:
        self._objective = objective
        self._may_extend = True
        values = model.data.values.view()
        values.flags.writeable = False  # one type for numba, whoever owns the matrix
        # The loop writes the cutoff into the last row, so each engine has its own.
        rows = model.rows._replace(upper=model.rows.upper.copy())
        self.model = model._replace(data=model.data._replace(values=values), rows=rows)
        self.size = len(model.smooth.linear)
        self.shapes, self.work = allocate(model.data, model.smooth, model.terms)
        length = 4 * self.size + len(rows.upper) + 3
        stack = np.empty((min(max(_STACK_BYTES // (8 * length), 20), 1024), length))
        self.scratch = Scratch(stack, np.zeros(self.size), np.zeros(len(rows.upper)))
        self.work.tally.leeway = math.inf
        self.work.tally.steepness = 1.0

    def new_node(self, domain: Domain, x: Floats, bound: float = -math.inf) -> Floats:
        node = np.zeros(self.scratch.stack.shape[1])
        node[: 4 * self.size] = np.concatenate([*domain, x])
        node[BOUND], self.state(node).multipliers[-1] = bound, 1.0
        return node

    def state(self, node: Floats) -> State:
        """Views into a node."""
        return getattr(unpack, "py_func", unpack)(node, self.size)

    def run(self, height: int, plan: Plan, floor: float, clock: Clock) -> Outcome:
        """Search the stack. `floor` is the least that the smooth part can be."""
        return self._run(self.model, self.scratch, height, plan, floor, clock)

    def _run(
        self, model: Model, scratch: Scratch, height: int, plan: Plan, floor: float, clock: Clock
    ) -> Outcome:
        cutoff = plan.goal.cutoff
        self.work.tally.floor = floor
        room = cutoff - floor if cutoff < math.inf else math.inf
        model.rows.upper[-1] = room + 1e-14 * (abs(cutoff) + abs(floor))
        if len(model.smooth.hessian):
            model = model._replace(smooth=self.model.smooth)
            if not self._may_extend:
                plan = plan._replace(doubt=plan.doubt._replace(absolute=math.inf))
        outcome = search_stack(model, self.shapes, self.work, scratch, height, plan)
        if outcome.reason == NEEDS_RESTS:
            self._may_extend = self._objective.affords_rests(clock)
            if self._may_extend:
                smooth = self.model.smooth._replace(rests=self._objective.rests)
                self.model = self.model._replace(smooth=smooth)
        return outcome

    def settle(
        self,
        node: Floats,
        goal: Goal,
        doubt: Goal,
        clock: Clock,
        floor: float = -math.inf,
        model: Model | None = None,
    ) -> int:
        """Bound and filter one node in place, without branching. Returns why the loop stopped."""
        plan = Plan(goal, 1, math.inf, math.inf, math.inf, False, doubt)
        scratch = self.scratch._replace(stack=np.array([node, node]))
        self.work.tally.extended = False
        while True:
            outcome = self._run(model or self.model, scratch, 1, plan, floor, clock)
            if outcome.nodes or outcome.reason not in (PAUSED, NEEDS_RESTS) or clock.expired:
                node[:] = scratch.stack[0]
                return outcome.reason

    def rows_are_infeasible(self, node: Floats, clock: Clock) -> bool:
        """Whether the linear rows provably have no solution in a node's box.

        They have none if an objective of zero gets a positive bound: its multipliers are a Farkas
        vector, and are checked like any others.
        """
        model = self.model
        nothing = np.zeros(self.size)
        no_matrix = np.zeros((0, 0))
        zeros: dict[str, Any] = dict.fromkeys(
            ("diagonal", "linear", "norms", "form_norms", "cost"), nothing
        )
        smooth = model.smooth._replace(
            hessian=no_matrix, rests=no_matrix, constant=0.0, magnitude=0.0
        )
        data = no_data(self.size)._replace(values=model.data.values[:0])
        terms = model.terms._replace(curvature=nothing, budgets=model.terms.budgets[:0])
        rows_only = model._replace(data=data, smooth=smooth._replace(**zeros), terms=terms)
        lower, upper, hole, x, _ = self.state(node)
        trial = self.new_node(Domain(lower, upper, hole), x)
        trial[ATTEMPTS], self.state(trial).multipliers[-1] = MOST_ATTEMPTS, 0.0
        goal = Goal(_POSITIVE, 0.0, 1e-3, 0.0)
        self.work.tally.leeway = math.inf
        self.settle(trial, goal, goal._replace(relative=0.5), clock, model=rows_only)
        return bool(trial[BOUND] >= _POSITIVE)

    @property
    def effort(self) -> float:
        """Roughly, the arithmetic done so far."""
        return float(self.work.tally.effort)
