"""SCIP has no variable power. exp(y log x) stands for x^y, but only where x is positive."""

import itertools
import math

import numpy as np

from pyomo_ddnorm.problem.formula import FUNCTIONS, Formula
from pyomo_ddnorm.problem.problem import Problem

_Range = tuple[float, float]


def has_unsafe_power(formula: Formula, problem: Problem) -> bool:
    """Whether the bounds leave room for a base <= 0 under a variable exponent."""
    if not isinstance(formula, tuple) or formula[0] == "x":
        return False
    if formula[0] == "^" and isinstance(formula[2], tuple):
        if not _range(formula[1], problem)[0] > 0:
            return True
    return any(has_unsafe_power(operand, problem) for operand in formula[1:])


def _range(formula: Formula, problem: Problem) -> _Range:
    """An interval that holds every value of a formula."""
    if not isinstance(formula, tuple):
        return formula, formula
    operator, *operands = formula
    if operator == "x":
        return float(problem.lower[operands[0]]), float(problem.upper[operands[0]])
    ranges = [_range(operand, problem) for operand in operands]
    low, high = ranges[0]
    if operator == "+":
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)
    if operator == "*":
        for other in ranges[1:]:
            corners = [a * b if a and b else 0.0 for a, b in itertools.product((low, high), other)]
            low, high = min(corners), max(corners)
        return low, high
    if operator in ("sin", "cos"):
        return -1.0, 1.0
    if operator == "exp":
        return math.exp(np.clip(low, -700, 700)), math.inf
    if operator in ("log", "sqrt") and low > 0:
        return FUNCTIONS[operator](low), FUNCTIONS[operator](high)
    if operator == "abs":
        return max(low, -high, 0.0), math.inf
    if low > 0 and (operator == "^" or operator == "/" and ranges[1][0] > 0):
        return math.ulp(0), math.inf
    even = operator == "^" and not isinstance(operands[1], tuple) and operands[1] % 2 == 0
    return 0.0 if even or operator == "sqrt" else -math.inf, math.inf
