"""Other losses and groups, against enumeration with scikit-learn's and scipy's own fits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import huber
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
)
from sklearn.metrics import mean_pinball_loss, mean_poisson_deviance

from pyomo_ddnorm.estimators import SparseClassifier, SparseRegressor

RNG = np.random.default_rng(1)
X = RNG.normal(size=(40, 5)) + 0.5 * RNG.normal(size=(40, 1))
COUNTS = RNG.poisson(np.exp(1 + X @ [0.5, 0, -0.4, 0.1, 0])).astype(float)
Y = X @ [2, 0, -1, 0.5, 0] + RNG.standard_t(2, size=40) + 30
W = RNG.integers(0, 3, 40).astype(float)
LABELS = ["a", "b", "a", "c", "b"]


def huber_fit(A):
    def value(b):
        return np.average(huber(1.5, Y - b[0] - A @ b[1:]), weights=W)

    return minimize(value, np.r_[30, np.zeros(A.shape[1])]).fun


def quantile_fit(A):
    fit = QuantileRegressor(quantile=0.8, alpha=0).fit(A, Y, W)
    return mean_pinball_loss(Y, fit.predict(A), sample_weight=W, alpha=0.8)


def poisson_fit(A):
    fit = PoissonRegressor(alpha=0, tol=1e-9).fit(A, COUNTS, W)
    return mean_poisson_deviance(COUNTS, fit.predict(A), sample_weight=W) / 2


def squared_fit(A):
    misses = Y - LinearRegression().fit(A, Y, W).predict(A)
    return np.average(misses**2, weights=W) / 2


FITS = {
    "huber": huber_fit,
    "quantile": quantile_fit,
    "poisson": poisson_fit,
    "squared": squared_fit,
}


@pytest.mark.parametrize("groups", [None, LABELS])
@pytest.mark.parametrize("loss", FITS)
def test_the_best_two(loss, groups):
    labels, y = np.array(groups or range(5)), COUNTS if loss == "poisson" else Y
    least = min(FITS[loss](X[:, np.isin(labels, pair)]) for pair in combinations(set(labels), 2))
    given = sparse.csr_array(X) if groups else X * [1, 1e3, 1, 1, 1] + 50
    fit = SparseRegressor(loss=loss, delta=1.5, tau=0.8, k=2, groups=groups).fit(given, y, W)
    assert (fit.status_, fit.objective_) == ("optimal", pytest.approx(least, 1e-5))
    assert fit.bound_ <= least * (1 + 1e-7) and len(set(labels[fit.coef_ != 0])) == 2
    guess = fit.predict(given)
    values = {
        "huber": lambda: np.average(huber(1.5, y - guess), weights=W),
        "quantile": lambda: mean_pinball_loss(y, guess, sample_weight=W, alpha=0.8),
        "poisson": lambda: mean_poisson_deviance(y, guess, sample_weight=W) / 2,
        "squared": lambda: np.average((y - guess) ** 2, weights=W) / 2,
    }
    assert values[loss]() == pytest.approx(least, 1e-5)


@pytest.mark.parametrize("loss", FITS)
def test_the_default_lam_is_near_a_hundredth_of_the_best_single_gain(loss):
    y = COUNTS if loss == "poisson" else Y
    fit, none, one = (SparseRegressor(loss=loss, k=k).fit(X, y) for k in (None, 0, 1))
    assert fit.status_ == "optimal" and 0.005 < fit.lam_ / (none.objective_ - one.objective_) < 0.02


def test_the_group_lasso_meets_its_optimality_conditions_along_a_path():
    frame = pd.DataFrame(X, columns=list("vwxyz"))
    estimator = SparseRegressor("lp", p=1, groups={"v": 0, "x": 0, "w": 1, "z": 1}, rel_gap=1e-9)
    path = estimator.path(frame, Y, progress=False)
    assert not path.coefs[0].any() and path.coefs[1].any() and set(path.statuses) == {"optimal"}
    for fit in path.estimators:
        pull = X.T @ (Y - fit.predict(frame)) / len(Y)
        for group in ([0, 2], [1, 4], [3]):
            if length := np.linalg.norm(fit.coef_[group]):
                assert pull[group] == pytest.approx(fit.lam_ * fit.coef_[group] / length, abs=1e-3)
            assert np.linalg.norm(pull[group]) <= fit.lam_ + 1e-3


def test_a_classifier_chooses_a_group():
    y, labels = Y > 30, np.array(LABELS)
    fit = SparseClassifier(k=1, groups=LABELS, ridge=0.1).fit(X, y)
    assert set(labels[fit.get_support()]) == {"a"}
    same = LogisticRegression(C=1 / (0.1 * len(y)), tol=1e-9).fit(X[:, labels == "a"], y)
    assert fit.coef_[0, labels == "a"] == pytest.approx(same.coef_[0], abs=2e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": "logistic"}, "loss must be one of 'squared', 'poisson'"),
        ({"loss": "huber", "delta": 0}, "delta must be finite and above 0"),
        ({"loss": "quantile", "tau": 1}, "tau must be above 0 and below 1"),
        ({"loss": "poisson"}, "never negative"),
        ({"groups": [0, 1]}, "one label for each of the 5 features"),
        ({"groups": [[0, 1], [2], [3], [4], [5]]}, "one label for each"),
        ({"groups": [0, 0, np.nan, 1, 1]}, "no label for the feature 2"),
        ({"groups": {"age": 0}}, "names 'age'"),
        ({"groups": LABELS, "penalty_weights": [1, 1, 0, 1, 1]}, r"penalty_weights.2. differs"),
    ],
)
def test_bad_parameters(given, message):
    with pytest.raises(ValueError, match=message):
        SparseRegressor(**given).fit(X, Y - 30)
