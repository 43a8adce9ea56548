"""Evaluating Pyomo expressions, with the very rounding of `value()`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import (
    AbsExpression,
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    identify_mutable_parameters,
)

from pyomo_ddnorm.modeling.errors import ModelError, brief

# A sum has cancelled when it is this small beside the sizes of its parts.
CANCELLED = 1e-13
NEAR_ZERO = 1e-3  # a number this small may be what is left of constants that cancel


def is_constant(node: Any) -> bool:
    """Whether it holds no variable, not even a fixed one."""
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


def number(node: Any) -> float:
    """The present value of a number, a Param, a fixed variable or an expression of them."""
    if node.__class__ in native_numeric_types:
        return float(node)
    result = node(exception=False)
    try:
        return float(result)
    except TypeError:
        raise ModelError(_why_no_value(node)) from None


def _why_no_value(node: Any) -> str:
    if node.is_variable_type():
        return f"variable '{node.name}' is fixed, but has no value"
    for parameter in identify_mutable_parameters(node):
        if parameter(exception=False) is None:
            return f"Param '{parameter.name}' has no value"
    return f"{brief(node)} has no real value"


def value_and_size(root: Any, lookup: Callable[[Any], float]) -> tuple[float, float]:
    """The value with variables from `lookup`, and what it would be if no sum cancelled."""
    known: dict[int, tuple[float, float]] = {}
    # Each node that is open, its arguments still to come, and the pairs of those before.
    stack: list[tuple[Any, Iterator[Any], list[tuple[float, float]]]] = [(None, iter([root]), [])]
    while True:
        node, args, pairs = stack[-1]
        for arg in args:
            if (constant := is_constant(arg)) or arg.is_variable_type():
                level = number(arg) if constant else lookup(arg)
                pairs.append((level, abs(level)))
            elif id(arg) in known:
                pairs.append(known[id(arg)])
            else:
                stack.append((arg, iter(arg.args or (0.0,)), []))
                break
        else:
            if node is None:
                return pairs[0]
            known[id(node)] = _applied(node, *zip(*pairs))
            stack.pop()
            stack[-1][2].append(known[id(node)])


def _applied(node: Any, values: tuple[float, ...], sizes: tuple[float, ...]) -> tuple[float, float]:
    if node.is_named_expression_type():
        return values[0], sizes[0]
    result = node._apply_operation(values)
    if isinstance(node, SumExpression | NegationExpression | AbsExpression):
        return result, sum(sizes)
    if isinstance(node, ProductExpression):
        return result, math.prod(sizes)
    if isinstance(node, DivisionExpression):
        return result, sizes[0] / abs(values[1])
    return result, abs(result)


def net_value(node: Any, lookup: Callable[[Any], float]) -> float:
    """The value, or 0 if it is nothing but the rounding error of a sum."""
    result, size = value_and_size(node, lookup)
    return 0.0 if abs(result) <= CANCELLED * size < math.inf else result


def constant_size(node: Any) -> float:
    """The summed sizes of the constants and fixed variables of an affine expression."""
    try:
        return value_and_size(node, lambda x: number(x) if x.fixed else 0.0)[1]
    except (ValueError, ArithmeticError):  # as in 0 * log(x)
        return 0.0


def is_noise(constant: float, node: Any) -> bool:
    """Whether an affine expression's constant is nothing but the rounding of larger ones."""
    return 0 < abs(constant) <= NEAR_ZERO and abs(constant) <= CANCELLED * constant_size(node)
