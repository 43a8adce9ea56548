"""A point, in terms of the model's variables."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_ddnorm.modeling.columns import Columns, fixed_value
from pyomo_ddnorm.numerics.arrays import Floats


class Values(Mapping[Any, float]):
    """Maps the variables that a solve chooses to their values. A fixed one gives its own."""

    def __init__(self, columns: Columns, point: Floats) -> None:
        self._columns, self._levels = columns, point.tolist()

    def __getitem__(self, variable: Any) -> float:
        column = self._columns.free.get(id(variable))
        if column is not None:
            return self._levels[column]
        if getattr(variable, "fixed", False):
            return fixed_value(variable)
        raise KeyError(f"'{variable}' is in no active objective or constraint")

    def __iter__(self) -> Iterator[Any]:
        return (variable for _, variable in self._columns.variables())

    def __len__(self) -> int:
        return len(self._columns.free)

    def pairs(self) -> Iterator[tuple[Any, float]]:
        return ((variable, self._levels[j]) for j, variable in self._columns.variables())

    def shares_variables(self, columns: Columns) -> bool:
        return not self._columns.free.keys().isdisjoint(columns.free)

    def select(self, wanted: Iterable[Any] | None) -> ComponentMap:
        """Some variables, or all. One that the solve did not choose keeps the value that it has."""
        if wanted is None:
            return ComponentMap(self.pairs())
        return ComponentMap(
            (x, self[x] if id(x) in self._columns.free else x.value) for x in wanted
        )
