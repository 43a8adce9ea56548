"""Zhang's minimax concave penalty."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale, require_above
from pyomo_ddnorm.scales.pieces import piece


@dataclass(frozen=True)
class Mcp(Scale):
    """lam |x| - x^2 / (2 gamma) up to |x| = gamma lam, and flat from there."""

    lam: float
    gamma: float
    name = "mcp"

    def __post_init__(self) -> None:
        require_above(self, "lam", 0)
        require_above(self, "gamma", 0)

    def value(self, x: Floats) -> Floats:
        t = np.minimum(np.abs(x), self.gamma * self.lam)
        return self.lam * t - t**2 / (2 * self.gamma)

    def pieces(self, negative: bool) -> list[list[float]]:
        flat = self.gamma * self.lam
        return [
            piece(0, flat, linear=self.lam, square=-0.5 / self.gamma),
            piece(flat, math.inf, constant=flat * self.lam / 2),
        ]
