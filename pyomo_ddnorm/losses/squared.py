"""(fit - target)^2."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.losses.base import LossKind, Part, RowForm, Sample
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner


class Squared(LossKind):
    name, curvature = "squared", 2.0
    is_quadratic = True

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        return (fit - target) ** 2

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        return 2 * (fit - target), np.full(len(fit), 2.0)

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        return ("^", fit_plus(-target), 2.0)

    def row_form(self, parameter: float) -> RowForm:
        return RowForm((Part(1.0, square=1.0),))


@inner
def sample(fit: float, rest: float, target: float, parameter: float) -> Sample:
    miss = (fit - target) + rest
    return Sample(miss * miss, 0.0, 2.0 * miss, 2.0, np.inf, 2.0)
