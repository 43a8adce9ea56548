"""The variables of a problem: the model's own, and auxiliary ones that stand for expressions."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from pyomo.core.expr import LinearExpression

from pyomo_ddnorm.modeling.arithmetic import CANCELLED, number, value_and_size
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale

Linear = dict[int, float]
_CROSSING = 1e-15  # a few units in the last place
_UNITS = frozenset((1.0, -1.0))
_SHORT = 32  # parts of a sum, whose rounding is then far below CANCELLED


@dataclass(eq=False, slots=True)
class Argument:
    """An auxiliary variable that equals constant + linear'x. `spellings` are how the model says it.

    Each spelling is an expression, and whether its rounding error counts as 0. If all are short,
    flat sums whose error does, the argument `is_short`. If all are like x - y, it `is_exact`.
    """

    column: int
    linear: Linear
    constant: float
    spellings: list[tuple[Any, bool]]
    is_short: bool = True
    is_exact: bool = True

    @property
    def name(self) -> str:
        return brief(self.spellings[0][0])


@dataclass(eq=False)
class Radius:
    """An auxiliary variable that is at least a norm: (floor + sum weight |x[column]|^p)^(1/p).

    With p = inf it is at least `floor`, and each weight * |x[column]|.
    """

    source: Any
    p: float
    floor: float
    members: list[tuple[int, float]]

    @property
    def name(self) -> str:
        return brief(self.source)

    def at(self, x: Mapping[int, float] | Floats) -> float:
        if self.p == math.inf:
            return max(self.floor, *(weight * abs(x[j]) for j, weight in self.members))
        columns, weights = zip(*self.members)
        sizes = np.abs([x[j] for j in columns])
        # Relative to the largest, as `value()` has it.
        unit = sizes.max() if 0 < sizes.max() < math.inf and not self.floor else 1.0
        with np.errstate(over="ignore"):
            return float(unit * (self.floor + (sizes / unit) ** self.p @ weights) ** (1 / self.p))


@dataclass(eq=False)
class Charge:
    """A variable that equals scale(x[argument]), by an equation of its own.

    It stands for that term in `constraint`, an equation whose terms have both signs, and elsewhere.
    """

    scale: Scale
    argument: int
    source: Any
    constraint: Any

    @property
    def name(self) -> str:
        return brief(self.source)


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
    """Numbers the variables in the order in which they turn up.

    `dropped` has bounds to leave out, each as the id of a variable and "lower" or "upper".
    """

    def __init__(self, dropped: Collection[tuple[int, str]] = ()) -> None:
        self.owners: list[Any] = []  # a Pyomo variable, an Argument, a Radius or a Charge
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: list[bool] = []
        self.free: dict[int, int] = {}  # by the id of a variable that is not fixed
        self.auxiliary: dict[int, Argument | Radius] = {}
        self.charges: dict[tuple[Scale, int], int] = {}  # by function and argument
        self.fixed_met = 0  # goes up whenever a fixed variable is read
        self._dropped = dropped
        self._fixed: dict[int, int] = {}
        self._arguments: dict[tuple[Any, ...], int] = {}
        self._radii: dict[tuple[Any, ...], int] = {}
        self._domains: dict[int, tuple[float, float, bool]] = {}

    def __len__(self) -> int:
        return len(self.owners)

    def of(self, variable: Any) -> int:
        """A variable's column. A fixed one gets a column only where it cannot be a constant."""
        known = self._fixed if variable.fixed else self.free
        self.fixed_met += variable.fixed
        column = known.get(id(variable))
        if column is None:
            column = known[id(variable)] = self._add(variable, *self._range(variable))
        return column

    def find(self, variable: Any) -> int | None:
        return self.free.get(id(variable), self._fixed.get(id(variable)))

    def variables(self) -> Iterator[tuple[int, Any]]:
        """The model's variables that are not fixed, with their columns."""
        return ((column, self.owners[column]) for column in self.free.values())

    def argument(self, linear: Linear, constant: float, spelling: Any, netted: bool) -> int:
        """The column that equals an expression. Equal expressions share one."""
        order = sorted(linear)
        key = (constant, *order, *map(linear.get, order))
        column = self._arguments.setdefault(key, len(self.owners))
        if column == len(self.owners):
            self.auxiliary[column] = Argument(column, linear, constant, [])
            self._add(self.auxiliary[column], *self._span(linear, constant))
        owner = self.owners[column]
        owner.spellings.append((spelling, netted))
        parts = spelling.nargs() if spelling.__class__ is LinearExpression else math.inf
        owner.is_short &= netted and parts <= _SHORT
        owner.is_exact &= not netted and parts == 2 and _UNITS.issuperset(linear.values())
        return column

    def admit_corners(self, column: int, spelling: Any) -> None:
        """Widens an argument's range to its ends as `value()` rounds them, for a jump's sake."""
        linear = self.owners[column].linear

        def at_corner(sign: float) -> float:
            def lookup(variable: Any) -> float:
                if (j := self.free.get(id(variable), -1)) not in linear:
                    return number(variable) if variable.fixed else 0.0
                return self.upper[j] if sign * linear[j] > 0 else self.lower[j]

            return value_and_size(spelling, lookup)[0]

        if self.integer[column]:
            return
        if at_corner(-1.0) < self.lower[column] != 0:
            self.lower[column] = at_corner(-1.0)
        if at_corner(1.0) > self.upper[column] != 0:
            self.upper[column] = at_corner(1.0)

    def radius(self, owner: Radius) -> int:
        """Equal norms share a column, as all that hold it push it down."""
        column = self._radii.setdefault((owner.p, owner.floor, *owner.members), len(self.owners))
        if column == len(self.owners):
            sizes = {j: max(-self.lower[j], self.upper[j]) for j, _ in owner.members}
            self._add(owner, owner.at(dict.fromkeys(sizes, 0.0)), owner.at(sizes), False)
            self.auxiliary[column] = owner
        return column

    def charge(self, owner: Charge) -> int:
        """Equal terms share a column, so that they can cancel."""
        column = self.charges.setdefault((owner.scale, owner.argument), len(self.owners))
        if column == len(self.owners):
            self._add(owner, 0.0, math.inf, False)
        return column

    def restrict(self, column: int, size: float) -> None:
        """Requires |x[column]| <= size."""
        if self.integer[column]:
            size = _whole(size, math.floor)
        ends = max(self.lower[column], -size), min(self.upper[column], size)
        self.lower[column], self.upper[column] = uncrossed(*ends)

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
        if self._dropped:
            lower, upper = self._without_dropped(variable, lower, upper)
        if integer:
            return _whole(lower, math.ceil), _whole(upper, math.floor), True
        return (lower, upper, False) if lower <= upper else (*uncrossed(lower, upper), False)

    def _without_dropped(self, variable: Any, lower: float, upper: float) -> tuple[float, float]:
        """A binary variable stays one."""
        lowest, highest = (0.0, 1.0) if variable.is_binary() else (-math.inf, math.inf)
        return (
            lowest if (id(variable), "lower") in self._dropped else lower,
            highest if (id(variable), "upper") in self._dropped else upper,
        )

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

    def _span(self, linear: Linear, constant: float) -> tuple[float, float, bool]:
        """An expression's range over the box, and if it is whole. Rounding shuts out no zero."""
        lower = upper = constant
        below = above = abs(constant)
        whole = constant % 1 == 0
        for j, a in linear.items():
            least, most = a * self.lower[j], a * self.upper[j]
            if a < 0:
                least, most = most, least
            lower, below = lower + least, below + abs(least)
            upper, above = upper + most, above + abs(most)
            whole = whole and self.integer[j] and a % 1 == 0
        return (
            0.0 if 0 < lower <= CANCELLED * below else lower,
            0.0 if 0 < -upper <= CANCELLED * above else upper,
            whole,
        )


def uncrossed(lower: float, upper: float) -> tuple[float, float]:
    """Bounds that cross by rounding alone, as 0.1 + 0.2 and 0.3 do, meet at the one nearer 0.

    Beside 0 itself, rounding is that of numbers near 1.
    """
    nearer = min(lower, upper, key=abs)
    meet = 0 < lower - upper <= _CROSSING * (abs(nearer) or 1.0)
    return (nearer, nearer) if meet else (lower, upper)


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
