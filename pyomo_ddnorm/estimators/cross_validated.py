"""The two estimators that choose k or lam. scikit-learn needs each parameter spelled out."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from pyomo_ddnorm.estimators.classifier import SparseClassifier
from pyomo_ddnorm.estimators.regressor import SparseRegressor
from pyomo_ddnorm.estimators.selection import CrossValidated


class SparseRegressorCV(CrossValidated, SparseRegressor):
    """A `SparseRegressor` that chooses `k` or `lam` by cross-validation.

    It fits one path on all the data and one on each split, and keeps the fit on all the data whose
    value has the best mean score. Its other parameters and attributes are `SparseRegressor`'s.

    Parameters
    ----------
    k, lam : list or number, optional
        One of them lists the values to try, and a number is held fixed. With no list, lam takes
        the default values of `path`.
    cv : int, splitter, or list of (train, test) indices, optional
        As in scikit-learn. 5 folds by default.
    scoring : str or function, optional
        As in scikit-learn. The estimator's `score` by default.
    n_jobs : int, optional
        How many splits are fitted at once.
    total_time : float, optional
        The seconds that each path shares among its fits.

    Attributes
    ----------
    k_, lam_ : int or None, float
        Those of the chosen fit. A tie goes to the least k, or the greatest lam.
    path_ : Path
        The fits on all the data.
    cv_scores_ : array of shape (n_values, n_splits)
        A row for each of `path_.values`.
    """

    _single = SparseRegressor

    def __init__(
        self,
        penalty: str | Callable[[float], float] = "l0",
        *,
        lam: Any = None,
        k: Any = None,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        n_jobs: int | None = None,
        total_time: float | None = None,
        loss: str = "squared",
        delta: float = 1.0,
        tau: float = 0.5,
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
            time_limit=time_limit, options=options, verbose=verbose, loss=loss, delta=delta,
            tau=tau,
        )  # fmt: skip
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.total_time = total_time


class SparseClassifierCV(CrossValidated, SparseClassifier):
    """A `SparseClassifier` that chooses `k` or `lam` as `SparseRegressorCV` does.

    Folds are stratified, and the default score is accuracy. All classes get the same value.
    """

    _single = SparseClassifier

    def __init__(
        self,
        penalty: str | Callable[[float], float] = "l0",
        *,
        lam: Any = None,
        k: Any = None,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
        n_jobs: int | None = None,
        total_time: float | None = None,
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
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.total_time = total_time
