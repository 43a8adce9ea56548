"""Entries that are sizes: abs(x - y), which a term takes as it takes x - y, and norms."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core.expr import AbsExpression, DivisionExpression, NegationExpression, ProductExpression

from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.nodes import Norm, function_of

Steps = tuple[tuple[Callable[[float, float], float], float], ...]  # operations, each by a constant


@dataclass(frozen=True)
class OfSize:
    """A user's function, applied to |x| after some steps."""

    function: Callable[[float], float]
    steps: Steps

    def __call__(self, x: float) -> float:
        return self.function(_after(self.steps, abs(x)))


class Size(NamedTuple):
    """What `steps` make of abs(inside), or of `inside` itself if that is a norm."""

    inside: Any
    steps: Steps

    @property
    def multiple(self) -> float:
        return self.of(1.0)

    def of(self, size: float) -> float:
        return _after(self.steps, size)

    @property
    def is_one_product(self) -> bool:
        """Whether the steps round as one multiplication by `multiple` does."""
        return [step for step, by in self.steps if abs(by) != 1] in ([], [operator.mul])


def as_size(entry: Any) -> Size | None:
    """None unless the entry is a constant multiple of an absolute value, or of a norm."""
    found, node = None, entry
    steps: Steps = ()
    while node is not None and not is_constant(node):
        if isinstance(function_of(node), Norm):
            found = Size(node, steps)
            break
        if isinstance(node, AbsExpression):
            found = Size(node.arg(0), steps)
            node, step = node.arg(0), (math.copysign, 1.0)
        elif node.is_named_expression_type():
            node, step = node.expr, (operator.mul, 1.0)
        elif isinstance(node, NegationExpression):
            node, step = node.arg(0), (operator.mul, -1.0)
        elif isinstance(node, ProductExpression) and any(map(is_constant, node.args)):
            node, multiplier = sorted(node.args, key=is_constant)
            step = operator.mul, number(multiplier)
        elif isinstance(node, DivisionExpression) and is_constant(divisor := node.arg(1)):
            node, step = node.arg(0), (operator.truediv, number(divisor) or math.nan)
        else:
            break
        steps = (step, *steps)
    if found and not math.isfinite(found.multiple):
        raise ModelError(f"the factor in {brief(entry)} is {found.multiple}")
    return found


def _after(steps: Steps, size: float) -> float:
    for step, by in steps:
        size = step(size, by)
    return size
