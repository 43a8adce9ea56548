"""Intervals that hold every value of a formula over a box."""

import itertools
import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.formula import Formula

_Range = tuple[float, float]
_ANY = -math.inf, math.inf


def has_unsafe_power(formula: Formula, lower: Floats, upper: Floats) -> bool:
    """Whether a base may be <= 0 under a variable exponent. SCIP needs x^y as exp(y log x)."""
    if not isinstance(formula, tuple) or formula[0] == "x":
        return False
    if formula[0] == "^" and isinstance(formula[2], tuple):
        if not value_range(formula[1], lower, upper)[0] > 0:
            return True
    return any(has_unsafe_power(operand, lower, upper) for operand in formula[1:])


def value_range(formula: Formula, lower: Floats, upper: Floats) -> _Range:
    if not isinstance(formula, tuple):
        return formula, formula
    operator, *operands = formula
    if operator == "x":
        return float(lower[operands[0]]), float(upper[operands[0]])
    ranges = [value_range(operand, lower, upper) for operand in operands]
    if operator == "+":
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)
    if operator == "*":
        return _product(ranges)
    if operator == "/":
        low, high = ranges[1]
        return _product([ranges[0], _power(low, high, -1.0)])
    if operator == "^" and not isinstance(operands[1], tuple):
        return _power(*ranges[0], operands[1])
    if operator == "^":
        exponent = _product([_function("log", *ranges[0]), ranges[1]])
        return _function("exp", *exponent) if ranges[0][0] > 0 else _ANY
    return _function(operator, *ranges[0])


def _product(ranges: list[_Range]) -> _Range:
    low, high = 1.0, 1.0
    for other in ranges:
        corners = [a * b if a and b else 0.0 for a, b in itertools.product((low, high), other)]
        low, high = min(corners), max(corners)
    return low, high


def _power(low: float, high: float, exponent: float) -> _Range:
    """Between its poles and turns, which lie at 0, a power is monotone."""
    if exponent % 2 == 0:
        low, high = _function("abs", low, high)
    elif exponent % 1:
        low, high = max(low, 0.0), max(high, 0.0)
    elif exponent < 0 and low <= 0 <= high:
        return _ANY
    with np.errstate(all="ignore"):
        least, most = sorted(np.power([low, high], exponent).tolist())
    return max(least, math.ulp(0)) if low > 0 else least, most


def _function(name: str, low: float, high: float) -> _Range:
    if name in ("sin", "cos"):
        return -1.0, 1.0
    if name == "abs":
        return max(low, -high, 0.0), max(-low, high)
    if name == "sqrt":
        return _power(low, high, 0.5)
    if name == "exp":
        return math.exp(np.clip(low, -700, 700)), math.exp(high) if high < 709 else math.inf
    return math.log(low) if low > 0 else -math.inf, math.log(max(high, math.ulp(0)))
