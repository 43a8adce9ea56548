import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning

from pyomo_ddnorm.estimators import SparseClassifier, SparseRegressor, base
from pyomo_ddnorm.hosts.quadratic.relaxation import objective
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.search.clock import Clock

X, Y = load_diabetes(return_X_y=True)


@pytest.mark.parametrize(
    ("estimator", "parameter", "values"),
    [
        (SparseRegressor(), "k", [1, 5, 2, 0, 10]),
        (SparseRegressor("scad", standardize=True), "lam", [20, 5, 1]),
        (SparseRegressor("lp"), "limit", [60, 20, 40]),
    ],
)
def test_a_path_equals_separate_fits(estimator, parameter, values):
    path = estimator.path(X, Y, progress=False, **{parameter: values})
    fits = [clone(estimator).set_params(**{parameter: value}).fit(X, Y) for value in values]
    assert (path.parameter, path.values.tolist()) == (parameter, values)
    assert set(path.statuses) == {"optimal"} and path.gaps.max() <= 1e-6
    assert path.objectives == pytest.approx([fit.objective_ for fit in fits], rel=2e-6)
    assert path.coefs == pytest.approx(np.array([fit.coef_ for fit in fits]), rel=1e-2)
    assert path.estimators[1].predict(X) == pytest.approx(X @ path.coefs[1] + path.intercepts[1])
    assert not hasattr(estimator, "n_features_in_")


@pytest.mark.parametrize("penalty", ["l0", "scad", "mcp", "lp", "log_sum"])
def test_the_default_path_starts_where_the_first_feature_enters(penalty):
    columns = np.linalg.qr(X - X.mean(axis=0))[0] * np.sqrt(len(Y))
    path = SparseRegressor(penalty).path(columns, Y, progress=False)
    sizes = np.count_nonzero(path.coefs, axis=1)
    assert sizes[0] == 0 < sizes[1] and sizes[-1] >= 8 and (np.diff(path.values) < 0).all()


def test_the_default_path_ends_at_a_fit_that_is_not_proved():
    with pytest.warns(ConvergenceWarning):
        path = SparseRegressor(time_limit=0).path(X, Y, progress=False)
    assert path.statuses.tolist() == ["time_limit"]


def test_with_a_total_time_it_goes_on_and_warns_once():
    with pytest.warns(ConvergenceWarning, match="30 of 30 fits are not proved") as caught:
        path = SparseRegressor().path(X, Y, total_time=0, progress=False)
    assert len(caught) == 1 and path.statuses.tolist() == ["time_limit"] * 30
    assert path.objectives == pytest.approx(Y.var() / 2) and (path.gaps > 0).all()


def test_each_fit_gets_an_equal_share_of_the_time_that_is_left(monkeypatch):
    spent, limits, solve_each = [], [], base.solve_each

    def watched(responses, problems, settings, verbose):
        limits.append(settings.time_limit)
        results = solve_each(responses, problems, settings, verbose)
        spent.append(1.0)
        return results

    monkeypatch.setattr(base, "solve_each", watched)
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: sum(spent)))
    SparseRegressor(time_limit=30).path(X, Y, k=[1, 2, 3], total_time=45, progress=False)
    assert limits == [15, 22, 30]


def _normal(y, fit):
    return stats.norm.logpdf(y, fit.predict(X), np.std(y - fit.predict(X)))


def _laplace(y, fit):
    """scipy's kappa and scale, for the pinball loss of tau = 0.2 at its likeliest scale."""
    misses = y - fit.predict(X)
    scale = np.maximum(0.2 * misses, -0.8 * misses).mean() / 0.4
    return stats.laplace_asymmetric.logpdf(misses, 0.5, scale=scale)


