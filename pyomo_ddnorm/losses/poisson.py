"""exp(fit) - target fit, for a count, less its least value: half the deviance."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pyomo_ddnorm.losses.base import FLAT, LossKind, Sample
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT

_HIGHEST_FIT = 200.0  # beyond it a kernel follows the tangent, which cannot overflow
_LEAST_STEERING = 1e-6  # of the count


class Poisson(LossKind):
    name, curvature, target_rule = "poisson", 1.0, "finite and not negative"

    def admits_targets(self, target: Floats) -> Bools:
        return np.isfinite(target) & (target >= 0)

    def floor(self, target: Floats) -> Floats:
        return target - special.xlogy(target, target)

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        excess = fit - np.log(np.where(target > 0, target, 1.0))
        with np.errstate(over="ignore"):
            counted = np.where(target > 0, np.expm1(excess) - excess, 0.0)
            return np.where(target > 0, target * counted, np.exp(fit))

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(fit, _HIGHEST_FIT))
        return mean - target, mean

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        mean = ("exp", fit_plus(0.0))
        return ("+", mean, ("*", -target, fit_plus(1 - math.log(target)))) if target else mean


@inner
def sample(fit: float, rest: float, target: float, parameter: float) -> Sample:
    """The leeway keeps a mean at or above 0, where its divergence is at most chi-squared."""
    mean = math.exp(min(fit, _HIGHEST_FIT))
    height = mean * (1.0 + max(fit - _HIGHEST_FIT, 0.0))
    if target == 0.0 and mean < FLAT:
        return Sample(mean, mean, 0.0, 0.0, 1.0, 0.0)
    level = math.log(target) if target > 0.0 else 0.0
    value = height - target * (1.0 + fit - level)
    slack = 8.0 * UNIT * (height + target * (1.0 + abs(fit) + abs(level)))
    steering = max(mean, _LEAST_STEERING * target)
    return Sample(value, slack, mean - target, mean if mean >= FLAT else 0.0, 1.0, steering)
