"""Formulas and the smooth part of an objective, as Pyomo expressions."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base import ConstraintList, Reals, VarList
from pyomo.core.expr import LinearExpression
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.round_groups import as_length
from pyomo_ddnorm.presolve.sums import as_formula, read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, degree, is_operation, loss_formula, nodes
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows
from pyomo_ddnorm.reformulate.losses import fewest_rows

_DEEPEST = 100
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *parts: sum(parts),
    "*": lambda *parts: math.prod(parts),
    "/": operator.truediv,
    "^": operator.pow,
    "softplus": lambda u: expr.log(1 + expr.exp(u)),
}


def is_quadratic(problem: Problem) -> bool:
    """Once its lengths are written as cones, and its Huber losses as squares."""
    return all(loss.kind in ("squared", "huber") for loss in problem.losses) and all(
        degree(_without_lengths(problem, row)[0]) <= 2 for row in problem.formulas
    )


def _without_lengths(problem: Problem, row: int) -> tuple[Formula, list[tuple[float, Any]]]:
    """A row's formula less the 2-norms that are only pushed down, and those with their weights."""
    formula = problem.formulas[row]
    if row != OBJECTIVE and problem.row_lower[row] > -np.inf:
        return formula, []
    parts, rest, lengths = read_sum(formula, deep=False), [], []
    for weight, node in parts.rest:
        if weight > 0 and (length := as_length(node)):
            lengths.append((weight, length))
        else:
            rest.append((weight, node))
    return as_formula(replace(parts, rest=rest)) if lengths else formula, lengths


class Algebra:
    """Owns the model's variables and rows. `x` is to be filled with the first of them."""

    def __init__(self, model: Any) -> None:
        model.variables, model.rows = VarList(), ConstraintList()
        self._model, self.x = model, list[Any]()

    def new(self, lower: float, upper: float, domain: Any = Reals) -> Any:
        variable = self._model.variables.add()
        variable.domain, variable.bounds = domain, (lower, upper)
        return variable

    def define(self, expression: Any) -> Any:
        variable = self.new(-math.inf, math.inf)
        self._model.rows.add(variable == expression)
        return variable

    def affine(self, columns: Ints, coefficients: Floats, constant: float = 0.0) -> Any:
        if not len(columns):
            return constant
        variables = [self.x[j] for j in columns.tolist()]
        return LinearExpression(
            constant=constant, linear_coefs=coefficients.tolist(), linear_vars=variables
        )

    def formulas_of(self, problem: Problem) -> dict[int, Any]:
        parts = {row: _without_lengths(problem, row) for row in problem.formulas}
        written = self._formulas({row: formula for row, (formula, _) in parts.items()})
        for row, (_, lengths) in parts.items():
            for weight, (members, factors) in lengths:
                pairs = zip(members.tolist(), factors.tolist())
                length = self.new(0.0, math.inf)
                self._model.rows.add(sum(a * a * self.x[j] ** 2 for j, a in pairs) <= length**2)
                written[row] += weight * length
        return written

    def _formulas(self, formulas: dict[int, Formula]) -> dict[int, Any]:
        """Pyomo's writers copy a shared part, and may recurse, so such parts get variables."""
        operations = list(filter(is_operation, nodes(*formulas.values())))
        uses = Counter(id(operand) for node in operations for operand in node[1:])
        written: dict[int, tuple[Any, int]] = {}

        def read(formula: Formula) -> tuple[Any, int]:
            if not isinstance(formula, tuple):
                return formula, 0
            return (self.x[formula[1]], 0) if formula[0] == "x" else written[id(formula)]

        for node in operations:
            operands, depths = zip(*map(read, node[1:]))
            value, depth = self._apply(node[0], operands), 1 + max(depths)
            is_apart = depth > _DEEPEST or depth > 3 and uses[id(node)] > 1
            written[id(node)] = (self.define(value), 0) if is_apart else (value, depth)
        return {row: read(formula)[0] for row, formula in formulas.items()}

    def smooth_objective(self, problem: Problem) -> Any:
        """All of the objective but its formula and its terms."""
        used = np.flatnonzero(problem.linear)
        parts = [self.affine(used, problem.linear[used], problem.constant)]
        form: Any = sparse.diags_array(problem.ridge)
        if problem.quadratic is not None:
            form = form + sparse.triu(problem.quadratic) + sparse.triu(problem.quadratic, 1)
        form = sparse.coo_array(form)
        cells = zip(form.data.tolist(), form.row.tolist(), form.col.tolist())
        parts += [a * self.x[i] * self.x[j] for a, i, j in cells if a]
        for loss in problem.losses:
            if loss.kind == "squared":
                matrix, _, shift, *_ = fewest_rows(loss)
                parts += [self._square(*row) for row in affine_rows(matrix, loss.columns, shift)]
            elif loss.kind == "huber":
                parts += self._huber(loss)
            else:
                parts.append(self._formulas({OBJECTIVE: loss_formula(loss)})[OBJECTIVE])
        return sum(parts)

    def _square(self, columns: Ints, coefficients: Floats, constant: float) -> Any:
        residual = self.affine(columns, coefficients, constant)
        return (self.define(residual) if len(columns) > 2 else residual) ** 2

    def _huber(self, loss: Loss) -> Iterator[Any]:
        """Each is the least (r - s)^2 + 2 delta |s| over a shift s."""
        rows = affine_rows(loss.matrix, loss.columns, loss.offset - loss.target)
        for weight, row in zip(loss.weights.tolist(), rows):
            up, down = self.new(0.0, math.inf), self.new(0.0, math.inf)
            inner = self.define(self.affine(*row) - up + down)
            yield weight * (inner**2 + 2 * loss.parameter * (up + down))

    def _apply(self, name: str, operands: Sequence[Any]) -> Any:
        if name == "abs":  # Pyomo's Gurobi writer takes a variable plus a number for a variable
            return abs(self.define(operands[0]))
        if name != "max":
            return (_OPERATIONS.get(name) or getattr(expr, name))(*operands)
        largest = operands[0]
        for other in operands[1:]:
            largest = self.define((largest + other + self._apply("abs", [largest - other])) / 2)
        return largest
