import itertools
import signal
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression

from pyomo_ddnorm.estimators import SparseRegressor
from pyomo_ddnorm.search.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("error")
X, Y = load_diabetes(return_X_y=True, scaled=False)


def best_subset(X, y, sizes, weights=None, price=0.0, intercept=True, always=()):
    """The least objective and its support, by enumeration."""
    weights = np.ones(len(y)) if weights is None else weights
    root, found = np.sqrt(weights / (2 * weights.sum())), []
    others = [j for j in range(X.shape[1]) if j not in always]
    for size in sizes:
        for support in itertools.combinations(others, size):
            used = sorted([*support, *always])
            columns = np.c_[X[:, used], np.full(len(y), float(intercept))] * root[:, None]
            residual = y * root - columns @ np.linalg.lstsq(columns, y * root, rcond=None)[0]
            found.append((residual @ residual + price * size, used))
    return min(found)


def loss(fit, X, y, weights=None):
    return np.average((y - fit.predict(X)) ** 2, weights=weights) / 2


def assert_proved(fit, optimum):
    assert fit.status_ == "optimal" and 0 <= fit.gap_ <= 1e-6
    assert fit.objective_ == pytest.approx(optimum, rel=1e-6)
    assert optimum * (1 - 2e-6) <= fit.bound_ <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_weighted_best_subset_equals_enumeration(container, intercept, standardize):
    weights = np.random.default_rng(0).integers(0, 4, len(Y))
    fit = SparseRegressor(k=3, fit_intercept=intercept, standardize=standardize)
    fit.fit(container(X), Y, weights)
    optimum, support = best_subset(X, Y, [3], weights, intercept=intercept)
    assert_proved(fit, optimum)
    assert np.flatnonzero(fit.coef_).tolist() == support
    assert loss(fit, X, Y, weights) == pytest.approx(optimum)
    assert intercept or fit.intercept_ == 0


@pytest.mark.parametrize("k", [None, 2])
def test_a_price_on_each_feature_equals_enumeration(k):
    fit = SparseRegressor(lam=20, k=k).fit(X, Y)
    optimum, support = best_subset(X, Y, range((k or 10) + 1), price=20)
    assert_proved(fit, optimum)
    assert np.flatnonzero(fit.coef_).tolist() == support


@pytest.mark.parametrize(
    "weights", [[0, 0] + [1] * 8, {"b": 0, "a": 0}, pd.Series([2, 0, 0], list("cba"))]
)
def test_a_feature_of_weight_zero_is_free_and_not_counted(weights):
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    fit = SparseRegressor(k=2, penalty_weights=weights).fit(frame, Y)
    optimum, support = best_subset(X, Y, [2], always=[0, 1])
    assert_proved(fit, optimum)
    assert np.flatnonzero(fit.coef_).tolist() == support


def test_the_loss_and_the_ridge_are_scaled_as_in_the_elastic_net():
    fit = SparseRegressor("lp", p=1, lam=12, ridge=8, rel_gap=1e-10).fit(X, Y)
    net = ElasticNet(alpha=20, l1_ratio=0.6, tol=1e-13, max_iter=100_000).fit(X, Y)
    assert fit.coef_ == pytest.approx(net.coef_, abs=1e-4)
    assert fit.intercept_ == pytest.approx(net.intercept_, rel=1e-4)


def scad(t, lam=0.5, gamma=3.7):
    middle = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
    return np.select([t <= lam, t <= gamma * lam], [lam * t, middle], lam**2 * (gamma + 1) / 2)


PENALTIES = [
    ({"penalty": "scad"}, scad),
    ({"penalty": "mcp", "gamma": 2}, lambda t: np.where(t < 1, t / 2 - t**2 / 4, 0.25)),
    ({"penalty": "lp"}, lambda t: np.sqrt(t) / 2),
    ({"penalty": "capped_l1", "cap": 0.4}, lambda t: np.minimum(t, 0.4) / 2),
    ({"penalty": "log_sum", "eps": 0.2}, lambda t: np.log1p(t / 0.2) / 2),
    ({"penalty": lambda b: np.arctan(abs(b))}, lambda t: np.arctan(t) / 2),
]


