"""The domains of all variables at a node."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.tolerances import NEARLY_WHOLE
from pyomo_ddnorm.scales.pieces import NO_HOLE


def whole_bounds(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Bounds of integers, rounded inwards, but not past one that only rounding shuts out."""
    below, above = (NEARLY_WHOLE + 1e-15 * np.minimum(abs(end), 1e13) for end in (lower, upper))
    return np.ceil(lower - below) + 0.0, np.floor(upper + above)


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

    def select(self, variables: Ints) -> "Domain":
        return Domain(self.lower[variables], self.upper[variables], self.hole[variables])

    def narrow(self, variables: Ints, other: "Domain") -> None:
        """Intersect the domain of variables[k] with other's k-th, in place. They may repeat."""
        np.maximum.at(self.lower, variables, other.lower)
        np.minimum.at(self.upper, variables, other.upper)
        np.maximum.at(self.hole, variables, other.hole)
