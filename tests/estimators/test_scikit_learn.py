import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from pyomo_ddnorm.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseRegressor(k=2, standardize=True),
        SparseRegressor("mcp", ridge=0.1),
        SparseRegressor(loss="poisson", ridge=0.1),
        SparseClassifier(),
        SparseClassifier(k=2, standardize=True, ridge=0.1),
        SparseRegressorCV(k=[1], cv=2),
        SparseClassifierCV(lam=[0.0], ridge=0.1, cv=2),
    ],
    ids=repr,
)
def test_every_check_of_scikit_learn_passes(estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check is skipped
    checks = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(checks) > 50
    assert [(c["check_name"], c["exception"]) for c in checks if c["status"] != "passed"] == []


@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_with_no_weight_keeps_its_column(classes):
    X = np.random.default_rng(1).normal(size=(48, 3))
    y = np.arange(48) % classes
    X[:, 1] += y
    kept = y != 1
    weighted = SparseClassifier(k=1).fit(X, y, sample_weight=kept.astype(float))
    without = SparseClassifier(k=1).fit(X[kept], y[kept])
    assert weighted.classes_.tolist() == list(range(classes))
    expected = np.insert(without.predict_proba(X), 1, 0.0, axis=1)
    assert weighted.predict_proba(X) == pytest.approx(expected, abs=1e-4)
    assert weighted.objective_ == pytest.approx(without.objective_, rel=1e-5)


def planted():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 12)) * np.geomspace(0.1, 10, 12)
    return X, X[:, [1, 4, 9]] @ [20, 5, 0.5] + 0.3 * rng.normal(size=120)


def test_a_grid_search_over_a_pipeline_finds_the_planted_features():
    pipeline = make_pipeline(StandardScaler(), SparseRegressor())
    search = GridSearchCV(pipeline, {"sparseregressor__k": np.array([1, 2, 3, 8])}).fit(*planted())
    assert np.flatnonzero(search.best_estimator_[-1].coef_).tolist() == [1, 4, 9]


def test_a_classifier_selects_features_for_a_later_step():
    X, y = planted()
    selector = SelectFromModel(SparseClassifier(k=3, standardize=True), threshold=1e-300)
    assert selector.fit(X, y > 0).get_support(indices=True).tolist() == [1, 4, 9]


def test_clones_share_an_executor_and_pickles_leave_it_out():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    with ThreadPoolExecutor(1) as pool:
        estimator = SparseRegressor(k=2, options={"executor": pool})
        twin = clone(make_pipeline(estimator))[0]
        assert twin.options == estimator.options and twin.options is not estimator.options
        path = estimator.path(X, y, k=[1, 2], progress=False)
    assert all(fit.options["executor"] is pool for fit in path.estimators)
    loaded = pickle.loads(pickle.dumps(path)).estimators[1]
    assert loaded.fit(X, y).objective_ == pytest.approx(path.objectives[1])


def test_a_selector_keeps_a_feature_with_a_tiny_coefficient():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(30, 4)) * [1, 1e9, 1, 1], columns=list("abcd"))
    y = X.b / 1e9 + 5 * X.d
    for selector, target in ((SparseRegressor(k=2), y), (SparseClassifier(k=2), X.b / 1e9 > X.d)):
        pipeline = make_pipeline(selector, LinearRegression()).set_output(transform="pandas")
        assert list(pipeline.fit(X, target)[-1].feature_names_in_) == ["b", "d"]
        assert 0 < abs(np.ravel(selector.coef_)[1]) < 1e-7


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        (pd.Categorical(list("abc") * 4), "'a'"),
        (["1.5"] * 11 + ["n/a"], "'n/a'"),
        (pd.cut(np.arange(12), [-1, 5, 11]), "Interval"),
        (pd.date_range("2020-01-01", periods=12), "Timestamp"),
    ],
)
def test_a_column_without_numbers_is_named(cells, shown):
    y = np.arange(12.0)
    numbers = pd.DataFrame({"age": y**2, "region": pd.Categorical([1, 2, 3] * 4)})
    fit, text = SparseRegressor(k=1).fit(numbers, y), numbers.assign(region=cells)
    for call in fit.predict, lambda X: SparseRegressorCV(k=[1]).fit(X, y):
        with pytest.raises(ValueError, match=f"column 'region' of X holds {shown}"):
            call(text)
    with pytest.raises(ValueError, match="column 1 of X holds 'a'"):
        SparseClassifier().fit([[1.0, "a"], [2.0, "b"]], [0, 1])
