"""Best subset and l0 penalties, by the in/out search and by the relaxation."""

import numpy as np
import pytest

from pyomo_ddnorm import ScaleConstraint, l0
from pyomo_ddnorm.hosts.quadratic.subset import explorer
from pyomo_ddnorm.mechanisms import measuring
from tests.hosts.quadratic.cases import assert_proves, correlated, least_losses, regression, solve


def duplicates(seed):
    X, y = correlated(30, 13, seed)
    X[:, 3], X[:, 7], X[:, 12] = X[:, 0], X[:, 5] - X[:, 6], 0
    return X, y


DATA = {
    "tall": lambda seed: correlated(30, 13, seed),
    "wide": lambda seed: correlated(9, 13, seed),
    "duplicates": duplicates,
}


@pytest.mark.parametrize("bounds", [(None, None), (-1e3, 1e3)])
@pytest.mark.parametrize("ridge", [0, 0.5])
@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("seed", range(2))
def test_limits_and_prices_agree_with_enumeration(seed, data, ridge, bounds):
    X, y = DATA[data](seed)
    losses = least_losses(X, y, 6, ridge)
    for k in range(7):
        assert_proves(regression(X, y, limit=k, ridge=ridge, bounds=bounds), losses[k])
    for price in (1, 8):
        m = regression(X, y, lambda x, price=price: price * l0(x), 6, ridge, bounds=bounds)
        assert_proves(m, (losses + price * np.arange(7)).min())


@pytest.mark.parametrize("data", ["wide", "duplicates"])
@pytest.mark.parametrize("form", [{"limit": 5}, {"penalty": lambda x: 0.3 * l0(x), "limit": 6}])
@pytest.mark.parametrize("is_free", [False, True])
def test_dependent_columns_are_branched_on_only_if_that_repays(data, form, is_free, monkeypatch):
    chosen, choose = [], explorer._nearly_dependent

    def recorded(*arguments):
        chosen.append(choose(*arguments))
        return chosen[-1]

    monkeypatch.setattr(explorer, "_nearly_dependent", recorded)
    if is_free:
        monkeypatch.setattr(explorer, "_SETUP_EFFORT", 0.0)
    X, y = DATA[data](3)
    losses = least_losses(X, y, form["limit"])
    prices = 0.3 * np.arange(len(losses)) * ("penalty" in form)
    assert_proves(regression(X, y, **form), (losses + prices).min())
    assert any(j is not None for j in chosen) == is_free


@pytest.mark.parametrize("data", DATA)
def test_the_relaxation_agrees_when_a_row_rules_out_the_in_out_search(data):
    X, y = DATA[data](2)
    m = regression(X, y, limit=4)
    m.loose = ScaleConstraint(expr=l0([m.x[0], m.x[1]]) <= 2)
    assert_proves(m, least_losses(X, y, 4)[4])


def test_bounds_that_bind_are_not_ignored():
    X, y = np.eye(4), np.array([9.0, 3.0, 2.5, 1.0])
    m = regression(X, y, limit=2, bounds=(-5, 5))
    m.x[0].setub(0.1)
    assert_proves(m, 82)


@pytest.mark.parametrize("limit", [1, 3, 10, 100])
def test_a_stopped_search_has_a_true_bound(limit):
    X, y = correlated(40, 18, correlation=0.9)
    found = solve(regression(X, y, limit=5), node_limit=limit)
    assert found.nodes <= limit and found.bound <= least_losses(X, y, 5)[5] <= found.best * (
        1 + 1e-12
    )


def test_orthogonal_columns_need_no_enumeration():
    y = np.random.default_rng(0).uniform(1, 2, 80)
    found = assert_proves(regression(np.eye(80), y, limit=30), np.sort(y**2)[:50].sum())
    assert found.nodes < 300_000


@pytest.mark.parametrize("seed", range(6))
def test_trimmed_least_squares_agrees_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(22), rng.standard_t(3, 22)]
    y = A @ [1, 2] + rng.standard_t(2, 22)
    residuals = np.eye(22) - A @ np.linalg.pinv(A)  # the shifts, with the fit minimised out
    m = regression(np.c_[np.eye(22), A], y)
    m.few = ScaleConstraint(expr=l0(m.x[i] for i in range(22)) <= 4)
    assert_proves(m, least_losses(residuals, residuals @ y, 4)[4])


def test_the_optimum_is_proved_with_no_search_over_subsets_and_no_other_mechanism():
    X, y = correlated(30, 12)
    optimum = least_losses(X, y, 3)[3]
    with measuring(["bounds/subsets"]) as tallies:
        assert_proves(regression(X, y, limit=3), optimum)
    names = {name for name in tallies if name.startswith(("points/", "bounds/"))}
    assert {"points/relaxation", "bounds/root-restart"} <= names
    with measuring([*names, "bounds/subsets"]) as others:
        assert_proves(regression(X, y, limit=3), optimum)
    assert not names & set(others)