@pytest.mark.parametrize("limit", [None, 0.3])
@pytest.mark.parametrize(("parameters", "formula"), PENALTIES)
def test_each_penalty_and_limit_is_as_good_as_a_fine_grid(parameters, formula, limit):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 2)) @ [[1, 0.6], [0, 0.8]]
    y = A @ [2, -1.2] + rng.normal(size=30)
    fit = SparseRegressor(lam=0.5, limit=limit, fit_intercept=False, **parameters).fit(A, y)

    def objective(b):
        paid = formula(np.abs(b)).sum(axis=-1)
        fitted = (((b @ (A.T @ A)) * b).sum(axis=-1) - 2 * b @ (A.T @ y) + y @ y) / 60
        return fitted + (paid if limit is None else np.where(paid <= limit + 1e-7, 0, np.inf))

    axis = np.arange(-600, 601) / 200
    least = objective(np.stack(np.meshgrid(axis, axis), axis=-1)).min()
    assert fit.status_ == "optimal"
    assert fit.objective_ == pytest.approx(objective(fit.coef_))
    assert least - 0.02 <= fit.bound_ <= fit.objective_ <= least * (1 + 1e-6)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_standardising_is_undone_in_the_coefficients(container):
    weights = np.random.default_rng(2).integers(0, 3, len(Y))
    thinned = np.where(X > np.median(X, axis=0), X, 0)
    rows = np.repeat(thinned, weights, axis=0)
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    plain = SparseRegressor("mcp", lam=5).fit(scaled, np.repeat(Y, weights))
    fit = SparseRegressor("mcp", lam=5, standardize=True).fit(container(thinned), Y, weights)
    assert_proved(fit, plain.objective_)
    assert fit.predict(rows) == pytest.approx(plain.predict(scaled), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("penalty", ["l0", "scad"])
def test_the_default_fit_does_not_depend_on_the_units_of_y(penalty, unit):
    usual = SparseRegressor(penalty, standardize=True).fit(X, Y)
    fit = SparseRegressor(penalty, standardize=True).fit(X, unit * (Y + 100))
    assert 0 < np.count_nonzero(usual.coef_) < 10
    assert fit.coef_ / unit == pytest.approx(usual.coef_, rel=1e-3)
    assert fit.intercept_ / unit == pytest.approx(usual.intercept_ + 100, rel=1e-3)


@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("standardize", [True, False])
def test_constant_columns_get_no_coefficient(container, standardize):
    wider = np.c_[X[:, :4], np.zeros(len(Y)), np.full(len(Y), 0.1)]
    fit = SparseRegressor(lam=0, standardize=standardize).fit(container(wider), Y)
    assert fit.coef_[4:].tolist() == [0, 0]
    assert fit.coef_[:4] == pytest.approx(LinearRegression().fit(X[:, :4], Y).coef_)


@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_data_whose_squares_leave_the_range_of_floats_is_refused(container, unit):
    with pytest.raises(ValueError, match="column 1 of X must be between"):
        SparseRegressor().fit(container(X[:, :2] * [1, unit]), Y)
    with pytest.raises(ValueError, match="y must be between"):
        SparseRegressor().fit(container(X), Y * unit)


def test_a_perfect_fit_has_no_gap():
    fit = SparseRegressor(k=2).fit(X, X[:, 2] - X[:, 5] + 7)
    assert (fit.status_, fit.gap_) == ("optimal", 0)
    assert [*fit.coef_[[2, 5]], fit.intercept_] == pytest.approx([1, -1, 7])
    flat = SparseRegressor().fit(X, np.full(len(Y), 0.1))
    assert (flat.status_, flat.gap_, flat.intercept_, flat.coef_.any()) == (
        "optimal",
        0,
        0.1,
        False,
    )


def test_a_data_frame_of_mixed_types_keeps_its_names_and_its_values():
    frame = pd.DataFrame({"age": X[:, 0].astype(int), "sex": X[:, 1] > 1, "bmi": X[:, 2]})
    before = frame.copy()
    fit = SparseRegressor(k=1, standardize=True).fit(frame, pd.Series(Y))
    assert fit.feature_names_in_[fit.coef_ != 0].tolist() == ["bmi"]
    assert frame.equals(before)


def test_a_fit_that_stops_early_warns_and_has_true_bounds():
    with pytest.warns(ConvergenceWarning, match="'time_limit' and a gap of") as caught:
        fit = SparseRegressor(k=3, time_limit=0).fit(X, Y)
    assert caught[0].filename == __file__
    assert fit.status_ == "time_limit" and fit.gap_ > 0.1
    assert fit.bound_ <= best_subset(X, Y, [3])[0] <= fit.objective_
    assert fit.objective_ == pytest.approx(loss(fit, X, Y))


def test_ctrl_c_keeps_the_best_fit_and_still_stops_the_program(monkeypatch):
    offer, pressed = Ledger.offer, []

    def offer_and_press(ledger, *arguments):
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return offer(ledger, *arguments)

    monkeypatch.setattr(Ledger, "offer", offer_and_press)
    fit = SparseRegressor(k=3)
    with pytest.warns(ConvergenceWarning), pytest.raises(KeyboardInterrupt):
        fit.fit(X, Y)
    assert fit.status_ == "interrupted" and fit.objective_ == pytest.approx(loss(fit, X, Y))


def test_only_verbose_prints(capsys):
    SparseRegressor(k=2).fit(X, Y)
    assert capsys.readouterr().out == ""
    SparseRegressor(k=2, verbose=True).fit(X, Y)
    assert "optimal" in capsys.readouterr().out


def test_best_subset_with_a_ridge_is_proved_on_wide_sparse_data():
    rng = np.random.default_rng(4)
    wide = sparse.random(500, 20_000, 0.02, "csc", random_state=rng, data_rvs=rng.standard_normal)
    y = wide[:, :5] @ np.full(5, 5.0) + 3 + 0.1 * rng.normal(size=500)
    fit = SparseRegressor(k=5, ridge=0.05, standardize=True).fit(wide, y)
    planted = SparseRegressor(lam=0, ridge=0.05, standardize=True).fit(wide[:, :5].toarray(), y)
    assert_proved(fit, planted.objective_)
    assert np.flatnonzero(fit.coef_).tolist() == [0, 1, 2, 3, 4]


def peak_bytes(fit, X, y):
    fit.fit(X, y)  # loads the kernels
    tracemalloc.start()
    fit.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_dense_data_is_copied_once_and_sparse_data_stays_sparse():
    rng = np.random.default_rng(3)
    dense = rng.normal(size=(20_000, 60))
    fit = SparseRegressor(k=2, standardize=True)
    assert peak_bytes(fit, dense, dense[:, :2].sum(axis=1)) < 1.4 * dense.nbytes
    thin = sparse.csr_array(np.where(np.abs(dense) > 2.6, dense, 0))
    assert peak_bytes(fit, thin, thin @ (np.arange(60) < 2)) < 0.3 * dense.nbytes


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"penalty": "lasso"}, "penalty must be one of 'l0', 'scad'"),
        ({"lam": -1}, "lam must be a finite number >= 0, not -1"),
        ({"lam": [1, 2]}, "lam must be a finite number"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"limit": np.nan}, "limit must be a finite number"),
        ({"ridge": "small"}, "ridge must be a finite number"),
        ({"penalty": "scad", "gamma": 2}, "gamma > 2"),
        ({"penalty": "log_sum", "eps": 0}, "eps > 0"),
        ({"penalty": lambda b: b + 1}, "not a scale function"),
        ({"penalty_weights": [1, 1]}, "X has 10 features"),
        ({"penalty_weights": [1] * 9 + [-1]}, r"penalty_weights\[9\] is -1"),
        ({"penalty_weights": {"age": 0}}, "names 'age', which is not a feature"),
        ({"standardize": "no"}, "standardize must be True or False"),
        ({"time_limit": -1}, "'time_limit' must be a number >= 0"),
        ({"options": {"thread": 2}}, "Did you mean 'threads'"),
    ],
)
def test_a_bad_parameter_is_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        SparseRegressor(**parameters).fit(X, Y)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_positive_coefficients_for_several_targets(kind):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(25, 5)) * [1, 1e3, 1, 1e-3, 1] + 50
    Y = (X - 50) @ (rng.normal(size=(5, 3)) / X.std(axis=0)[:, None]) * [1, 1e4, 1e-4] - 7
    fit = SparseRegressor(k=2, positive=True).fit(kind(X), Y)
    assert fit.status_ == "optimal" and fit.coef_.shape == (3, 5) and (fit.coef_ >= 0).all()
    centred, pairs = X - X.mean(axis=0), list(itertools.combinations(range(5), 2))
    least = [min(nnls(centred[:, s], y - y.mean())[1] ** 2 for s in pairs) for y in Y.T]
    assert ((fit.predict(X) - Y) ** 2).sum(axis=0) == pytest.approx(least, rel=1e-5)
    assert fit.objective_ == pytest.approx(sum(least) / 50, rel=1e-5)


def test_the_default_lam_of_a_positive_fit_heeds_only_features_that_can_enter():
    X = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    assert SparseRegressor(positive=True).fit(X, X @ [-30, 1]).get_support().tolist() == [0, 1]
