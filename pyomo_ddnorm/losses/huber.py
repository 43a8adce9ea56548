"""r^2 up to |r| = delta, and then 2 delta |r| - delta^2, for r = fit - target."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.losses.base import LossKind, Part, RowForm, Sample
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner

_OUTLIER_STEERING = 1e-4  # of the curvature of the parabola that touches from above
_RIM = 1e-4  # of delta; a residual this near to it has too little leeway to be of use


class Huber(LossKind):
    name, curvature = "huber", 2.0
    is_quadratic = True
    parameter_name, parameter_rule = "delta", "finite and above 0"

    def admits_parameter(self, parameter: float) -> bool:
        return 0 < parameter < math.inf

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        size = np.abs(fit - target)
        clipped = np.minimum(size, parameter)
        return clipped * (2 * size - clipped)

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        miss = fit - target
        return 2 * np.clip(miss, -parameter, parameter), np.where(abs(miss) > parameter, 0.0, 2.0)

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        size = ("abs", fit_plus(-target))
        beyond = ("abs", ("+", size, -parameter))
        clipped = ("*", 0.5, ("+", size, parameter, ("*", -1.0, beyond)))
        return ("*", clipped, ("+", ("*", 2.0, size), ("*", -1.0, clipped)))

    def row_form(self, parameter: float) -> RowForm:
        """The least u^2 + 2 delta (over + under), where u + over - under = r."""
        clipped = Part(1.0, -parameter, parameter, square=1.0)
        over = Part(1.0, lower=0.0, cost=2 * parameter)
        return RowForm((clipped, over, over._replace(share=-1.0)))


@inner
def sample(fit: float, rest: float, target: float, parameter: float) -> Sample:
    miss = (fit - target) + rest
    room = parameter - abs(miss)
    if room >= 0.0:
        return Sample(miss * miss, 0.0, 2.0 * miss, 2.0 * (room > _RIM * parameter), room, 2.0)
    value, slope = parameter * (2.0 * abs(miss) - parameter), math.copysign(2.0 * parameter, miss)
    return Sample(value, 0.0, slope, 0.0, 0.0, _OUTLIER_STEERING * slope / miss)
