"""max(tau r, (tau - 1) r), for r = target - fit. Presolve turns its formula into linear rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.losses.base import LossKind
from pyomo_ddnorm.numerics.arrays import Floats


class Quantile(LossKind):
    name, curvature = "quantile", 0.0
    parameter_name, parameter_rule = "tau", "above 0 and below 1"

    def admits_parameter(self, parameter: float) -> bool:
        return 0 < parameter < 1

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        return np.maximum(parameter * (target - fit), (parameter - 1) * (target - fit))

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        return np.where(fit > target, 1 - parameter, -parameter), np.zeros(len(fit))

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        miss = fit_plus(-target)
        return ("max", ("*", 1 - parameter, miss), ("*", -parameter, miss))
