"""log(1 + exp(-target fit)), for a target of -1 or 1."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pyomo_ddnorm.losses.base import FLAT, LossKind, Part, RowForm, Sample
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.jit import inner


class Logistic(LossKind):
    name, curvature, target_rule = "logistic", 0.25, "-1 or 1"

    def admits_targets(self, target: Floats) -> Bools:
        return np.abs(target) == 1

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        return np.logaddexp(0, -target * fit)

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        wrong = special.expit(-target * fit)
        return -target * wrong, wrong * (1 - wrong)

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        return ("softplus", fit_plus(0.0) if target < 0 else ("*", -1.0, fit_plus(0.0)))

    def argument(self, target: Floats) -> tuple[Floats, Floats]:
        return -target, np.zeros(len(target))

    def row_form(self, parameter: float) -> RowForm:
        """s >= log(1 + exp(m)) as exp(-s) + exp(m - s) <= 1, beside its asymptote s >= m."""
        less_paid = ("*", -1.0, ("x", 1))
        excess = ("+", ("x", 0), less_paid)
        cone = ("+", ("exp", less_paid), ("exp", excess), -1.0)
        return RowForm((Part(1.0), Part(0.0, lower=0.0, cost=1.0)), (excess, cone))


@inner
def sample(fit: float, rest: float, target: float, parameter: float) -> Sample:
    """The leeway keeps a probability in [0, 1], where its divergence is at most chi-squared."""
    margin = target * fit
    odds = math.exp(-abs(margin))
    share = 1.0 / (1.0 + odds)
    value, bend = math.log1p(odds) + max(-margin, 0.0), odds * share * share
    if value < FLAT:
        return Sample(value, value, 0.0, 0.0, 1.0, 0.0)
    slope = -target * (odds * share if margin > 0.0 else share)
    return Sample(value, 0.0, slope, bend if 2.0 * bend > FLAT else 0.0, 1.0, bend)
