import itertools

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale

from pyomo_ddnorm.estimators import SparseClassifier

pytestmark = pytest.mark.filterwarnings("error")
X, Y = load_breast_cancer(return_X_y=True)


def best_subset(X, y, k, ridge, weights):
    found = []
    for support in map(list, itertools.combinations(range(X.shape[1]), k)):
        strength = 1 / (ridge * weights.sum()) if ridge else 1e30
        fit = LogisticRegression(C=strength, solver="newton-cholesky", tol=1e-9)
        fit.fit(X[:, support], y, weights)
        margins = (2 * y - 1) * fit.decision_function(X[:, support])
        loss = np.average(np.logaddexp(0, -margins), weights=weights)
        found.append((loss + ridge / 2 * (fit.coef_**2).sum(), support))
    return min(found)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_weighted_best_subset_equals_enumeration(container):
    part, weights = scale(X[:, :8]) + 1, np.random.default_rng(0).integers(0, 3, len(Y))
    fit = SparseClassifier(k=2, ridge=0.01).fit(container(part), Y, weights)
    optimum, support = best_subset(part, Y, 2, 0.01, weights)
    assert fit.status_ == "optimal" and np.flatnonzero(fit.coef_).tolist() == support
    assert fit.bound_ <= optimum == pytest.approx(fit.objective_, rel=1e-6)
    loss = log_loss(Y, fit.predict_proba(part), sample_weight=weights)
    assert loss + 0.005 * (fit.coef_**2).sum() == pytest.approx(fit.objective_)


def test_a_small_subset_is_right_where_all_features_together_separate_the_classes():
    fit = SparseClassifier(k=2, ridge=0).fit(X, Y)
    optimum, support = best_subset(scale(X), Y, 2, 0, np.ones(len(Y)))
    assert fit.status_ == "optimal" and np.flatnonzero(fit.coef_).tolist() == support
    assert fit.bound_ <= optimum == pytest.approx(fit.objective_, rel=1e-6)


def test_each_of_several_classes_is_fitted_against_the_rest():
    data, classes = load_wine(return_X_y=True)
    labels = np.array(["barolo", "grignolino", "barbera"])[classes]
    fit = SparseClassifier(k=2, standardize=True).fit(data, labels)
    alone = [SparseClassifier(k=2, standardize=True).fit(data, labels == c) for c in fit.classes_]
    assert fit.status_ == "optimal" and fit.score(data, labels) > 0.9
    assert fit.coef_ == pytest.approx(np.vstack([one.coef_ for one in alone]))
    assert fit.objective_ == pytest.approx(sum(one.objective_ for one in alone))
    chances = np.column_stack([one.predict_proba(data)[:, 1] for one in alone])
    assert fit.predict_proba(data) == pytest.approx(chances / chances.sum(axis=1, keepdims=True))


def test_separable_classes_have_a_fit_by_default_and_a_warning_with_no_ridge():
    data, species = load_iris(return_X_y=True)
    fit = SparseClassifier(k=1).fit(data, species == 0)
    assert fit.status_ == "optimal" and np.abs(fit.coef_).max() < 10
    with pytest.warns(ConvergenceWarning, match="separate the classes"):
        fit.set_params(ridge=0).fit(data, species == 0)
    assert fit.score(data, species == 0) == 1


@pytest.mark.filterwarnings("ignore:The search stopped")
def test_a_group_with_one_outcome_warns_too():
    rng = np.random.default_rng(1)
    data = np.c_[np.arange(60) < 15, rng.normal(size=60)]
    with pytest.warns(ConvergenceWarning, match="wholly or in part"):
        SparseClassifier(lam=0.01, ridge=0).fit(data, (data[:, 0] > 0) | (rng.random(60) < 0.4))


def test_a_class_needs_weight():
    with pytest.raises(ValueError, match="has one class: 1"):
        SparseClassifier().fit(X, Y, sample_weight=Y)
