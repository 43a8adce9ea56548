"""Fits along a list of values of lam, k or limit, on one copy of the data."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from tqdm import tqdm

from pyomo_ddnorm.numerics.arrays import Floats

_SWEPT = ("lam", "k", "limit")
_SHARES = np.geomspace(1.01, 0.01, 30)  # of the strongest feature's pull


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """What an estimator's `path` returns. `estimators[i]` has `parameter` at `values[i]`.

    The arrays `coefs`, `intercepts`, `objectives`, `gaps` and `statuses` have a row for each fit.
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


def follow(
    estimator: Any, data: tuple[Any, ...], swept: dict[str, ArrayLike], progress: bool
) -> Path:
    """See `SparseModel.path`."""
    if len(swept) > 1 or not swept.keys() <= set(_SWEPT):
        raise TypeError(f"a path goes over one of lam, k and limit, not over {' and '.join(swept)}")
    blank = clone(estimator)
    responses = blank._read(*data)
    [(parameter, given)] = swept.items() or [("lam", blank._lam_for(responses, _SHARES))]
    values = np.asarray(given)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"a path needs a list of values for {parameter}, not {given!r}")
    fits = [copy.copy(blank).set_params(**{parameter: value}) for value in values.tolist()]
    for fit in fits:
        fit._penalty()  # a bad value is refused before any work is done
    with tqdm(
        total=len(fits), desc=f"path over {parameter}", unit="fit", disable=not progress
    ) as bar:
        for count, fit in enumerate(fits, 1):
            fit._solve(responses)
            bar.set_postfix(features=fit.get_support().sum(), refresh=False)
            bar.update()
            if not swept and (fit.status_ != "optimal" or fit.coef_.all()):
                bar.total = count
                break
    return Path(parameter, values[:count], fits[:count])
