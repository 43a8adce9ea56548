"""The tables that a user passes to `piecewise`: one for all entries, or one for each."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pyomo.core.base import Param

from pyomo_ddnorm.modeling.arguments import Vector, listed, numeric
from pyomo_ddnorm.modeling.errors import ModelError, brief

Row = tuple[Any, ...]  # of numbers, or expressions of Params


def rows_for(vector: Vector, name: str, given: Any) -> list[Row]:
    """The breakpoints, or the costs, of each entry."""
    given = _by_entry(given)
    items = listed(given, [])
    if not items or listed(items[0], []) is None:
        return [_row(name, given)] * len(vector)
    return [_row(name, row) for row in vector.spread(name, given)]


def _by_entry(given: Any) -> Any:
    """Data with two dimensions, as a collection of its rows. Anything else stays as it is."""
    if hasattr(given, "iloc") and given.ndim == 2:
        return given.apply(list, axis=1)
    if getattr(given, "ndim", None) == 2:
        return list(given)
    if isinstance(given, Param | Mapping) and len(given):
        keys = list(given.keys())
        if all(isinstance(key, tuple) and listed(given[key], []) is None for key in keys):
            rows = defaultdict(list)
            for key in keys:  # the last index counts the points
                rows[key[0] if len(key) == 2 else key[:-1]].append(given[key])
            return dict(rows)
    return given


def _row(name: str, given: Any) -> Row:
    items = listed(given, [])
    if items is None:
        raise ModelError(f"piecewise: {name} must be a list of numbers, not {brief(given)}")
    return tuple(numeric(item, f"piecewise: an item of {name}") for item in items)
