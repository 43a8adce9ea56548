"""The error for a model that cannot be solved as it is written."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LONGEST = 70


class ModelError(ValueError):
    """Its message names the component, the entry and the cause."""


def brief(expression: Any) -> str:
    """An expression as text that is short enough for a message."""
    text = str(expression)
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
