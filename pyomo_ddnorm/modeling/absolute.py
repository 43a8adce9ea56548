"""Entries that are sizes: abs(x - y), which a term takes as it takes x - y, and norms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import AbsExpression, DivisionExpression, NegationExpression, ProductExpression

from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.nodes import Norm, function_of


@dataclass(frozen=True)
class OfSize:
    """A user's function, applied to |x| with the sign of `sign`."""

    function: Callable[[float], float]
    sign: float

    def __call__(self, x: float) -> float:
        return self.function(math.copysign(x, self.sign))


def without_abs(entry: Any) -> tuple[Any, float] | None:
    """(e, c), if the entry is c * abs(e) for a constant c. A norm is its own absolute value."""
    found, node, factor = None, entry, 1.0
    while node is not None and not is_constant(node):
        if (is_norm := isinstance(function_of(node), Norm)) or isinstance(node, AbsExpression):
            node = node if is_norm else node.arg(0)
            found = node, factor if found is None else math.copysign(factor, found[1])
            if is_norm:
                break
        elif node.is_named_expression_type():
            node = node.expr
        elif isinstance(node, NegationExpression):
            node, factor = node.arg(0), -factor
        elif isinstance(node, ProductExpression) and any(map(is_constant, node.args)):
            node, multiplier = sorted(node.args, key=is_constant)
            factor *= number(multiplier)
        elif isinstance(node, DivisionExpression) and is_constant(divisor := node.arg(1)):
            node, factor = node.arg(0), factor / (number(divisor) or math.nan)
        else:
            break
    if found and not math.isfinite(found[1]):
        raise ModelError(f"the factor in {brief(entry)} is {found[1]}")
    return found
