"""The units of lp(x, 1) and of norms. Pyomo asks a function for them, and not its call."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pyomo.core.base.units_container import (
    PintUnitExtractionVisitor,
    PyomoUnitsContainer,
    UnitsError,
    _PyomoUnit,
    units,
)
from pyomo.core.expr import ExternalFunctionExpression

from pyomo_ddnorm.modeling.arguments import is_number
from pyomo_ddnorm.modeling.nodes import NettedScaleTerm

_RULES = PintUnitExtractionVisitor.node_type_method_map
_RULES[NettedScaleTerm] = _RULES[ExternalFunctionExpression]


class _Visitor(PintUnitExtractionVisitor):
    """Walks each shared part once."""

    def __init__(self, container: Any) -> None:
        super().__init__(container)
        self._known: dict[int, Any] = {}

    def beforeChild(self, node: Any, child: Any, place: int) -> tuple[bool, Any]:
        if id(child) in self._known:
            return False, self._known[id(child)]
        return super().beforeChild(node, child, place)

    def exitNode(self, node: Any, data: Any) -> Any:
        return self._known.setdefault(id(node), super().exitNode(node, data))


def are_in_use() -> bool:
    """Pyomo loads its library of units when a model first names one."""
    return type(units) is PyomoUnitsContainer


def units_of(entry: Any) -> Any:
    """None for no unit. An entry whose own units clash is left for Pyomo's check to find."""
    if not is_number(entry):
        with suppress(UnitsError, TypeError):
            return _PyomoUnit(_Visitor(units).walk_expression(entry), units.pint_registry)
    return None


def of_norm(p: Any, entries: Sequence[Any], weights: Sequence[Any]) -> dict[str, Any]:
    """Without weights, all entries but plain numbers must share the norm's unit."""
    given = [k for k, entry in enumerate(entries) if not is_number(entry)]
    level = p if is_number(p) else p(exception=False)
    if not (given and level and are_in_use()) or (unit := units_of(entries[given[0]])) is None:
        return {}
    if not weights:
        expected = (None if is_number(entry) else unit for entry in entries)
        return {"units": unit, "argument_units": (None, *expected)}
    if (weight := units_of(weights[given[0]])) is not None:
        unit = units_of(unit * weight ** (1 if level == math.inf else 1 / level))
    return {"units": unit}
