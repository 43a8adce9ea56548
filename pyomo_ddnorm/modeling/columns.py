"""The variables of a problem: the model's own, and auxiliary ones that stand for expressions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from pyomo_ddnorm.modeling.arithmetic import CANCELLED, number
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.numerics.arrays import Floats

Linear = dict[int, float]


@dataclass(eq=False)
class Argument:
    """An auxiliary variable that equals constant + linear'x. `spellings` are how the model says it.

    Each spelling is an expression, and whether its rounding error counts as 0.
    """

    linear: Linear
    constant: float
    spellings: list[tuple[Any, bool]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return brief(self.spellings[0][0])


@dataclass(eq=False)
class Radius:
    """An auxiliary variable that is at least a norm: (floor + sum weight |x[column]|^p)^(1/p).

    With p = inf it is at least `floor`, and each weight * |x[column]|.
    """

    name: str
    p: float
    floor: float
    members: list[tuple[int, float]]

    def at(self, x: Mapping[int, float] | Floats) -> float:
        if self.p == math.inf:
            return max(self.floor, *(weight * abs(x[j]) for j, weight in self.members))
        columns, weights = zip(*self.members)
        with np.errstate(over="ignore"):
            total = self.floor + np.abs([x[j] for j in columns]) ** self.p @ weights
            return float(total ** (1 / self.p))


class Names(Sequence[str]):
    """The names of components, which are slow to work out and so wait until someone asks."""

    def __init__(self, owners: list[Any], model: Any) -> None:
        self.owners, self._model = owners, model  # a component loses its name with its model

    def __len__(self) -> int:
        return len(self.owners)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[str]: ...
    def __getitem__(self, index: int | slice) -> str | Sequence[str]:
        if isinstance(index, slice):
            return Names(self.owners[index], self._model)
        return self.owners[index].name

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class Columns:
    """Numbers the variables in the order in which they turn up."""

    def __init__(self) -> None:
        self.owners: list[Any] = []  # a Pyomo variable, an Argument or a Radius
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: list[bool] = []
        self.free: dict[int, int] = {}  # by the id of a variable that is not fixed
        self.auxiliary: dict[int, Argument | Radius] = {}
        self._fixed: dict[int, int] = {}
        self._arguments: dict[tuple[Any, ...], int] = {}
        self._domains: dict[int, tuple[float, float, bool]] = {}

    def __len__(self) -> int:
        return len(self.owners)

    def of(self, variable: Any) -> int:
        """A variable's column. A fixed one gets a column only where it cannot be a constant."""
        known = self._fixed if variable.fixed else self.free
        column = known.get(id(variable))
        if column is None:
            column = known[id(variable)] = self._add(variable, *self._range(variable))
        return column

    def find(self, variable: Any) -> int | None:
        return self.free.get(id(variable), self._fixed.get(id(variable)))

    def variables(self) -> Iterator[tuple[int, Any]]:
        """The model's variables that are not fixed, with their columns."""
        return ((column, self.owners[column]) for column in self.free.values())

    def argument(self, linear: Linear, constant: float, spelling: tuple[Any, bool]) -> int:
        """The column that equals an expression. Equal expressions share one."""
        key = (constant, *sorted(linear.items()))
        if key not in self._arguments:
            whole = all(self.integer[j] and a % 1 == 0 for j, a in linear.items())
            owner = Argument(linear, constant)
            column = self._add(owner, *self._span(linear, constant), whole and constant % 1 == 0)
            self._arguments[key], self.auxiliary[column] = column, owner
        column = self._arguments[key]
        self.owners[column].spellings.append(spelling)
        return column

    def radius(self, owner: Radius) -> int:
        sizes = {j: max(-self.lower[j], self.upper[j]) for j, _ in owner.members}
        column = self._add(owner, owner.at(dict.fromkeys(sizes, 0.0)), owner.at(sizes), False)
        self.auxiliary[column] = owner
        return column

    def restrict(self, column: int, size: float) -> None:
        """Requires |x[column]| <= size."""
        if self.integer[column]:
            size = _whole(size, math.floor)
        self.lower[column] = max(self.lower[column], -size)
        self.upper[column] = min(self.upper[column], size)

    def _add(self, owner: Any, lower: float, upper: float, integer: bool) -> int:
        self.owners.append(owner)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.owners) - 1

    def _range(self, variable: Any) -> tuple[float, float, bool]:
        if variable.fixed:
            level = fixed_value(variable)
            return level, level, False
        lower, upper, integer = self._domains.get(id(variable.domain)) or self._domain(variable)
        # The public `bounds` asks the domain anew for each variable, which takes far longer.
        if variable._lb is not None:
            lower = max(_bound(variable, variable._lb, math.inf), lower)
        if variable._ub is not None:
            upper = min(_bound(variable, variable._ub, -math.inf), upper)
        if integer:
            return _whole(lower, math.ceil), _whole(upper, math.floor), True
        return lower, upper, False

    def _domain(self, variable: Any) -> tuple[float, float, bool]:
        if not (variable.is_continuous() or variable.is_integer()):
            raise ModelError(
                f"the domain of variable '{variable.name}' is neither an interval nor a range of "
                "consecutive integers"
            )
        lower, upper = variable.domain.bounds()
        self._domains[id(variable.domain)] = found = (
            -math.inf if lower is None else float(lower),
            math.inf if upper is None else float(upper),
            variable.is_integer(),
        )
        return found

    def _span(self, linear: Linear, constant: float) -> tuple[float, float]:
        """The range of an expression over the box. Rounding must not shut out a zero."""
        ends = [sorted((a * self.lower[j], a * self.upper[j])) for j, a in linear.items()]
        lower, upper = (sum(side, constant) for side in zip(*ends))
        below, above = (CANCELLED * sum(map(abs, side), abs(constant)) for side in zip(*ends))
        return 0.0 if 0 < lower <= below else lower, 0.0 if 0 < -upper <= above else upper


def fixed_value(variable: Any) -> float:
    level = number(variable)
    if not math.isfinite(level):
        raise ModelError(f"variable '{variable.name}' is fixed at {level}")
    return level


def _bound(variable: Any, bound: Any, impossible: float) -> float:
    level = number(bound)
    if level == impossible or math.isnan(level):
        side = "lower" if impossible > 0 else "upper"
        raise ModelError(f"the {side} bound of variable '{variable.name}' is {level}")
    return level


def _whole(bound: float, inwards: Any) -> float:
    """An integer variable's bound. One that misses an integer by rounding alone means it."""
    if not math.isfinite(bound):
        return bound
    return float(round(bound) if abs(bound - round(bound)) <= 1e-9 else inwards(bound))
