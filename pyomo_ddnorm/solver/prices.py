"""Duals, reduced costs and slacks, in terms of the model. They are worked out when asked for."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base import Var
from pyomo.core.base.constraint import ConstraintData

from pyomo_ddnorm.modeling.arithmetic import value_and_size
from pyomo_ddnorm.modeling.auxiliaries import lookup_in
from pyomo_ddnorm.modeling.columns import Argument
from pyomo_ddnorm.modeling.errors import ModelError, warn
from pyomo_ddnorm.modeling.points import start_point
from pyomo_ddnorm.modeling.reader import Reading, Selection, read_model
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.solver.values import Values


class NoPricesError(RuntimeError):
    """Its message says why there are none."""


class Prices:
    """Each is the rate at which the model's objective changes with a limit, or with a variable."""

    def __init__(self, reading: Reading, point: Floats, time_limit: float) -> None:
        self._reading = reading
        self._point = point
        self._time_limit = time_limit
        self._slacks: dict[Any, float] = {}

    def duals(self, wanted: Iterable[Any] | None = None) -> dict[Any, float]:
        duals = self._found()[0]
        return {constraint: duals[constraint] for constraint in self._known(wanted)}

    def reduced_costs(self, wanted: Iterable[Any] | None = None) -> ComponentMap:
        """That of a variable which the solve did not choose is 0."""
        costs, columns = self._found()[1], self._reading.columns
        if wanted is None:
            return ComponentMap((x, costs[j]) for j, x in columns.variables())
        places = ((x, columns.free.get(id(x))) for x in wanted)
        return ComponentMap((x, 0.0 if j is None else costs[j]) for x, j in places)

    def slacks(self, wanted: Iterable[Any] | None = None) -> dict[Any, float]:
        """The distance of each constraint's body from its nearer limit."""
        self.keep_slacks()
        return {constraint: self._slacks[constraint] for constraint in self._known(wanted)}

    def keep_slacks(self) -> None:
        """They come from the model itself, so they must be taken before it changes."""
        if not self._slacks:
            lookup = lookup_in(self._reading.columns, self._point)
            self._slacks = {row: _slack(row, lookup) for row in self._reading.limits.constraints}

    def with_fixed_variables(self, model: Any, selection: Selection) -> "Prices":
        """Prices in which a fixed variable is a column with equal bounds, so that it has one."""
        fixed = [x for x in model.component_data_objects(Var) if x.fixed and x.value is not None]
        if not fixed:
            return self
        levels = ComponentMap((x, x.value) for x in fixed)
        levels.update(Values(self._reading.columns, self._point).pairs())
        try:
            for variable in fixed:
                variable.unfix()
            reading = read_model(model, selection=selection)
        except ModelError as error:
            warn(f"Fixed variables are taken as Params, and get no reduced cost. Else {error}")
            return self
        finally:
            for variable in fixed:
                variable.fix()
        lower, upper = reading.problem.lower.copy(), reading.problem.upper.copy()
        for variable in fixed:
            if (j := reading.columns.find(variable)) is not None:
                lower[j] = upper[j] = variable.value
        reading = replace(reading, problem=replace(reading.problem, lower=lower, upper=upper))
        return Prices(reading, start_point(reading, levels.get), self._time_limit)

    def _known(self, wanted: Iterable[Any] | None) -> list[Any]:
        constraints = self._reading.limits.constraints
        if wanted is None:
            return constraints
        wanted, known = list(wanted), set(constraints)
        for constraint in (item for item in wanted if item not in known):
            raise KeyError(f"'{constraint}' is not one of the constraints that were solved")
        return wanted

    def _found(self) -> tuple[dict[Any, float], list[float]]:
        if self._prices is None:
            raise NoPricesError(
                "No multipliers fit the point: with its support and its integers fixed, it is not "
                "a stationary point, or the constraints' slopes vanish there. A smaller rel_gap "
                "or more time may help."
            )
        return self._prices

    @cached_property
    def _prices(self) -> tuple[dict[Any, float], list[float]] | None:
        from pyomo_ddnorm.search.multipliers import multipliers  # HiGHS loads only if needed

        reading, limits = self._reading, self._reading.limits
        # They get as long as the search had, and time enough for a small model.
        found = multipliers(self._as_declared(), self._point, Clock(max(self._time_limit, 5.0)))
        if found is None:
            return None
        duals, costs = dict.fromkeys(limits.constraints, 0.0), found.variables.copy()
        for row, (owner, dual) in enumerate(zip(reading.row_owners, found.rows.tolist())):
            if dual and isinstance(owner, ConstraintData):
                lever = limits.levers[row].at(found.point) if row in limits.levers else 1.0
                duals[owner] = reading.sign * dual * lever
        for constraint, j, size, slope in limits.boxes:
            presses = math.isclose(found.point[j], math.copysign(size, -costs[j]), rel_tol=1e-9)
            if presses and not reading.problem.integer[j]:
                duals[constraint] -= float(reading.sign * abs(costs[j]) * slope)
                costs[j] = 0.0
        return duals, (reading.sign * costs + 0.0).tolist()

    def _as_declared(self) -> Problem:
        """Without what the reader derived for auxiliary variables, which would take a price."""
        problem = self._reading.problem
        lower, upper, integer = problem.lower.copy(), problem.upper.copy(), problem.integer.copy()
        for j, owner in self._reading.columns.auxiliary.items():
            upper[j], integer[j] = np.inf, False
            if isinstance(owner, Argument):
                lower[j] = -np.inf
        lower[list(self._reading.columns.charges.values())] = -np.inf
        for _, j, size, _ in self._reading.limits.boxes:
            if j in self._reading.columns.auxiliary:
                lower[j], upper[j] = max(lower[j], -size), min(upper[j], size)
        # The corners of a loss count as those of `abs` do, so it must be a formula.
        problem = problem.spelling_out([x for x in problem.losses if not x.function.curvature])
        return replace(problem, lower=lower, upper=upper, integer=integer)


def _slack(constraint: Any, lookup: Callable[[Any], float]) -> float:
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    try:
        level = float(value_and_size(body, lookup)[0])
    except (ValueError, TypeError, ArithmeticError):  # one with no finite limit need have no value
        return math.nan
    above = math.inf if lower is None else level - lower
    return min(above, math.inf if upper is None else upper - level)
