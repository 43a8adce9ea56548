"""Powers of the absolute value."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale, require_above
from pyomo_ddnorm.scales.pieces import POWER, piece


@dataclass(frozen=True)
class Lp(Scale):
    """|x|^p: concave on each side for p < 1, and convex for p >= 1."""

    p: float
    name = "lp"

    def __post_init__(self) -> None:
        require_above(self, "p", 0)

    def value(self, x: Floats) -> Floats:
        return np.abs(x) ** self.p

    def pieces(self, negative: bool) -> list[list[float]]:
        if self.p in (1, 2):
            return [piece(0, math.inf, linear=float(self.p == 1), square=float(self.p == 2))]
        return [piece(0, math.inf, atom=(POWER, self.p))]
