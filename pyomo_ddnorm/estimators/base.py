"""What the regressor and the classifier share: parameters, fitting, and the warm-started path."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from pyomo_ddnorm.estimators.criteria import mean_log_likelihood
from pyomo_ddnorm.estimators.features import require_numbers
from pyomo_ddnorm.estimators.path import Data, Path, Sweep, follow
from pyomo_ddnorm.estimators.penalties import Penalty, amount
from pyomo_ddnorm.estimators.response import Response, solve_each
from pyomo_ddnorm.modeling.labels import check_indices
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.options import settings_from
from pyomo_ddnorm.search.result import Result, Status, relative_gap

_SPARSE_FORMATS = ("csc", "csr", "coo")
_DEFAULT_SHARE = 0.1  # of the strongest feature's pull, which is what the default lam lets in


class SparseModel(SelectorMixin, BaseEstimator, ABC):
    """Minimises loss + P(b) + ridge |b|^2 / 2. docs/estimators.md has the formulas.

    As a selector, it keeps each feature whose coefficient is not zero.
    """

    _default_ridge = 0.0
    # For pickles that are older than these attributes.
    positive = False
    groups: Any = None
    _aic = _bic = math.nan

    def __init__(
        self,
        penalty: str | Callable[[float], float] = "l0",
        *,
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
        self.penalty, self.lam, self.k, self.limit = penalty, lam, k, limit
        self.gamma, self.p, self.cap, self.eps = gamma, p, cap, eps
        self.ridge, self.penalty_weights, self.positive = ridge, penalty_weights, positive
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.rel_gap, self.time_limit, self.options = rel_gap, time_limit, options
        self.groups, self.verbose = groups, verbose

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "SparseModel":
        """Finds the global optimum, or warns that it stopped before the proof was complete."""
        self._solve(self._read(X, y, sample_weight))
        return self

    def path(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        progress: bool = True,
        total_time: float | None = None,
        **swept: ArrayLike,
    ) -> Path:
        """Fits a copy of the estimator at each value of `lam=`, `k=` or `limit=`, in order.

        Each fit starts from the last. With no values given, lam falls from where the first feature
        enters, until all are in or a fit is left unproved. The estimator itself is not changed.

        The fits share `total_time` seconds, if it is given, and the path then goes on past those
        that are not proved.
        """
        return follow(self, Data(X, y, sample_weight), Sweep(swept, total_time, progress))

    def __sklearn_clone__(self) -> "SparseModel":
        """A clone shares the executor and the callbacks, which stand for things outside it."""
        twin = super(SparseModel, copy.copy(self).set_params(options=None)).__sklearn_clone__()
        return twin.set_params(options=copy.copy(self.options))

    def __copy__(self) -> "SparseModel":
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """An executor cannot be pickled, and only makes a fit quicker, so it is left out."""
        state = dict(super().__getstate__())
        if isinstance(self.options, Mapping) and self.options.get("executor") is not None:
            state["options"] = {**self.options, "executor": None}
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @abstractmethod
    def _responses(self, X: Any, y: np.ndarray, weights: Floats) -> list[Response]:
        """One for each row of coefficients."""

    @abstractmethod
    def _store(self, coefficients: Floats, intercepts: Floats) -> None:
        """Sets `coef_` and `intercept_`, given a row for each response."""

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0

    def _doubt(self, problem: Problem, point: Floats) -> str | None:
        """What to warn of, if a fit is not what it seems."""
        return None

    def _takes_columns(self, y: ArrayLike) -> bool:
        """Whether y may be a matrix. If not, a single column is flattened with a warning."""
        return False

    def _read(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> list[Response]:
        self.__dict__.pop("coef_", None)  # a fit that fails leaves no stale one behind
        for name in ("fit_intercept", "standardize", "positive"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        check_indices("fit", {"X": X, "y": y, "sample_weight": sample_weight})
        require_numbers(X)
        several = self._takes_columns(y)
        X, labels = validate_data(self, X, y, accept_sparse=_SPARSE_FORMATS, multi_output=several)
        weights = _check_sample_weight(sample_weight, X, dtype=float, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("sample_weight is all zero, but at least one weight must be positive")
        return self._responses(X, labels, weights)

    def _penalty(self) -> Penalty:
        features = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return Penalty.of(self.get_params(deep=False), list(features))

    def _lam_for(self, responses: list[Response], shares: Floats) -> Floats:
        """For each share, the lam that admits a feature with that share of the strongest pull."""
        penalty, descents = self._penalty(), [response.descent() for response in responses]
        if self.positive:
            descents = [(np.maximum(slopes, 0.0), bends) for slopes, bends in descents]
        return np.array(
            [
                max(penalty.threshold(share * slopes, bends) for slopes, bends in descents)
                for share in shares
            ]
        )

    def _solve(
        self, responses: list[Response], seconds: float = math.inf, is_quiet: bool = False
    ) -> None:
        """Within `seconds` too. If `is_quiet`, it does not warn that the proof is missing."""
        own = {"rel_gap": self.rel_gap, "time_limit": self.time_limit}
        settings, penalty = settings_from(own, self.options or {}), self._penalty()
        settings = replace(settings, time_limit=min(settings.time_limit, seconds))
        ridge = self._default_ridge if self.ridge is None else amount("ridge", self.ridge)
        if penalty.lam is None:
            [lam] = self._lam_for(responses, np.array([_DEFAULT_SHARE]))
            penalty = replace(penalty, lam=float(lam))
        problems = [response.problem(penalty, ridge, self.positive) for response in responses]
        results = solve_each(responses, problems, settings, self.verbose)
        self._store(*map(np.array, zip(*(response.coefficients() for response in responses))))
        self.lam_ = penalty.lam
        self._summarise(results, sum(response.noise(settings) for response in responses))
        self._set_criteria(responses)
        doubts = [
            self._doubt(own[0], r.point) for own, r in zip(problems, results) if r.point is not None
        ]
        shortfall = None if is_quiet else self._shortfall(results)
        for message in dict.fromkeys(filter(None, [*doubts, shortfall])):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self.status_ == Status.INTERRUPTED and settings.incumbent_callback is None:
            raise KeyboardInterrupt  # or a grid search would go on to its next fit

    def _summarise(self, results: list[Result], noise: float) -> None:
        """Bounds within `noise` of each other have no gap, even around a perfect fit."""
        self.objective_ = float(sum(result.best for result in results))
        self.bound_ = float(sum(max(result.bound, 0.0) for result in results))
        closed = self.objective_ - self.bound_ <= noise
        self.gap_ = 0.0 if closed else relative_gap(self.bound_, self.objective_)
        self.n_nodes_ = sum(result.nodes for result in results)
        statuses = [result.status for result in results]
        self.status_ = max(
            statuses, key=lambda status: (status is Status.INTERRUPTED, status != Status.OPTIMAL)
        ).value

    def _set_criteria(self, responses: list[Response]) -> None:
        """-2 log likelihood, plus 2 or log n for each parameter. A weight counts as copies."""
        samples = responses[0].design.total_weight
        misfit = -2 * samples * sum(mean_log_likelihood(r.loss, r.point) for r in responses)
        used = sum(np.count_nonzero(response.coefficients()[0]) for response in responses)
        parameters = used + len(responses) * bool(self.fit_intercept)
        self._aic = misfit + 2 * parameters
        self._bic = misfit + math.log(samples) * parameters

    def _shortfall(self, results: list[Result]) -> str | None:
        if self.status_ == Status.OPTIMAL:
            return None
        sentences = [
            f"The search stopped with the status {self.status_!r} and a gap of "
            f"{100 * self.gap_:.3g}%, so the fit is not proved optimal."
        ]
        if self.status_ == Status.TIME_LIMIT:
            sentences.append("More time, a sparser fit or a larger ridge may close the gap.")
        notes = (note for result in results for note in result.notes)
        return " ".join([*sentences, *dict.fromkeys(notes)])

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        require_numbers(X)
        X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
        return X @ self.coef_.T + self.intercept_
