"""Sparse regression."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from pyomo_ddnorm.estimators.base import SparseModel
from pyomo_ddnorm.estimators.design import Design
from pyomo_ddnorm.estimators.penalties import amount
from pyomo_ddnorm.estimators.response import Response
from pyomo_ddnorm.losses.table import KINDS
from pyomo_ddnorm.numerics.arrays import Floats

_LOSSES = [name for name in KINDS if name != "logistic"]


class SparseRegressor(MultiOutputMixin, RegressorMixin, SparseModel):
    """A linear regression whose fit, if `status_` is "optimal", is the proved global minimum of

        sum w_i (y_i - X_i b - intercept)^2 / (2 sum w_i) + P(b) + ridge |b|^2 / 2.

    `SparseRegressor(k=5)` is best subset, and `SparseRegressor("scad", lam=0.1)` is SCAD. If y
    has several columns, each is fitted on its own, and chooses its own features.

    Parameters
    ----------
    penalty : "l0", "scad", "mcp", "lp", "capped_l1", "log_sum", or a function of one float
        P sums it over the coefficients.
    loss : "squared", "huber", "quantile" or "poisson"
        In place of r^2 / 2 for a residual r: Huber's loss, which is linear beyond `delta` (1); the
        pinball loss of the quantile `tau` (0.5); or half the deviance of counts, with a log link.
    lam : float, optional
        SCAD's and MCP's own lam, and the multiplier of any other penalty. By default it follows
        from the data, but it is 1 beside `limit`, and 0 for "l0" beside `k`.
    k : int, optional
        The most coefficients that are not zero.
    limit : float, optional
        Requires P(b) <= limit, and takes P out of the objective.
    gamma, p, cap, eps : float
        The shape of "scad" (3.7) and "mcp" (3), "lp" (0.5), "capped_l1" (1) and "log_sum" (1).
    ridge : float, optional
        0 by default.
    penalty_weights : array of one number for each feature, or dict by name, optional
        Multipliers of P. A feature of weight 0 is free, and does not count toward `k`.
    groups : array of one label for each feature, or dict by name, optional
        P then sums over the groups' Euclidean norms, and `k` counts groups.
    positive : bool
        Allow no negative coefficient.
    fit_intercept : bool
        The intercept is never penalised.
    standardize : bool
        P and the ridge apply to the coefficients of features scaled to weighted variance 1, or with
        no intercept, to mean square 1. `coef_` keeps the units of X.
    rel_gap, time_limit : float
        A fit ends when its gap is at most `rel_gap`, or with a warning after `time_limit` seconds.
        A `time_limit` of None sets no limit.
    options : dict, optional
        Further options of the solver, such as `{"threads": 4}`. Here `abs_gap` is a share of the
        loss with no features. Clones share an `executor`, and pickles leave it out.
    verbose : bool
        Print the solver's log.

    Attributes
    ----------
    coef_, intercept_ : array of shape (n_features,), float
        With several targets, they have a row for each, and `objective_` and `bound_` are sums.
    status_ : str
        "optimal", or why the search stopped.
    objective_, bound_, gap_ : float
        No fit has an objective below `bound_`. The gap is (objective_ - bound_) / objective_, or
        0 if they are within `abs_gap`.
    lam_ : float
        The lam that was used.
    n_nodes_ : int
        The size of the search tree.
    """

    # For pickles that are older than these parameters.
    loss, delta, tau = "squared", 1.0, 0.5

    def __init__(
        self,
        penalty: str | Callable[[float], float] = "l0",
        *,
        loss: str = "squared",
        delta: float = 1.0,
        tau: float = 0.5,
        lam: float | None = None,
        k: int | None = None,
        limit: float | None = None,
        gamma: float | None = None,
        p: float = 0.5,
        cap: float = 1.0,
        eps: float = 1.0,
        ridge: float | None = None,
        penalty_weights: ArrayLike | Mapping[Any, float] | None = None,
        groups: ArrayLike | Mapping[Any, Any] | None = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        rel_gap: float = 1e-6,
        time_limit: float | None = 60.0,
        options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            penalty, lam=lam, k=k, limit=limit, gamma=gamma, p=p, cap=cap, eps=eps, ridge=ridge,
            penalty_weights=penalty_weights, groups=groups, positive=positive,
            fit_intercept=fit_intercept, standardize=standardize, rel_gap=rel_gap,
            time_limit=time_limit, options=options, verbose=verbose,
        )  # fmt: skip
        self.loss, self.delta, self.tau = loss, delta, tau

    def predict(self, X: Any) -> Floats:
        """For counts, their mean."""
        return np.exp(self._scores(X)) if self.loss == "poisson" else self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        # Several columns of counts are fitted too, but this tag promises targets of any sign.
        tags.target_tags.multi_output = self.loss != "poisson"
        return tags

    def _takes_columns(self, y: ArrayLike) -> bool:
        return self.loss != "poisson" or np.asarray(y).shape[1:] > (1,)

    def _responses(self, X: Any, y: np.ndarray, weights: Floats) -> list[Response]:
        """For squares, centring takes the place of the intercept, except in a sparse matrix."""
        parameter = self._loss_parameter()
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        targets = np.ascontiguousarray(y.reshape(len(y), -1).T)
        if self.loss == "poisson" and ((y < 0).any() or not (targets @ weights).all()):
            raise ValueError("loss='poisson' needs a y that is never negative, and not all zero")
        ones = bool(self.fit_intercept and (sparse.issparse(X) or self.loss != "squared"))
        design = Design.of(X, weights, self.fit_intercept, ones, self.standardize)
        return [Response.of(self.loss, design, t, self.fit_intercept, parameter) for t in targets]

    def _loss_parameter(self) -> float:
        if not isinstance(self.loss, str) or self.loss not in _LOSSES:
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, _LOSSES))}, not {self.loss!r}"
            )
        kind = KINDS[self.loss]
        if (name := kind.parameter_name) is None:
            return 0.0
        if not kind.admits_parameter(level := amount(name, getattr(self, name))):
            raise ValueError(f"{name} must be {kind.parameter_rule}, not {level:g}")
        return level

    def _store(self, coefficients: Floats, intercepts: Floats) -> None:
        is_single = len(intercepts) == 1
        self.coef_ = coefficients[0] if is_single else coefficients
        self.intercept_ = float(intercepts[0]) if is_single else intercepts
