"""Fits along a list of values of lam, k or limit, on one copy of the data."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from pyomo_ddnorm.estimators.penalties import amount
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.result import Status

_SWEPT = ("lam", "k", "limit")
_SHARES = np.geomspace(1.01, 0.01, 30)  # of the strongest feature's pull


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """What an estimator's `path` returns. `estimators[i]` has `parameter` at `values[i]`.

    The arrays `coefs`, `intercepts`, `objectives`, `gaps`, `statuses`, `aic` and `bic` have a row
    for each fit. The last two count the nonzero coefficients and the intercept as parameters.
    """

    parameter: str
    values: np.ndarray
    estimators: Sequence[Any]

    @property
    def coefs(self) -> Floats:
        return self._gathered("coef_")

    @property
    def intercepts(self) -> Floats:
        return self._gathered("intercept_")

    @property
    def objectives(self) -> Floats:
        return self._gathered("objective_")

    @property
    def gaps(self) -> Floats:
        return self._gathered("gap_")

    @property
    def statuses(self) -> np.ndarray:
        return self._gathered("status_")

    @property
    def aic(self) -> Floats:
        return self._criterion("_aic")

    @property
    def bic(self) -> Floats:
        return self._criterion("_bic")

    def __repr__(self) -> str:
        lines = [f"{self.parameter:>11} {'features':>9} {'objective':>14} {'gap':>9}  status"]
        for value, fit in zip(self.values, self.estimators):
            numbers = (
                f"{value:11.5g} {fit.get_support().sum():9} {fit.objective_:14.8g} {fit.gap_:9.3%}"
            )
            lines.append(f"{numbers}  {fit.status_}")
        return "\n".join(lines)

    def _gathered(self, attribute: str) -> np.ndarray:
        return np.array([getattr(fit, attribute) for fit in self.estimators])

    def _criterion(self, attribute: str) -> Floats:
        values = self._gathered(attribute)
        if np.isnan(values).any():
            message = "This path was saved before paths had AIC and BIC. Fit it again to get them."
            warnings.warn(message, stacklevel=3)
        return values


class Data(NamedTuple):
    X: Any
    y: Any
    sample_weight: Any


class Sweep(NamedTuple):
    """How to follow a path. `swept` maps one parameter to its values, or is empty for lam's own.

    Unless there is a `total_time`, those default values end at a fit with a status in `ends_at`.
    """

    swept: dict[str, ArrayLike]
    total_time: float | None
    progress: bool = False
    ends_at: Collection[Status] = frozenset(Status) - {Status.OPTIMAL}
    is_quiet: bool = False  # the caller tells of the fits that are not proved


def follow(estimator: Any, data: Data, sweep: Sweep) -> Path:
    """See `SparseModel.path`."""
    swept = sweep.swept
    if len(swept) > 1 or not swept.keys() <= set(_SWEPT):
        raise TypeError(f"a path goes over one of lam, k and limit, not over {' and '.join(swept)}")
    is_timed = sweep.total_time is not None
    clock = Clock(amount("total_time", sweep.total_time) if is_timed else math.inf)
    blank = clone(estimator)
    responses = blank._read(*data)
    [(parameter, given)] = swept.items() or [("lam", blank._lam_for(responses, _SHARES))]
    values = np.asarray(given)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"a path needs a list of values for {parameter}, not {given!r}")
    fits = [copy.copy(blank).set_params(**{parameter: value}) for value in values.tolist()]
    for fit in fits:
        fit._penalty()  # a bad value is refused before any work is done
    ends_at = () if is_timed else sweep.ends_at
    with tqdm(
        total=len(fits), desc=f"path over {parameter}", unit="fit", disable=not sweep.progress
    ) as bar:
        for count, fit in enumerate(fits, 1):
            share = clock.remaining / (len(fits) - count + 1)  # what a fit leaves goes to the rest
            fit._solve(responses, share, is_quiet=is_timed or sweep.is_quiet)
            bar.set_postfix(features=fit.get_support().sum(), refresh=False)
            bar.update()
            if not swept and (Status(fit.status_) in ends_at or fit.coef_.all()):
                bar.total = count
                break
    path = Path(parameter, values[:count], fits[:count])
    if is_timed and not sweep.is_quiet:
        warn_of_unproved(path.statuses, stacklevel=4)
    return path


def warn_of_unproved(statuses: np.ndarray, stacklevel: int = 3) -> None:
    """One warning for many fits."""
    causes = Counter(status for status in statuses.tolist() if status != Status.OPTIMAL)
    if causes:
        counts = ", ".join(f"{count} with the status {name!r}" for name, count in causes.items())
        warnings.warn(
            f"{causes.total()} of {len(statuses)} fits are not proved optimal: {counts}. "
            "The path's `statuses` and `gaps` mark its own.",
            ConvergenceWarning,
            stacklevel,
        )
