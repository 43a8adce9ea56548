"""What a scale function must tell the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.pieces import (
    C1,
    C2,
    COEF,
    END,
    FORM,
    LOGARITHM,
    PARAM,
    POWER,
    START,
    ScaleTable,
)


class Scale(ABC):
    """A function of one variable. Subclasses are frozen dataclasses of their parameters.

    Envelopes, conjugates and level sets all follow from `pieces`.
    """

    name: ClassVar[str]

    @property
    def exact(self) -> bool:
        """False if `pieces` only lie below the function."""
        return True

    @property
    def may_jump(self) -> bool:
        """Whether it may jump away from zero, so that the last digit of its argument matters."""
        return False

    def detailed(self) -> "Scale":
        """With pieces that are close to the function, however long that takes."""
        return self

    @abstractmethod
    def value(self, x: Floats) -> Floats:
        """The function at each entry of x."""

    @abstractmethod
    def pieces(self, negative: bool) -> list[list[float]]:
        """One side's pieces, in order from 0 to infinity."""


@dataclass(frozen=True)
class Stretched(Scale):
    """scale(factor * x)."""

    scale: Scale
    factor: float
    name = "stretched"

    @property
    def exact(self) -> bool:
        return self.scale.exact

    @property
    def may_jump(self) -> bool:
        return self.scale.may_jump

    def detailed(self) -> Scale:
        return Stretched(self.scale.detailed(), self.factor)

    def value(self, x: Floats) -> Floats:
        return self.scale.value(self.factor * x)

    def pieces(self, negative: bool) -> list[list[float]]:
        size = abs(self.factor)
        rows = [list(row) for row in self.scale.pieces(negative != (self.factor < 0))]
        for row in rows:
            row[START], row[END] = row[START] / size, row[END] / size
            row[C1], row[C2] = row[C1] * size, row[C2] * size**2
            if row[FORM] == POWER:
                row[COEF] *= size ** row[PARAM]
            elif row[FORM] == LOGARITHM:
                row[PARAM] /= size
        return rows


def require_above(scale: Scale, parameter: str, limit: float) -> None:
    """Raise unless a parameter is finite and above its limit."""
    value = getattr(scale, parameter)
    if not limit < value < math.inf:
        raise ValueError(f"{scale.name} needs a finite {parameter} > {limit:g}, not {value:g}")


def tabulate(scales: Sequence[Scale]) -> ScaleTable:
    sides = [scale.pieces(negative) for scale in scales for negative in (False, True)]
    rows = np.array([row for side in sides for row in side], dtype=float).reshape(-1, 8)
    return ScaleTable(rows, np.cumsum([0, *map(len, sides)], dtype=np.int64))
