"""Turn a relaxed point into a feasible one that is locally optimal."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.descent import descend_greedily, fill_tangents
from pyomo_ddnorm.hosts.quadratic.engine import Engine
from pyomo_ddnorm.hosts.quadratic.form import Form
from pyomo_ddnorm.hosts.quadratic.loop import FOUND_POINT
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Goal
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import ScaleTable
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted

_MOST_MEMBERS, _NEW_MEMBERS = 400, 60
_SPECK = 1e-9  # what a row's residual leaves in a variable that should be zero
_DOUBT = Goal(math.inf, 1e-10, 1e-3, 0.0)
_TRIAL_STEPS, _POLISH_STEPS, _GROWTH_STEPS = 2, 40, 12


class LocalSearch:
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
            rows=model.rows._replace(
                entry_scale=by_row,
                entry_variable=variables[by_row],
                entry_weight=model.terms.weight[by_row],
            ),
        )

    def improve(self, x: Floats, multipliers: Floats, clock: Clock) -> None:
        """Round x into the budgets, then minimise convex upper models, tight at the last point."""
        shell = self.form.shell
        known = self.best
        value = math.inf
        x = self._within_budgets(shell.snap(x))
        self._keep(x, clock)
        # An upper model that needs to be this much worse than x is as good as infeasible.
        rough = self.problem.objective(self.form.to_problem(x))
        ceiling = (
            rough + 30 * (abs(rough) + self.form.objective.magnitude**2) if rough else math.inf
        )
        goal = Goal(ceiling, 0.0, 1e-12, 0.0)
        for step in range(_POLISH_STEPS):
            lower, upper = (np.where(shell.integer, x, side) for side in (shell.lower, shell.upper))
            node = self.engine.new_node(Domain.box(lower, upper), x)
            state = self.engine.state(node)
            state.multipliers[:] = multipliers
            fill_tangents(self.engine.model.terms, self.engine.model.table, state, self._tangents)
            if (
                self.engine.settle(node, goal, _DOUBT, clock, model=self._tangent_model)
                != FOUND_POINT
            ):
                return
            x = shell.snap(state.x)
            multipliers = state.multipliers
            last = value
            value = self._keep(x, clock)
            specks = (x != 0) & (np.abs(x) < _SPECK * np.abs(x).max())
            if specks.any() and (tidier := self._keep(np.where(specks, 0.0, x), clock)) <= value:
                x, value = np.where(specks, 0.0, x), tidier
            promising = value - 3 * (last - value) < known if value < math.inf else False
            if last - value <= 1e-11 * abs(value) or (step + 1 >= _TRIAL_STEPS and not promising):
                return

    def grow(self, multipliers: Floats, clock: Clock) -> None:
        """From zero, with no relaxation to go by. Budgets get cheaper until one is overspent."""
        shell = self.form.shell
        multipliers = multipliers.copy()
        x = shell.snap(np.zeros(shell.size))
        budgets = shell.entries.rows
        self._keep(x, clock)
        for _ in range(_GROWTH_STEPS):
            last = x
            x = self.descend(x, multipliers, self.form.objective.gradient(x))
            settled = not len(budgets) and np.array_equal(last != 0, x != 0)
            if settled or clock.expired or (len(budgets) and not shell.is_feasible(x)):
                break
            multipliers[budgets] /= 2
        self.improve(x, multipliers, clock)

    def descend(self, x: Floats, multipliers: Floats, slopes: Floats) -> Floats:
        """Greedy moves from x, among its nonzeros and the variables with the steepest `slopes`."""
        engine = self.engine
        shell = self.form.shell
        node = engine.new_node(Domain.box(shell.lower, shell.upper), shell.snap(x))
        state = engine.state(node)
        norms = engine.model.smooth.norms
        state.multipliers[:] = multipliers
        pull = np.abs(slopes) / np.where(norms > 0, norms, 1.0)
        pull[state.x != 0] = np.inf
        pull[(norms == 0) | shell.integer] = -1
        count = min(_MOST_MEMBERS, np.count_nonzero(state.x) + _NEW_MEMBERS, (pull >= 0).sum())
        members = np.argsort(-pull, kind="stable")[:count]
        hessian, gradient = self._quadratic_model(state.x, members)
        terms = engine.model.terms
        table = engine.model.table
        descend_greedily(terms, table, state, engine.shapes, members, hessian, gradient, 300)
        return state.x

    def _quadratic_model(self, x: Floats, members: Ints) -> tuple[Floats, Floats]:
        """The Hessian and gradient at x. That of a streamed loss may overestimate."""
        objective = self.form.objective
        hessian = np.diag(2 * objective.ridge[members])
        gradient = (objective.linear + 2 * objective.ridge * x)[members]
        if objective.gram is not None:
            hessian += 2 * objective.gram[np.ix_(members, members)]
            gradient += 2 * objective.gram[members] @ x
        if objective.loss is not None:
            products, slopes = objective.loss.quadratic_model(x, members)
            hessian, gradient = hessian + products, gradient + slopes
        return hessian, gradient

    def _within_budgets(self, x: Floats) -> Floats:
        """Zero the least useful entries of each budget, until shrinking can do the rest."""
        shell = self.form.shell
        entries = self.form.shell.entries
        norms = self.engine.model.smooth.norms
        for i in entries.rows:
            own = np.flatnonzero(entries.owner == i)
            paid = entries.values(x)[own]
            variables = entries.variable[own]
            excess = paid.sum() + (shell.rows @ x)[i] - shell.row_upper[i]
            if excess <= shell.row_tolerance[i]:
                continue
            # What halving cannot save is as good as fixed.
            fixed = 2 * entries.values(0.5 * x)[own] - paid
            removable = (paid > 0) & (shell.lower[variables] <= 0) & (shell.upper[variables] >= 0)
            room = paid.sum() - excess + shell.row_tolerance[i] - fixed.sum()
            usefulness = np.abs(x[variables]) * (norms[variables] if norms[variables].all() else 1)
            for e in np.flatnonzero(removable)[np.argsort(usefulness[removable], kind="stable")]:
                if excess < 0.5 * paid[e] and room >= 0:
                    break
                x[variables[e]], excess, room = 0.0, excess - paid[e], room + fixed[e]
        return x

    def _keep(self, x: Floats, clock: Clock) -> float:
        point = accepted(self.problem, self.form.to_problem(x), clock)
        value = math.inf if point is None else self.problem.objective(point)
        if value <= self.best and value < math.inf:
            self.best = value
            self.point = point
        return value
