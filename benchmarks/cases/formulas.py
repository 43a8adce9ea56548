"""The formulas of models.json, over numbers or over any solver's variables."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Formula = float | list[Any]

_ARITHMETIC = {
    "+": lambda *parts: sum(parts),
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_FUNCTIONS = ("exp", "log", "sqrt")


def substitute(formula: Formula, x: Sequence[Any] | np.ndarray, library: Any) -> Any:
    """The formula at x. `library` is a module that has exp, log and sqrt for x's entries."""
    match formula:
        case int() | float():
            return formula
        case ["x", int(position)]:
            return x[position]
        case [str(name), *operands] if name in _ARITHMETIC or name in _FUNCTIONS:
            apply = _ARITHMETIC.get(name) or getattr(library, name)
            return apply(*(substitute(operand, x, library) for operand in operands))
    raise ValueError(f"not a formula: {formula!r:.60}")


def linear(coefficients: Iterable[float]) -> Formula:
    """The formula coefficients @ x."""
    products = [["*", float(factor), ["x", j]] for j, factor in enumerate(coefficients)]
    return ["+", *products]
