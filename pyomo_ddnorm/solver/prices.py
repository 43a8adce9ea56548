"""Duals, reduced costs and slacks, in terms of the model. They are worked out when asked for."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.constraint import ConstraintData

from pyomo_ddnorm.modeling.arithmetic import value_and_size
from pyomo_ddnorm.modeling.auxiliaries import lookup_in
from pyomo_ddnorm.modeling.columns import Argument
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock


class NoPricesError(RuntimeError):
    """Its message says why there are none."""


class Prices:
    """Each is the rate at which the model's objective changes with a limit, or with a variable."""

    def __init__(self, reading: Reading, point: Floats, time_limit: float) -> None:
        self._reading, self._point, self._time_limit = reading, point, time_limit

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
        lookup, slacks = lookup_in(self._reading.columns, self._point), {}
        for constraint in self._known(wanted):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            level = value_and_size(body, lookup)[0]
            above = math.inf if lower is None else level - lower
            slacks[constraint] = min(above, math.inf if upper is None else upper - level)
        return slacks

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
        for _, j, size, _ in self._reading.limits.boxes:
            if j in self._reading.columns.auxiliary:
                lower[j], upper[j] = max(lower[j], -size), min(upper[j], size)
        return replace(problem, lower=lower, upper=upper, integer=integer)