@pytest.mark.parametrize(
    ("estimator", "y", "density"),
    [
        (SparseRegressor(), Y, _normal),
        (SparseRegressor(loss="huber", delta=1e3), Y, _normal),
        (SparseRegressor(loss="quantile", tau=0.2), Y, _laplace),
        (
            SparseRegressor(loss="poisson"),
            Y // 50,
            lambda y, f: stats.poisson.logpmf(y, f.predict(X)),
        ),
        (
            SparseClassifier(),
            Y > 150,
            lambda y, f: f.predict_log_proba(X)[np.arange(len(y)), 1 * y],
        ),
    ],
    ids=["squared", "huber", "quantile", "poisson", "logistic"],
)
def test_aic_and_bic_follow_from_scipys_densities(estimator, y, density):
    path = estimator.path(X, y, k=[0, 10], progress=False)
    misfits = np.array([-2 * density(y, fit).sum() for fit in path.estimators])
    assert path.aic == pytest.approx(misfits + 2 * np.array([1, 11]))
    assert path.bic == pytest.approx(misfits + np.log(len(y)) * np.array([1, 11]))


def test_the_criteria_count_a_weight_as_copies_and_sum_over_targets():
    copies, estimator = np.arange(len(Y)) % 3, SparseRegressor(fit_intercept=False)
    both = estimator.path(X, np.c_[Y, Y], copies, k=[2], progress=False)
    one = estimator.path(X.repeat(copies, axis=0), Y.repeat(copies), k=[2], progress=False)
    assert both.bic == pytest.approx(2 * one.bic) and both.aic == pytest.approx(2 * one.aic)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("parameter", "values"), [("lam", [0.8, 0.6, 0.45]), ("k", [1, 2, 3])])
def test_a_quick_path_has_true_bounds_and_starts_afresh_only_under_a_count(parameter, values):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(10, 14))
    y = wide[:, :3] @ [3, -2, 1] + rng.normal(size=10)
    estimator = SparseRegressor("mcp" if parameter == "lam" else "l0")
    proved = estimator.path(wide, y, progress=False, **{parameter: values})
    estimator.set_params(options={"node_limit": 1})
    with measuring() as tallies:
        quick = estimator.path(wide, y, progress=False, **{parameter: values})
    assert set(proved.statuses) == {"optimal"}
    for fit, least in zip(quick.estimators, proved.objectives):
        assert fit.bound_ <= least <= fit.objective_ * (1 + 1e-6) and fit.n_nodes_ == 1
        assert fit.status_ == ("optimal" if fit.gap_ <= 1e-6 else "node_limit")
    descents = tallies["points/relaxation"].calls  # from the point of a relaxation
    assert descents <= 2 if parameter == "lam" else descents >= 3


def test_one_gram_matrix_serves_the_whole_path(monkeypatch):
    formed, moments = [], objective._moments
    monkeypatch.setattr(objective, "_moments", lambda *args: formed.append(1) or moments(*args))
    SparseRegressor("mcp", standardize=True).path(X, Y, lam=[10, 5, 2], progress=False)
    assert len(formed) == 1


def test_a_path_of_several_classes_shows_its_progress_and_prints_as_a_table(capsys):
    path = SparseClassifier().path(*load_iris(return_X_y=True), k=range(1, 3))
    assert "2/2" in capsys.readouterr().err
    assert np.count_nonzero(path.coefs, axis=2).tolist() == [[1, 1, 1], [2, 2, 2]]
    assert [line.split()[-1] for line in repr(path).splitlines()] == ["status", *path.statuses]


def test_bad_values_are_refused_before_any_fit(capsys):
    with pytest.raises(TypeError, match="one of lam, k and limit"):
        SparseRegressor().path(X, Y, lam=[1], k=[1])
    with pytest.raises(ValueError, match="a list of values for k"):
        SparseRegressor().path(X, Y, k=3)
    with pytest.raises(ValueError, match="lam must be a finite number"):
        SparseRegressor().path(X, Y, lam=[1, -1])
    assert capsys.readouterr().err == ""
