"""One thread's handle on the compiled loop: a model, its scratch space, and a stack of nodes."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.loop import PAUSED, Outcome, Plan, Scratch, search_stack
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Goal, Model
from pyomo_ddnorm.hosts.quadratic.relaxation.filtering import Layers
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import BOUND, EFFORT, State, allocate, unpack
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS
from pyomo_ddnorm.search.clock import Clock

_STACK_BYTES = 1 << 24
_MOST_DIAGRAM_CELLS = 2_000_000


class Engine:
    """A `width` of 0 means no diagrams."""

    def __init__(self, model: Model, width: int) -> None:
        values = model.data.values.view()
        values.flags.writeable = False  # one type for numba, whoever owns the matrix
        # The loop writes the cutoff into the last row, so each engine has its own.
        rows = model.rows._replace(upper=model.rows.upper.copy())
        self.model = model._replace(data=model.data._replace(values=values), rows=rows)
        self.size = len(model.smooth.linear)
        self.shapes, self.work = allocate(model.data, model.smooth, model.terms)
        length = 4 * self.size + len(rows.upper) + 3
        counts = np.diff(rows.entry_start)
        diagram_rows = np.array([i for i in model.terms.budgets if self._fits(i, width)], np.int64)
        shape = (counts[diagram_rows].max(initial=0) + 1, width if len(diagram_rows) else 1)
        arcs = np.empty((np.diff(model.terms.arc_first).max(initial=0), ARC_COLUMNS))
        self.scratch = Scratch(
            np.empty((min(max(_STACK_BYTES // (8 * length), 20), 1024), length)),
            np.zeros(self.size),
            np.zeros(len(rows.upper)),
            diagram_rows,
            Layers(np.empty(shape), np.empty(shape), np.empty(shape), arcs),
        )

    def _fits(self, i: int, width: int) -> bool:
        """Whether a row is a sum over distinct variables, with a diagram of a modest size."""
        rows = self.model.rows
        variables = rows.entry_variable[rows.entry_start[i] : rows.entry_start[i + 1]]
        plain = rows.start[i] == rows.start[i + 1] and len(set(variables)) == len(variables)
        return bool(plain and 0 < len(variables) * width <= _MOST_DIAGRAM_CELLS)

    def new_node(self, domain: Domain, x: Floats, bound: float = -math.inf) -> Floats:
        node = np.zeros(self.scratch.stack.shape[1])
        node[: 4 * self.size] = np.concatenate([*domain, x])
        node[BOUND], self.state(node).multipliers[-1] = bound, 1.0
        return node

    def state(self, node: Floats) -> State:
        """Views into a node."""
        return getattr(unpack, "py_func", unpack)(node, self.size)

    def run(self, height: int, plan: Plan, floor: float) -> Outcome:
        """Search the stack. `floor` is the least that the smooth part can be."""
        return self._run(self.model, self.scratch, height, plan, floor)

    def _run(
        self, model: Model, scratch: Scratch, height: int, plan: Plan, floor: float
    ) -> Outcome:
        cutoff = plan.goal.cutoff
        room = cutoff - floor if cutoff < math.inf else math.inf
        model.rows.upper[-1] = room + 1e-14 * (abs(cutoff) + abs(floor))
        return search_stack(model, self.shapes, self.work, scratch, height, plan)

    def settle(
        self,
        node: Floats,
        goal: Goal,
        clock: Clock,
        floor: float = -math.inf,
        model: Model | None = None,
    ) -> int:
        """Bound and filter one node in place, without branching. Returns why the loop stopped."""
        plan = Plan(goal, 1, math.inf, math.inf, math.inf, False)
        scratch = self.scratch._replace(stack=np.array([node, node]))
        if model is not None:  # a heuristic's model has no use for a bound
            scratch = scratch._replace(diagram_rows=scratch.diagram_rows[:0])
        while True:
            outcome = self._run(model or self.model, scratch, 1, plan, floor)
            if outcome.nodes or outcome.reason != PAUSED or clock.expired:
                node[:] = scratch.stack[0]
                return outcome.reason

    @property
    def effort(self) -> float:
        """Roughly, the arithmetic done so far."""
        return float(self.work.numbers[EFFORT])
