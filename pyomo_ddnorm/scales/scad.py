"""The smoothly clipped absolute deviation of Fan and Li."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale, require_above
from pyomo_ddnorm.scales.pieces import piece


@dataclass(frozen=True)
class Scad(Scale):
    """Slope lam up to |x| = lam, then a slope that falls evenly to 0 at gamma lam."""

    lam: float
    gamma: float
    name = "scad"

    def __post_init__(self) -> None:
        require_above(self, "lam", 0)
        require_above(self, "gamma", 2)

    def value(self, x: Floats) -> Floats:
        t = np.minimum(np.abs(x), self.gamma * self.lam)
        return self.lam * t - np.maximum(t - self.lam, 0) ** 2 / (2 * (self.gamma - 1))

    def pieces(self, negative: bool) -> list[list[float]]:
        lam, flat, bend = self.lam, self.gamma * self.lam, 0.5 / (self.gamma - 1)
        return [
            piece(0, lam, linear=lam),
            piece(lam, flat, constant=-bend * lam**2, linear=2 * bend * flat, square=-bend),
            piece(flat, math.inf, constant=lam**2 * (self.gamma + 1) / 2),
        ]
