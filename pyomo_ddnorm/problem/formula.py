"""Nonlinear expressions as nested tuples.

A formula is a number, ("x", index), or (operator, *operands). "+" and "*" take any number of
operands, "/" and "^" take two, and each name in FUNCTIONS takes one.
"""

import math
from collections.abc import Callable
from typing import Any

from pyomo_ddnorm.numerics.arrays import Floats

Formula = float | tuple[Any, ...]

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
}


def evaluate(formula: Formula, x: Floats) -> float:
    """The value at x, or NaN where there is none."""
    try:
        return _evaluate(formula, x)
    except (ValueError, ArithmeticError):
        return math.nan


def _evaluate(formula: Formula, x: Floats) -> float:
    if not isinstance(formula, tuple):
        return formula
    operator = formula[0]
    if operator == "x":
        return float(x[formula[1]])
    operands = [_evaluate(operand, x) for operand in formula[1:]]
    if operator == "+":
        return math.fsum(operands)
    if operator == "*":
        return math.prod(operands)
    if operator == "/":
        return operands[0] / operands[1]
    if operator == "^":
        return math.pow(*operands)
    return FUNCTIONS[operator](operands[0])
