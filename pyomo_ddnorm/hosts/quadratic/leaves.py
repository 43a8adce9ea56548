"""The point of a leaf, made exact by convex upper models that the engine minimises."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.engine import Engine
from pyomo_ddnorm.hosts.quadratic.form import Form
from pyomo_ddnorm.hosts.quadratic.loop import FOUND_POINT
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Goal
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import State, Terms
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    END,
    START,
    ScaleTable,
    piece_beyond,
    piece_derivatives,
    piece_value,
)
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted

_DOUBT = Goal(math.inf, 1e-10, 1e-3, 0.0)
_TRIAL_STEPS, _POLISH_STEPS = 2, 40


class Leaves:
    """Keeps the best point that it has found, in the problem's own variables."""

    def __init__(self, problem: Problem, form: Form, engine: Engine) -> None:
        self.problem = problem
        self.form = form
        self.engine = engine
        self.best = math.inf
        self.point: Floats | None = None
        model = engine.model
        count = len(engine.model.terms.scale)
        self._tangents = np.zeros((2 * count, 8))
        own_scales = np.arange(count)
        by_row = np.lexsort((own_scales, model.terms.row))
        variables = np.repeat(np.arange(engine.size), np.diff(model.terms.first))
        self._tangent_model = model._replace(
            table=ScaleTable(self._tangents, np.arange(2 * count + 1)),
            terms=model.terms._replace(scale=own_scales),
            logic=model.logic._replace(limit=model.logic.limit[:0]),
            rows=model.rows._replace(
                entry_scale=by_row,
                entry_variable=variables[by_row],
                entry_weight=model.terms.weight[by_row],
            ),
        )

    def improve(self, x: Floats, multipliers: Floats, clock: Clock) -> None:
        """Each upper model is tight at the last point."""
        shell = self.form.shell
        known = self.best
        value = math.inf
        x = shell.snap(x)
        self._keep(x, clock)
        # An upper model that needs to be this much worse than x is as good as infeasible.
        rough = self.problem.objective(self.form.to_problem(x))
        ceiling = (
            rough + 30 * (abs(rough) + self.form.objective.magnitude**2) if rough else math.inf
        )
        goal = Goal(ceiling, 0.0, 1e-12, 0.0)
        for step in range(_POLISH_STEPS):
            node = self.engine.new_node(self._pattern(x), x)
            state = self.engine.state(node)
            state.multipliers[:] = multipliers
            _fill_tangents(self.engine.model.terms, self.engine.model.table, state, self._tangents)
            if (
                self.engine.settle(node, goal, _DOUBT, clock, model=self._tangent_model)
                != FOUND_POINT
            ):
                return
            x = shell.snap(state.x)
            multipliers = state.multipliers
            last = value
            value = self._keep(x, clock)
            specks = (x != 0) & (np.abs(x) < POINT_NOISE * np.abs(x).max())
            if specks.any() and (tidier := self._keep(np.where(specks, 0.0, x), clock)) <= value:
                x, value = np.where(specks, 0.0, x), tidier
            promising = value - 3 * (last - value) < known if value < math.inf else False
            if last - value <= 1e-11 * abs(value) or (step + 1 >= _TRIAL_STEPS and not promising):
                return

    def _pattern(self, x: Floats) -> Domain:
        """It keeps the integers, the zeros that logic may need, and the sides of least sizes."""
        shell, least = self.form.shell, self.form.least
        is_held = shell.integer | self.form.is_switched & (x == 0)
        lower = np.where((least > 0) & (x > 0), np.maximum(shell.lower, least), shell.lower)
        upper = np.where((least > 0) & (x < 0), np.minimum(shell.upper, -least), shell.upper)
        return Domain.box(np.where(is_held, x, lower), np.where(is_held, x, upper))

    def _keep(self, x: Floats, clock: Clock) -> float:
        point = accepted(self.problem, self.form.to_problem(x), clock)
        value = math.inf if point is None else self.problem.objective(point)
        if value <= self.best and value < math.inf:
            self.best = value
            self.point = point
        return value


@lean_kernel
def _fill_tangents(terms: Terms, table: ScaleTable, state: State, tangents: Floats) -> None:
    """Give each entry a convex scale function that meets its own at state.x, and that lies above it
    if that is concave. Narrows the domain to where this holds: rows 2e and 2e + 1 are entry e's.
    """
    rows = table.pieces
    for j in range(len(state.x)):
        x = state.x[j]
        for e in range(terms.first[j], terms.first[j + 1]):
            for negative in range(2):
                side, at = 2 * terms.scale[e] + negative, 2 * e + negative
                k = piece_beyond(table, side, abs(x) * (1.0 - 2e-16))
                slope, bend = piece_derivatives(rows, k, abs(x))
                for column in range(rows.shape[1]):
                    tangents[at, column] = rows[k, column] if bend > 0.0 else 0.0
                tangents[at, START], tangents[at, END] = 0.0, np.inf
                if bend > 0.0 or (rows[k, C2] == 0.0 and bend == 0.0 and slope == 0.0):
                    for column in range(C0, rows.shape[1]):
                        tangents[at, column] = rows[k, column]
                    if x != 0.0 or rows[k, C0] == 0.0:
                        continue
                if x == 0.0 and (rows[k, C0] > 0.0 or slope > 1e30):  # a jump or a cusp holds it
                    state.lower[j], state.upper[j] = (
                        max(state.lower[j], 0.0),
                        min(state.upper[j], 0.0),
                    )
                else:
                    tangents[at, C1] = max(slope, 0.0)
                    tangents[at, C0] = piece_value(rows, k, abs(x)) - tangents[at, C1] * abs(x)
            if x != 0.0 and tangents[2 * e + (x < 0.0), C0] != 0.0:
                state.hole[j] = 0.0
                if x > 0.0:
                    state.lower[j] = max(state.lower[j], 0.0)
                else:
                    state.upper[j] = min(state.upper[j], 0.0)
