"""Sparse logistic regression."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from pyomo_ddnorm.estimators.base import SparseModel
from pyomo_ddnorm.estimators.design import Design
from pyomo_ddnorm.estimators.response import Response
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem

_SURE_MARGIN = 8.0  # log odds, which a fit that is running off to infinity has passed
_NEVER = float(np.log(np.finfo(float).tiny))  # log odds, finite so that ensembles can average them


class SparseClassifier(ClassifierMixin, SparseModel):
    """A logistic regression whose fit, if `status_` is "optimal", is the proved global minimum of

        sum w_i log(1 + exp(-y_i (X_i b + intercept))) / sum w_i + P(b) + ridge |b|^2 / 2,

    with y_i = 1 for `classes_[1]` and -1 for `classes_[0]`. With more classes, each is fitted
    against the rest, and chooses its own features.

    The parameters and attributes are those of `SparseRegressor`, but for `loss`, `delta` and
    `tau`, and with these differences.

    Parameters
    ----------
    ridge : float, optional
        0.001 by default, so that separable classes have a best fit. It counts against features in
        small units, and so can change which are chosen. `standardize=True` removes the units.

    Attributes
    ----------
    classes_ : array
        The labels in y. One that has no weight gets no feature, and a chance of next to 0.
    coef_, intercept_ : arrays of shape (rows, n_features) and (rows,)
        One row for two classes, and else one for each class.
    objective_, bound_ : float
        Sums over the rows.
    """

    _default_ridge = 1e-3

    def decision_function(self, X: Any) -> Floats:
        """The log odds of `classes_[1]`, or with more classes, of each against the rest."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    def predict_log_proba(self, X: Any) -> Floats:
        return log_softmax(log_expit(self._class_scores(X)), axis=1)

    def predict_proba(self, X: Any) -> Floats:
        """Each class's chance against the rest, scaled so that they sum to 1."""
        return np.exp(self.predict_log_proba(X))

    def _class_scores(self, X: Any) -> Floats:
        scores = self._scores(X)
        return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores

    def _responses(self, X: Any, y: np.ndarray, weights: Floats) -> list[Response]:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        self._has_weight = np.isin(self.classes_, y[weights > 0])
        labels = self.classes_[self._has_weight]
        if len(labels) < 2:
            raise ValueError(f"y needs two classes or more, but has one class: {labels[0]}")
        design = Design.of(X, weights, self.fit_intercept, self.fit_intercept, self.standardize)
        return [
            Response.of("logistic", design, np.where(y == label, 1.0, -1.0), self.fit_intercept)
            for label in (labels[1:] if len(labels) == 2 else labels)
        ]

    def _store(self, coefficients: Floats, intercepts: Floats) -> None:
        if self._has_weight.all():
            self.coef_, self.intercept_ = coefficients, intercepts
            return
        if len(intercepts) == 1:  # of two classes, the first has the opposite of the second's fit
            coefficients = np.r_[0.0 - coefficients, coefficients]
            intercepts = np.r_[0.0 - intercepts, intercepts]
        self.coef_ = np.zeros((len(self.classes_), coefficients.shape[1]))
        self.coef_[self._has_weight] = coefficients
        self.intercept_ = np.full(len(self.classes_), _NEVER)
        self.intercept_[self._has_weight] = intercepts

    def _doubt(self, problem: Problem, point: Floats) -> str | None:
        if problem.ridge.any() or not _runs_off(problem, point):
            return None
        return (
            "The chosen features separate the classes, wholly or in part, so the loss keeps "
            "falling as the coefficients grow, and their size means nothing. Set ridge > 0."
        )


def _runs_off(problem: Problem, point: Floats) -> bool:
    """Whether the fit is no worse far along a direction that lowers no margin and raises some."""
    [loss] = problem.losses
    rows, used = np.flatnonzero(loss.weights), np.flatnonzero(point[loss.columns])
    if (loss.target * loss.fit(point))[rows].max() < _SURE_MARGIN:
        return False
    # The unknowns are the changes of the coefficients, as multiples of their present values.
    margins = sparse.csr_array(loss.matrix[:, used])[rows] * loss.target[rows, None] * point[used]
    lp = linprog(-margins.sum(axis=0), -margins, np.zeros(len(rows)), bounds=(-1, 1))
    if lp.status != 0 or lp.fun > -1e-6:
        return False
    far = point.copy()
    far[used] *= 1 + 10 * lp.x
    far[len(loss.columns) :] *= 11  # the radii of groups
    return problem.is_feasible(far) and problem.objective(far) <= problem.objective(point) + 1e-9
