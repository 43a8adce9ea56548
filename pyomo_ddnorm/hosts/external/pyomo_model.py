"""A problem with no terms and no losses, as a plain Pyomo model."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base import (
    ConcreteModel,
    ConstraintList,
    Integers,
    Objective,
    Reals,
    SOSConstraint,
    VarList,
)
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, is_operation, nodes
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows, whole_form

_DEEPEST = 100
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *parts: sum(parts),
    "*": lambda *parts: math.prod(parts),
    "/": operator.truediv,
    "^": operator.pow,
    "softplus": lambda u: expr.log(1 + expr.exp(u)),
}


class PyomoModel:
    """`model` minimises the objective divided by a unit."""

    def __init__(self, problem: Problem, unit: float) -> None:
        self._problem = problem
        self.has_integers = bool(problem.integer.any())
        self.model = model = ConcreteModel()
        model.variables = VarList()
        model.rows = ConstraintList()
        described = zip(problem.lower.tolist(), problem.upper.tolist(), problem.integer)
        self._x = [self._new(a, b, Integers if whole else Reals) for a, b, whole in described]
        curved = self._formulas(problem.formulas)
        self._add_rows(curved)
        cost = self._quadratic_cost() + curved.get(OBJECTIVE, 0.0)
        model.cost = Objective(expr=self._with_a_variable(cost * (1 / unit)))
        for k, group in enumerate(problem.sos):
            members = [self._x[j] for j in group.variables]
            rule = lambda _, members=members: members  # noqa: E731
            model.add_component(f"set{k}", SOSConstraint(rule=rule, sos=group.level))

    def point(self) -> Floats:
        """A solver gives no value to a variable that appears nowhere."""
        values = np.array([variable.value or 0.0 for variable in self._x], float)
        return values.clip(self._problem.lower, self._problem.upper)

    def _new(self, lower: float, upper: float, domain: Any = Reals) -> Any:
        variable = self.model.variables.add()
        variable.domain = domain
        variable.bounds = lower, upper
        return variable

    def _define(self, expression: Any) -> Any:
        variable = self._new(-math.inf, math.inf)
        self.model.rows.add(variable == expression)
        return variable

    def _with_a_variable(self, expression: Any) -> Any:
        """Writers refuse a row or an objective that has none."""
        return expression + self._new(0.0, 0.0) if expr.is_fixed(expression) else expression

    def _linear(self, columns: Ints, coefficients: Floats) -> Any:
        variables = [self._x[j] for j in columns.tolist()]
        if not variables:
            return 0.0
        return expr.LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=variables)

    def _add_rows(self, curved: dict[int, Any]) -> None:
        problem, add = self._problem, self.model.rows.add
        lower, upper = problem.row_lower.tolist(), problem.row_upper.tolist()
        rows = affine_rows(problem.rows, np.arange(problem.size), np.zeros(len(lower)))
        for i, (columns, coefficients, _) in enumerate(rows):
            body = self._with_a_variable(self._linear(columns, coefficients) + curved.get(i, 0.0))
            if lower[i] == upper[i]:
                add(body == upper[i])
                continue
            if lower[i] > -math.inf:
                add(body >= lower[i])
            if upper[i] < math.inf:
                add(body <= upper[i])

    def _quadratic_cost(self) -> Any:
        problem, x = self._problem, self._x
        used = np.flatnonzero(problem.linear)
        form = sparse.coo_array(whole_form(problem))
        cells = zip(form.data.tolist(), form.row.tolist(), form.col.tolist())
        products = sum(a * x[i] * x[j] for a, i, j in cells)
        return problem.constant + self._linear(used, problem.linear[used]) + products

    def _formulas(self, formulas: dict[int, Formula]) -> dict[int, Any]:
        """Pyomo's writers copy a shared part, and may recurse, so such parts get variables."""
        operations = list(filter(is_operation, nodes(*formulas.values())))
        uses = Counter(id(operand) for node in operations for operand in node[1:])
        written: dict[int, tuple[Any, int]] = {}

        def read(formula: Formula) -> tuple[Any, int]:
            if not isinstance(formula, tuple):
                return formula, 0
            return (self._x[formula[1]], 0) if formula[0] == "x" else written[id(formula)]

        for node in operations:
            operands, depths = zip(*map(read, node[1:]))
            value, depth = self._apply(node[0], operands), 1 + max(depths)
            is_apart = depth > _DEEPEST or depth > 3 and uses[id(node)] > 1
            written[id(node)] = (self._define(value), 0) if is_apart else (value, depth)
        return {row: read(formula)[0] for row, formula in formulas.items()}

    def _apply(self, name: str, operands: Sequence[Any]) -> Any:
        if name == "abs":  # Pyomo's Gurobi writer takes a variable plus a number for a variable
            return abs(self._define(operands[0]))
        if name != "max":
            return (_OPERATIONS.get(name) or getattr(expr, name))(*operands)
        largest = operands[0]
        for other in operands[1:]:
            largest = self._define((largest + other + self._apply("abs", [largest - other])) / 2)
        return largest
