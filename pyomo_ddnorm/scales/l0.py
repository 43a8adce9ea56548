"""The count of nonzeros."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.pieces import piece


@dataclass(frozen=True)
class L0(Scale):
    """0 at x = 0, and 1 everywhere else."""

    name = "l0"

    def value(self, x: Floats) -> Floats:
        return np.where(x != 0, 1.0, 0.0)

    def pieces(self, negative: bool) -> list[list[float]]:
        return [piece(0, math.inf, constant=1)]
