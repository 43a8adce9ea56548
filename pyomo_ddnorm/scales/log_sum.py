"""The log-sum penalty."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale, require_above
from pyomo_ddnorm.scales.pieces import LOGARITHM, piece


@dataclass(frozen=True)
class LogSum(Scale):
    """log(1 + |x| / eps)."""

    eps: float
    name = "log_sum"

    def __post_init__(self) -> None:
        require_above(self, "eps", 0)

    def value(self, x: Floats) -> Floats:
        return np.log1p(np.abs(x) / self.eps)

    def pieces(self, negative: bool) -> list[list[float]]:
        return [piece(0, math.inf, atom=(LOGARITHM, self.eps))]
