"""Data on which doubles fail. The references are least squares in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, logistic_loss, mcp, squared_loss
from tests.hosts.quadratic.cases import solve
from tests.hosts.quadratic.test_models import logistic_fit


def exact_fit(X, y):
    """The least loss, by elimination on the Gram matrix of [X y]."""
    data = np.vectorize(Fraction, otypes=[object])(np.c_[X, y])
    gram = data.T @ data
    for j in range(X.shape[1]):
        if gram[j, j]:
            gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
    return float(gram[-1, -1])


def years(rng):
    t = np.arange(2000.0, 2016)
    X = np.c_[t[:, None] ** np.arange(1, 5), rng.normal(size=16)]
    return X, np.cos((t - 2007) / 1.9) + 0.05 * rng.normal(size=16)


def offsets(rng):
    X = rng.normal(size=(16, 5))
    return 1e6 + X, 1e6 + X[:, :4].sum(axis=1) + 0.1 * rng.normal(size=16)


def dummies_and_near_twins(rng):
    levels, (a, b) = np.eye(3)[np.arange(16) % 3], rng.normal(size=(2, 16))
    return np.c_[levels, a, a + 1e-9 * b], levels @ [1, 5, -3] + b + 0.1 * rng.normal(size=16)


def chain_of_near_twins(rng):
    """No single pivot is small, but the last column is within 1e-12 of the span of the others."""
    Q = np.linalg.qr(np.c_[np.ones(16), rng.normal(size=(16, 6))])[0][:, 1:]
    X = np.c_[Q[:, 0], Q[:, :3] + 1e-3 * Q[:, 1:4], Q[:, 4]]
    return X, Q[:, 3] + 0.1 * Q[:, 5]


def fit_model(X, y):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(X.shape[1])), pyo.Var()
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, y, intercept=m.level))
    return m


def assert_closes_on(m, optimum, **options):
    found = solve(m, host="quadratic", presolve=False, **options)
    assert found.status == "optimal" and not found.notes
    assert optimum - 1.01e-4 * abs(optimum) <= found.bound <= optimum + 1e-9 * abs(optimum)
    assert found.best == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("data", [years, offsets, dummies_and_near_twins, chain_of_near_twins])
@pytest.mark.parametrize("limit", [2, 4])
@pytest.mark.parametrize("spelling", ["plain", "loose row", "two limits"])
def test_the_best_subset_of_hard_data(data, limit, spelling):
    X, y = data(np.random.default_rng(1))
    supports = itertools.combinations(range(5), limit)
    optimum = min(exact_fit(np.c_[np.ones(16), X[:, s]], y) for s in supports)
    m = fit_model(X, y)
    m.few = ScaleConstraint(expr=l0(m.x) <= limit)
    if spelling == "loose row":
        m.loose = pyo.Constraint(expr=m.x[0] + m.x[1] + m.level <= 1e15)
    elif spelling == "two limits":
        m.loose = ScaleConstraint(expr=l0([m.x[0], m.x[1]]) <= 2)
    assert_closes_on(m, optimum)


@pytest.mark.parametrize("data", [years, offsets, dummies_and_near_twins])
def test_a_folded_budget_that_admits_a_fit_is_no_worse_than_it(data):
    X, y = data(np.random.default_rng(2))
    m = fit_model(X, y)
    m.ball = ScaleConstraint(expr=mcp(m.x, 0.1, 2) <= 0.0301)  # each entry costs 0.01 at most
    known = min(
        exact_fit(np.c_[np.ones(16), X[:, s]], y) for s in itertools.combinations(range(5), 3)
    )
    found = solve(m, host="quadratic")
    assert found.status == "optimal" and found.bound <= known * (1 + 1e-9)


@pytest.mark.parametrize("shift", [0, 1])
def test_nearly_parallel_rows_are_infeasible_only_if_they_are(shift):
    X = np.array([[1.0, 1.0, 1.0], [1.0, 1 + 2.0**-30, 1 + 2.0**-29], [2.0, 2 + 2.0**-30, 2.0]])
    target = X @ [3.0, -1.0, 0.0] + [0, 0, shift]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: X[i] @ list(m.x.values()) == target[i])
    m.few = ScaleConstraint(expr=l0(m.x) <= 2 - shift)
    m.cost = pyo.Objective(expr=sum(v**2 for v in m.x.values()))
    found = solve(m, host="quadratic", presolve=False)
    assert found.status == ("infeasible" if shift else "optimal") and not found.notes
    assert shift or found.bound <= 10


def test_a_level_that_holds_one_class_leaves_a_logistic_fit_provable():
    rng = np.random.default_rng(0)
    X = np.c_[np.eye(3)[np.arange(60) % 3], rng.normal(size=60)]
    y = np.where(X[:, 0] == 1, 1.0, np.sign(X[:, 3] + rng.normal(size=60)))
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(4)), pyo.Var()
    m.cost = pyo.Objective(expr=logistic_loss(X, m.x, y, intercept=m.level) + 0.001 * l0(m.x))
    rest = X[:, 0] == 0
    assert_closes_on(m, logistic_fit(X[rest, 1:], y[rest], 0) + 0.003)


def test_a_limit_stops_the_rays_of_a_singular_covariance():
    rng = np.random.default_rng(0)
    factors, gains = rng.normal(size=(3, 7)), rng.normal(size=7)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7))
    m.few = ScaleConstraint(expr=l0(m.x) <= 3)
    m.cost = pyo.Objective(
        expr=squared_loss(factors, m.x, np.zeros(3)) - gains @ list(m.x.values())
    )
    supports = map(list, itertools.combinations(range(7), 3))
    most = max(np.sum(np.linalg.solve(factors[:, s].T, gains[s]) ** 2) / 4 for s in supports)
    assert_closes_on(m, -most)


@pytest.mark.parametrize("seed", range(4))
def test_a_range_as_narrow_as_rounding_acts_as_an_equality(seed):
    rng = np.random.default_rng(seed)
    X = 0.01 * (rng.normal(size=(40, 5)) + rng.normal(size=(40, 1)))
    y = X @ rng.dirichlet(np.ones(5)) * 1e6
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    m.balance = pyo.Constraint(expr=(-1e-8, sum(m.x.values()), 1e-8))
    m.few = ScaleConstraint(expr=l0(m.x) <= 2)
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, y))
    pairs = itertools.combinations(range(5), 2)
    assert_closes_on(m, min(exact_fit(X[:, [i]] - X[:, [j]], y) for i, j in pairs))


def test_a_close_fit_to_columns_in_hundreds_of_millions():
    rng = np.random.default_rng(0)
    X = np.round(rng.normal(size=(12, 4)) * [1e8, 1, 1, 2])
    y = X @ [5, 2, 0, 3] + np.round(3 * rng.normal(size=12))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 6), domain=pyo.Integers)
    m.few = ScaleConstraint(expr=l0(m.x) <= 2)
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, y))
    grid = np.array([x for x in itertools.product(range(7), repeat=4) if x.count(0) >= 2])
    assert_closes_on(m, ((grid @ X.T - y) ** 2).sum(axis=1).min())
