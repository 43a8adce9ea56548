"""Sparse least squares."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from pyomo_ddnorm.estimators.base import SparseModel
from pyomo_ddnorm.estimators.design import Design
from pyomo_ddnorm.estimators.response import Response
from pyomo_ddnorm.numerics.arrays import Floats


class SparseRegressor(MultiOutputMixin, RegressorMixin, SparseModel):
    """A linear regression that is proved to be the global minimum of

        sum w_i (y_i - X_i b - intercept)^2 / (2 sum w_i) + P(b) + ridge |b|^2 / 2.

    `SparseRegressor(k=5)` is best subset, and `SparseRegressor("scad", lam=0.1)` is SCAD. If y
    has several columns, each is fitted on its own, and chooses its own features.

    Parameters
    ----------
    penalty : "l0", "scad", "mcp", "lp", "capped_l1", "log_sum", or a function of one float
        P sums it over the coefficients.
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
    positive : bool
        Allow no negative coefficient.
    fit_intercept : bool
        The intercept is never penalised.
    standardize : bool
        Penalise the coefficients of features scaled to variance 1. `coef_` keeps the units of X.
    rel_gap, time_limit : float
        A fit ends when its gap is at most `rel_gap`, or with a warning after `time_limit` seconds.
    options : dict, optional
        Further options of the solver, such as {"threads": 4}.
    verbose : bool
        Print the solver's log.

    Attributes
    ----------
    coef_, intercept_ : array of shape (n_features,), float
        With several targets, they have a row for each, and `objective_` and `bound_` are sums.
    status_ : str
        "optimal", or why the search stopped.
    objective_, bound_, gap_ : float
        No fit has an objective below `bound_`. The gap is (objective_ - bound_) / objective_.
    lam_ : float
        The lam that was used.
    n_nodes_ : int
        The size of the search tree.
    """

    def predict(self, X: Any) -> Floats:
        return self._scores(X)

    def _responses(self, X: Any, y: np.ndarray, weights: Floats) -> list[Response]:
        """Centring takes the place of the intercept, except in a sparse matrix."""
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        targets = np.ascontiguousarray(y.reshape(len(y), -1).T)
        ones = bool(self.fit_intercept and sparse.issparse(X))
        design = Design.of(X, weights, self.fit_intercept, ones, self.standardize)
        return [Response.of("squared", design, column, self.fit_intercept) for column in targets]

    def _store(self, coefficients: Floats, intercepts: Floats) -> None:
        is_single = len(intercepts) == 1
        self.coef_ = coefficients[0] if is_single else coefficients
        self.intercept_ = float(intercepts[0]) if is_single else intercepts
