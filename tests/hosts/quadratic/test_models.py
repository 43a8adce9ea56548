"""Folded penalties, logistic data, rows and integers."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_ddnorm import ScaleConstraint, l0, lp, mcp, scad, squared_loss
from tests.hosts.quadratic.cases import assert_proves, correlated, least_losses, regression, solve


def test_the_lasso_needs_no_branching():
    from sklearn.linear_model import Lasso

    X, y = correlated(40, 60)
    fit = Lasso(10 / 80, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(X, y).coef_
    optimum = np.sum((y - X @ fit) ** 2) + 10 * np.abs(fit).sum()
    assert assert_proves(regression(X, y, lambda x: 10 * lp(x, 1)), optimum).nodes == 1


@pytest.mark.parametrize("penalty", [lambda x: scad(x, 0.8, 3.7), lambda x: mcp(x, 1, 3)])
def test_folded_penalties_agree_with_the_scip_host(penalty):
    X, y = correlated(20, 6)
    m = regression(X / 4, y / 2, penalty)
    assert_proves(m, solve(m, host="scip", rel_gap=1e-6).best, host="quadratic")


def logistic_fit(X, y, ridge):
    def loss(x):
        return np.logaddexp(0, -y * (X @ x)).sum() + ridge * x @ x

    return optimize.minimize(loss, np.zeros(X.shape[1])).fun if X.shape[1] else loss(np.zeros(0))


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_logistic_loss_agrees_with_enumeration(ridge):
    X, y = correlated(80, 6)
    y = np.sign(y)
    losses = [
        min(logistic_fit(X[:, list(s)], y, ridge) for s in itertools.combinations(range(6), k))
        for k in range(7)
    ]
    assert_proves(regression(X, y, limit=2, ridge=ridge, loss="logistic_loss"), losses[2])
    m = regression(X, y, lambda x: 2 * l0(x), ridge=ridge, loss="logistic_loss")
    assert_proves(m, min(loss + 2 * k for k, loss in enumerate(losses)))


@pytest.mark.parametrize("form", [{"limit": 2}, {"penalty": l0}, {}])
def test_separable_classes_get_a_clear_outcome(form):
    X = np.random.default_rng(0).normal(size=(40, 5))
    found = solve(regression(X, np.sign(X[:, 0] - X[:, 3]), loss="logistic_loss", **form))
    infimum = 2 if "penalty" in form else 0
    assert found.status == "optimal" and found.bound <= infimum <= found.best <= infimum + 2e-4
    assert any("separable" in note for note in found.notes)


def portfolio(size=7):
    returns = np.random.default_rng(1).normal(size=(30, size)) + np.linspace(0, 1, size)
    covariance, m = np.cov(returns.T), pyo.ConcreteModel()
    m.w = pyo.Var(range(size), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(covariance[i, j] * m.w[i] * m.w[j] for i in m.w for j in m.w))
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    return m, covariance


def least_variance(covariance, bounds):
    budget = optimize.LinearConstraint(np.ones(len(bounds)), 1, 1)
    start = np.mean(bounds, axis=1)
    found = optimize.minimize(
        lambda w: w @ covariance @ w, start, bounds=bounds, constraints=budget, tol=1e-13
    )
    return found.fun if found.success and abs(found.x.sum() - 1) < 1e-9 else np.inf


def test_a_portfolio_with_buy_in_binaries():
    m, covariance = portfolio()
    m.held = pyo.Var(m.w.index_set(), domain=pyo.Binary)
    m.most = pyo.Constraint(m.w.index_set(), rule=lambda m, i: m.w[i] <= m.held[i])
    m.least = pyo.Constraint(m.w.index_set(), rule=lambda m, i: m.w[i] >= 0.3 * m.held[i])
    m.few = ScaleConstraint(expr=l0(m.w) <= 4)
    choices = itertools.product([(0, 0), (0.3, 1)], repeat=7)
    optimum = min(least_variance(covariance, b) for b in choices if 0 < b.count((0.3, 1)) <= 3)
    assert_proves(m, optimum, host="quadratic")


def test_limits_on_holdings_and_on_trades():
    (m, covariance), held = portfolio(5), [0.5, 0.3, 0.2, 0, 0]
    m.few = ScaleConstraint(expr=l0(m.w) <= 3)
    m.trades = ScaleConstraint(expr=l0(m.w[i] - held[i] for i in m.w) <= 2)
    optimum = min(
        least_variance(covariance, bounds)
        for bounds in itertools.product(*([(0, 0), (h, h), (0, 1)] for h in held))
        if bounds.count((0, 0)) >= 2
        and sum(b != (h, h) for b, h in zip(bounds, held)) in (1, 2)
        and (0, 1) in bounds
    )
    assert_proves(m, optimum, host="quadratic")


def test_whole_shares():
    X, y = correlated(10, 4)
    m = regression(X, 3 * y, limit=3, bounds=(-4, 6), domain=pyo.Integers)
    m.room = pyo.Constraint(expr=sum(m.x.values()) <= 7)
    grid = np.array(list(itertools.product(range(-4, 7), repeat=4)))
    grid = grid[(grid.sum(axis=1) <= 7) & (grid == 0).any(axis=1)]
    assert_proves(m, ((3 * y - grid @ X.T) ** 2).sum(axis=1).min(), host="quadratic")


def test_jumps_in_a_signal():
    y = np.repeat([0.0, 2.0, -1.0], 4) + 0.4 * np.random.default_rng(0).normal(size=12)
    m = regression(np.eye(12), y)
    m.jumps = ScaleConstraint(expr=l0(m.x[i + 1] - m.x[i] for i in range(11)) <= 2)
    splits = (np.split(y, at) for at in itertools.combinations(range(1, 12), 2))
    assert_proves(
        m, min(sum(len(p) * p.var() for p in parts) for parts in splits), host="quadratic"
    )


def test_a_ray_is_unbounded_and_a_limit_can_stop_it():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.cost = pyo.Objective(expr=squared_loss([[1, -1]], m.x, [1]) - m.x[0] + 0.1 * l0(m.x))
    assert solve(m, host="quadratic").status == "unbounded"
    m.few = ScaleConstraint(expr=l0(m.x) <= 1)
    assert_proves(m, -1.15, host="quadratic")


def test_a_nonconvex_objective_is_refused_by_name():
    m = regression(np.eye(2), np.ones(2), lambda x: 5 * x[0] * x[1], bounds=(-1, 1))
    with pytest.raises(ValueError, match="cost.* is not convex"):
        solve(m, host="quadratic")


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeIntegers])
def test_a_term_under_a_priced_variable_is_a_penalty(domain):
    X, y = correlated(30, 9)
    m = regression(X, y)
    m.count = pyo.Var(domain=domain)
    m.few = ScaleConstraint(expr=l0(m.x) <= m.count)
    m.cost.expr += 7 * m.count
    found = assert_proves(m, (least_losses(X, y, 9) + 7 * np.arange(10)).min())
    assert found.host == "quadratic" and not found.notes


def test_an_expanded_quadratic_form_takes_the_same_path():
    X, y = correlated(40, 14)
    m, gram, pull = regression(X, y, limit=5), X.T @ X, 2 * X.T @ y
    whole = solve(m)
    m.cost.expr = sum(gram[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x)
    m.cost.expr += y @ y - sum(pull[j] * m.x[j] for j in m.x)
    assert assert_proves(m, least_losses(X, y, 5)[5]).nodes == whole.nodes
