"""The domains of all variables at a node."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.scales.pieces import NO_HOLE


class Domain(NamedTuple):
    """lower <= x <= upper and |x| > hole, variable by variable. See `scales.pieces`."""

    lower: Floats
    upper: Floats
    hole: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Domain":
        return cls(np.array(lower, float), np.array(upper, float), np.full(len(lower), NO_HOLE))

    def copy(self) -> "Domain":
        return Domain(self.lower.copy(), self.upper.copy(), self.hole.copy())
