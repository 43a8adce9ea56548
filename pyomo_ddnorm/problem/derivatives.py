"""First derivatives of a problem at a point, for local steps. No bound rests on them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, special

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, evaluate

if TYPE_CHECKING:
    from pyomo_ddnorm.problem.problem import Problem

_STEP = 1e-7
_SLOPES: dict[str, Callable[[float], float]] = {
    "abs": np.sign,
    "exp": np.exp,
    "log": np.reciprocal,
    "sqrt": lambda v: 0.5 / np.sqrt(v),
    "sin": np.cos,
    "cos": lambda v: -np.sin(v),
}


def gradient(problem: Problem, x: Floats) -> Floats:
    """Of the objective. A slope that does not exist counts as 0."""
    total = problem.linear + 2 * problem.ridge * x
    if problem.quadratic is not None:
        total += 2 * (problem.quadratic @ x)
    for loss in problem.losses:
        fit = loss.matrix @ x[loss.columns] + loss.offset
        if loss.kind == "squared":
            pull = 2 * (fit - loss.target)
        else:
            pull = -loss.target * special.expit(-loss.target * fit)
        total[loss.columns] += loss.matrix.T @ (loss.weights * pull)
    for j, slope in partials(problem.formulas.get(OBJECTIVE, 0.0), x).items():
        total[j] += slope
    own = problem.entries.owner == OBJECTIVE
    np.add.at(total, problem.entries.variable[own], _entry_slopes(problem, x)[own])
    return total


def jacobian(problem: Problem, x: Floats) -> sparse.csr_array:
    """Of the rows. A slope that does not exist counts as 0."""
    entries = problem.entries
    own = entries.owner != OBJECTIVE
    rows, columns = list(entries.owner[own]), list(entries.variable[own])
    slopes = list(_entry_slopes(problem, x)[own]) if rows else []
    for row, formula in problem.formulas.items():
        if row != OBJECTIVE:
            found = partials(formula, x)
            rows += [row] * len(found)
            columns += found.keys()
            slopes += found.values()
    if not rows:
        return problem.rows
    return problem.rows + sparse.csr_array((slopes, (rows, columns)), problem.rows.shape)


def _entry_slopes(problem: Problem, x: Floats) -> Floats:
    """From the side nearer 0, to which a point on a jump belongs."""
    entries = problem.entries
    with np.errstate(all="ignore"):
        rise = entries.values(x) - entries.values(x * (1 - _STEP))
        return np.nan_to_num(rise / (_STEP * x[entries.variable]), posinf=0, neginf=0)


def partials(formula: Formula, x: Floats) -> dict[int, float]:
    slopes: dict[int, float] = defaultdict(float)
    pending = [(formula, 1.0)]
    with np.errstate(all="ignore"):
        while pending:
            node, factor = pending.pop()
            if not isinstance(node, tuple) or not math.isfinite(factor):
                continue
            if node[0] == "x":
                slopes[node[1]] += factor
            else:
                pending += zip(node[1:], (factor * slope for slope in _local_slopes(node, x)))
    return slopes


def _local_slopes(node: tuple, x: Floats) -> list[float]:
    """The slope of an operator in each of its operands."""
    operator, *operands = node
    if operator == "+":
        return [1.0] * len(operands)
    v = [np.float64(evaluate(operand, x)) for operand in operands]
    if operator == "*":
        return [math.prod(v[:i] + v[i + 1 :]) for i in range(len(v))]
    if operator == "/":
        return [1 / v[1], -v[0] / v[1] ** 2]
    if operator == "^":
        return [v[1] * v[0] ** (v[1] - 1), v[0] ** v[1] * np.log(v[0])]
    return [_SLOPES[operator](v[0])]
