"""Formulas and the smooth part of an objective, as Pyomo expressions."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.expr import LinearExpression
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, is_operation, loss_formula, nodes
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows, factored_loss

_DEEPEST = 100
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *parts: sum(parts),
    "*": lambda *parts: math.prod(parts),
    "/": operator.truediv,
    "^": operator.pow,
    "abs": abs,
    "softplus": lambda u: expr.log(1 + expr.exp(u)),
}


class Algebra:
    """`define` returns a new variable that equals a given expression."""

    def __init__(self, x: Sequence[Any], define: Callable[[Any], Any]) -> None:
        self._x, self._define = x, define

    def affine(self, columns: Ints, coefficients: Floats, constant: float = 0.0) -> Any:
        if not len(columns):
            return constant
        variables = [self._x[j] for j in columns.tolist()]
        return LinearExpression(
            constant=constant, linear_coefs=coefficients.tolist(), linear_vars=variables
        )

    def formulas(self, formulas: dict[int, Formula]) -> dict[int, Any]:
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

    def smooth_objective(self, problem: Problem) -> Any:
        """All of the objective but its formula and its terms."""
        used = np.flatnonzero(problem.linear)
        parts = [self.affine(used, problem.linear[used], problem.constant)]
        form: Any = sparse.diags_array(problem.ridge)
        if problem.quadratic is not None:
            form = form + sparse.triu(problem.quadratic) + sparse.triu(problem.quadratic, 1)
        form = sparse.coo_array(form)
        cells = zip(form.data.tolist(), form.row.tolist(), form.col.tolist())
        parts += [a * self._x[i] * self._x[j] for a, i, j in cells if a]
        for loss in problem.losses:
            if loss.kind != "squared":
                parts.append(self.formulas({OBJECTIVE: loss_formula(loss)})[OBJECTIVE])
                continue
            matrix, shift = factored_loss(loss)
            for columns, coefficients, constant in affine_rows(matrix, loss.columns, shift):
                residual = self.affine(columns, coefficients, constant)
                parts.append((self._define(residual) if len(columns) > 2 else residual) ** 2)
        return sum(parts)

    def _apply(self, name: str, operands: Sequence[Any]) -> Any:
        if name != "max":
            return (_OPERATIONS.get(name) or getattr(expr, name))(*operands)
        largest = operands[0]
        for other in operands[1:]:
            largest = self._define((largest + other + abs(largest - other)) / 2)
        return largest
