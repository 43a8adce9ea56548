"""Choosing k or lam by cross-validation, with one warm-started path for each split."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import _check_sample_weight

from pyomo_ddnorm.estimators.base import SparseModel
from pyomo_ddnorm.estimators.path import Data, Path, Sweep, follow, warn_of_unproved
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.search.result import Status

_OWN_PARAMETERS = ("cv", "scoring", "n_jobs", "total_time")
_TIE = 1e-9  # of a mean score


class CrossValidated(SparseModel):
    """Comes before the `_single` estimator among a class's bases, and ends as one of its fits."""

    _single: type[SparseModel]
    cv: Any
    scoring: Any
    n_jobs: int | None
    total_time: float | None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "CrossValidated":
        """`groups` labels the samples, for a splitter such as `GroupKFold`."""
        self.__dict__.pop("coef_", None)  # a fit that fails leaves no stale one behind
        single, swept = self._single_estimator(), self._swept()
        scorer = self._scorer(single)
        clone(single)._read(X, y, sample_weight)  # bad data is refused before it is split
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X)
        data = Data(*indexable(X, y, weights))
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        splits = list(splitter.split(data.X, data.y, groups))
        if not splits:
            raise ValueError("cv gives no split. If it is a generator, an earlier fit used it up.")

        # A limit on nodes asks for quick fits, so only the clock cuts the default list short.
        sweep = Sweep(swept, self.total_time, ends_at=(Status.TIME_LIMIT,), is_quiet=True)
        path = follow(single, data, sweep)
        sweep = sweep._replace(swept={path.parameter: path.values})
        outcomes = Parallel(n_jobs=self.n_jobs)(
            delayed(_scored_path)(single, data, sweep, scorer, *split) for split in splits
        )
        scores, statuses = zip(*outcomes)
        self._adopt(path, np.column_stack(scores))
        warn_of_unproved(np.concatenate([path.statuses, *statuses]))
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
        seconds = self.total_time if total_time is None else total_time
        sweep = Sweep(swept or self._swept(), seconds, progress)
        return follow(self._single_estimator(), Data(X, y, sample_weight), sweep)

    def _lists(self) -> dict[str, Any]:
        return {name: given for name in ("k", "lam") if np.iterable(given := getattr(self, name))}

    def _swept(self) -> dict[str, Any]:
        """Empty for the default list of lam."""
        lists = self._lists()
        if len(lists) > 1:
            raise ValueError("only one of k and lam may be a list. GridSearchCV can search both.")
        if not lists and (self.lam is not None or self.limit is not None):
            raise ValueError("there is nothing to choose from: give a list of values for k or lam")
        return lists

    def _single_estimator(self) -> SparseModel:
        parameters = self.get_params(deep=False) | dict.fromkeys(self._lists())
        for name in _OWN_PARAMETERS:
            del parameters[name]
        return self._single(**parameters)

    def _scorer(self, single: SparseModel) -> Any:
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one name or one function, not {self.scoring!r}")
        return check_scoring(single, self.scoring)

    def _adopt(self, path: Path, scores: Floats) -> None:
        """Takes over what the best fit has learned."""
        best = path.estimators[_best(path, scores)]
        self.__dict__.pop("feature_names_in_", None)
        for name in vars(best).keys() - best.get_params(deep=False).keys():
            setattr(self, name, copy.copy(getattr(best, name)))
        self.k_, self.path_, self.cv_scores_ = best.k, path, scores


def _scored_path(
    single: SparseModel, data: Data, sweep: Sweep, scorer: Any, train: Ints, test: Ints
) -> tuple[Floats, np.ndarray]:
    """The score of each fit on the samples that it did not see, and its status."""
    path = follow(single, _rows(data, train), sweep)
    X, y, weights = _rows(data, test)
    weighing = {} if weights is None else {"sample_weight": weights}
    scores = [scorer(fit, X, y, **weighing) for fit in path.estimators]
    return np.array(scores, float), path.statuses


def _rows(data: Data, rows: Ints) -> Data:
    return Data(*(None if part is None else _safe_indexing(part, rows) for part in data))


def _best(path: Path, scores: Floats) -> int:
    """The place of the highest mean score. A tie goes to the least k, or the greatest lam."""
    means = scores.mean(axis=1)
    if np.isnan(means).all():
        raise ValueError(
            f"every value of {path.parameter} has the score NaN on some split, as R^2 does on one "
            "sample. Give another `scoring`, such as 'neg_mean_squared_error', or another `cv`."
        )
    tied = np.flatnonzero(np.isclose(means, np.nanmax(means), rtol=_TIE, atol=0.0))
    sparsest = np.argmin if path.parameter == "k" else np.argmax
    return int(tied[sparsest(path.values[tied])])
