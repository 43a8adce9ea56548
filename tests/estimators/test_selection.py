"""Cross-validation, held to enumeration and to scikit-learn's own search."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut

from pyomo_ddnorm.estimators import SparseClassifier, SparseClassifierCV, SparseRegressorCV
from pyomo_ddnorm.hosts.quadratic.relaxation import objective

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(45, 5)) + RANDOM.normal(size=(45, 1))
Y = 3 + X[:, [1, 3]] @ [2, -1.5] + RANDOM.normal(size=45)
WEIGHTS = RANDOM.uniform(0.5, 2, 45)


def best_subset(k, rows):
    """The columns, and their weighted least-squares fit."""
    fits = []
    for columns in map(list, combinations(range(5), k)):
        data = X[rows][:, columns], Y[rows], WEIGHTS[rows]
        fit = LinearRegression().fit(*data)
        fits.append((fit.score(*data), columns, fit))
    return max(fits)[1:]


@pytest.mark.parametrize("spelled", [np.asarray, sparse.coo_array], ids=["dense", "sparse"])
def test_scores_and_choice_are_those_of_enumeration(spelled):
    sites, sizes = np.arange(45) % 3, [4, 1, 2]
    expected = np.empty((3, 3))
    for j, (train, test) in enumerate(GroupKFold(3).split(X, Y, sites)):
        for i, k in enumerate(sizes):
            columns, fit = best_subset(k, train)
            expected[i, j] = fit.score(X[test][:, columns], Y[test], WEIGHTS[test])
    found = SparseRegressorCV(k=sizes, cv=GroupKFold(3)).fit(spelled(X), Y, WEIGHTS, groups=sites)
    assert found.cv_scores_ == pytest.approx(expected, abs=1e-5)
    assert found.k_ == sizes[expected.mean(axis=1).argmax()] == 2 and found.k == sizes
    columns, fit = best_subset(2, np.arange(45))
    assert found.predict(X) == pytest.approx(fit.predict(X[:, columns]), abs=1e-5)
    loss = np.average((Y - found.predict(X)) ** 2, weights=WEIGHTS) / 2
    assert found.status_ == "optimal" and found.objective_ == pytest.approx(loss)
    assert loss * (1 - 1e-6) <= found.bound_ <= loss * (1 + 1e-12)


def test_a_classifier_agrees_with_a_grid_search():
    frame = pd.DataFrame(X, columns=list("abcde"), index=np.arange(45)[::-1])
    labels = pd.Series(np.where(Y > 3, "high", "low"), frame.index)
    fixed, lams = {"k": 3, "penalty_weights": {"a": 0}}, [0.3, 0.03, 0.001]
    common = {"cv": 3, "scoring": "neg_log_loss"}
    grid = GridSearchCV(SparseClassifier(**fixed), {"lam": lams}, **common).fit(frame, labels)
    with parallel_config("threading"):
        found = SparseClassifierCV(lam=lams, n_jobs=2, **fixed, **common).fit(frame, labels)
    found = pickle.loads(pickle.dumps(found))
    means = found.cv_scores_.mean(axis=1)
    assert means == pytest.approx(grid.cv_results_["mean_test_score"], rel=1e-2)
    assert (found.lam_, found.k_) == (grid.best_params_["lam"], 3)
    assert found.predict_proba(frame) == pytest.approx(grid.predict_proba(frame), abs=1e-2)
    assert list(found.get_feature_names_out()) == list(grid.best_estimator_.get_feature_names_out())


def test_each_split_forms_one_gram_matrix_and_a_tie_goes_to_the_sparsest(monkeypatch):
    formed, moments = [], objective._moments
    monkeypatch.setattr(objective, "_moments", lambda *args: formed.append(1) or moments(*args))
    found = SparseRegressorCV(lam=[0.2, 0.3, 0.25], cv=2).fit(X, Y)
    assert len(formed) == 3 and found.lam_ == 0.3
    assert found.get_support(indices=True).tolist() == [1, 3]


def test_unproved_fits_get_one_warning_and_a_node_limit_does_not_end_the_default_list():
    quick = SparseRegressorCV(cv=2, options={"node_limit": 0})
    with pytest.warns(ConvergenceWarning, match="of 90 fits .* 'node_limit'") as caught:
        quick.fit(X, Y)
    assert len(caught) == 1 and quick.cv_scores_.shape == (30, 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"k": [1], "lam": [1]}, "only one of k and lam"),
        ({"lam": 0.1}, "nothing to choose from"),
        ({"k": []}, "a list of values for k"),
        ({"k": [1.5]}, "k must be a whole number"),
        ({"k": [1], "scoring": ["r2", "max_error"]}, "one name or one function"),
        ({"k": [1], "total_time": -1}, "total_time must be"),
        ({"k": [1], "cv": iter(())}, "no split"),
        ({"k": [0], "cv": LeaveOneOut()}, "Give another `scoring`"),
    ],
)
def test_bad_parameters_are_named(parameters, cause):
    estimator = SparseRegressorCV(**({"cv": KFold(2)} | parameters))
    with pytest.raises(ValueError, match=cause):
        estimator.fit(X[:4], Y[:4])
    assert not hasattr(estimator, "coef_")
