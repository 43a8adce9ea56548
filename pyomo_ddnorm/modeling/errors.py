"""Errors and warnings about a model, and expressions as text for them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import _ToStringVisitor

_LONGEST = 70


class ModelError(ValueError):
    """Its message names the component, the entry and the cause."""


def warn(message: str) -> None:
    """Pyomo's users expect warnings in the log."""
    logging.getLogger("pyomo_ddnorm").warning(message)


class _Abridged(_ToStringVisitor):
    """Writes the first nodes only. With shared parts, the whole text can be of any length."""

    def __init__(self) -> None:
        super().__init__(False, None)
        self._visits = 0

    def visiting_potential_leaf(self, node: Any) -> tuple[bool, str | None]:
        self._visits += 1
        if self._visits > 3 * _LONGEST:
            return True, "..."
        return super().visiting_potential_leaf(node)

    def visit(self, node: Any, values: list[str]) -> str:
        """A function of ours may store its arguments in another order than the user gave them."""
        as_written = getattr(getattr(node, "_fcn", None), "as_written", None)
        return str(as_written(values) if as_written else super().visit(node, values))


def brief(expression: Any) -> str:
    """An expression as text that is short enough for a message."""
    is_tree = isinstance(expression, ExpressionBase)
    text = _Abridged().dfs_postorder_stack(expression) if is_tree else str(expression)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


@contextmanager
def blaming(kind: str, component: Any) -> Iterator[None]:
    """Puts a component's name in front of whatever goes wrong while it is read."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:
        cause = str(error)
        if "_pyomo_gdp_hull" in component.name and "not linear" in cause:
            cause = "gdp.hull cannot reformulate a scale term. Use gdp.bigm with a given M."
        raise ModelError(f"{kind} '{component.name}': {cause}") from error
    except RecursionError:
        raise ModelError(f"{kind} '{component.name}' is nested too deeply") from None
