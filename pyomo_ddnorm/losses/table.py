"""The losses by name, and by the codes that kernels use."""

from pyomo_ddnorm.losses.base import LossKind, Sample
from pyomo_ddnorm.losses.huber import Huber
from pyomo_ddnorm.losses.huber import sample as huber_sample
from pyomo_ddnorm.losses.logistic import Logistic
from pyomo_ddnorm.losses.logistic import sample as logistic_sample
from pyomo_ddnorm.losses.poisson import Poisson
from pyomo_ddnorm.losses.poisson import sample as poisson_sample
from pyomo_ddnorm.losses.quantile import Quantile
from pyomo_ddnorm.losses.squared import Squared
from pyomo_ddnorm.losses.squared import sample as squared_sample
from pyomo_ddnorm.numerics.jit import inner

KINDS: dict[str, LossKind] = {
    kind.name: kind() for kind in (Squared, Logistic, Poisson, Huber, Quantile)
}
CODES = {name: code for code, name in enumerate(KINDS)}
SQUARED, LOGISTIC, POISSON = CODES["squared"], CODES["logistic"], CODES["poisson"]


@inner
def sample(code: int, fit: float, rest: float, target: float, parameter: float) -> Sample:
    """Of a smooth loss."""
    if code == SQUARED:
        return squared_sample(fit, rest, target, parameter)
    if code == LOGISTIC:
        return logistic_sample(fit, rest, target, parameter)
    if code == POISSON:
        return poisson_sample(fit, rest, target, parameter)
    return huber_sample(fit, rest, target, parameter)
