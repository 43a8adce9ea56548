"""The absolute value, capped."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale, require_above
from pyomo_ddnorm.scales.pieces import piece


@dataclass(frozen=True)
class CappedL1(Scale):
    """min(|x|, cap)."""

    cap: float
    name = "capped_l1"

    def __post_init__(self) -> None:
        require_above(self, "cap", 0)

    def value(self, x: Floats) -> Floats:
        return np.minimum(np.abs(x), self.cap)

    def pieces(self, negative: bool) -> list[list[float]]:
        return [piece(0, self.cap, linear=1), piece(self.cap, math.inf, constant=self.cap)]
