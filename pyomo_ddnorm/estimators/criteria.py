"""The likelihood of a fit, for AIC and BIC."""

import numpy as np
from scipy.special import gammaln, xlogy

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.losses import Loss


def mean_log_likelihood(loss: Loss, point: Floats) -> float:
    """Of one observation. Noise that has a scale gets the likeliest, so a perfect fit gives inf."""
    mean_loss = loss.value(point)
    if loss.kind == "logistic":
        return -mean_loss
    if loss.kind == "poisson":  # half the deviance is what the fit lacks of one with the means y
        y = loss.target
        return float(loss.weights @ (xlogy(y, y) - y - gammaln(y + 1))) - mean_loss
    with np.errstate(divide="ignore"):
        if (
            loss.kind == "quantile"
        ):  # the density tau (1 - tau) exp(-loss / s) / s, at s = mean loss
            tau = loss.parameter
            return float(np.log(tau * (1 - tau)) - np.log(mean_loss) - 1)
        # Normal noise whose variance is twice the mean loss. Huber's loss stands in for r^2 / 2.
        return float(-(np.log(4 * np.pi * mean_loss) + 1) / 2)
