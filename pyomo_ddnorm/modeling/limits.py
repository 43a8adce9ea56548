"""Where the limit of each constraint has gone in the problem, so that it can be priced."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_ddnorm.numerics.arrays import Floats


class Lever(NamedTuple):
    """How fast a row's limit moves with its constraint's: slopes[x[switch]], or else slopes[0]."""

    slopes: list[float]
    switch: int | None = None

    def at(self, x: Floats) -> float:
        return self.slopes[0 if self.switch is None else int(x[self.switch])]


class Box(NamedTuple):
    """|x[column]| <= size, which moves with the constraint's limit at the rate `slope`."""

    constraint: Any
    column: int
    size: float
    slope: float


@dataclass
class Limits:
    """A row with no lever has its constraint's limit, less a constant."""

    constraints: list[Any] = field(default_factory=list)
    levers: dict[int, Lever] = field(default_factory=dict)
    boxes: list[Box] = field(default_factory=list)
