"""Poisson, Huber and quantile fits, against a fit by scipy on every support."""

import itertools
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from pyomo_ddnorm import ScaleConstraint, huber_loss, l0, poisson_loss, quantile_loss
from tests.hosts.quadratic.cases import assert_proves, solve

RNG = np.random.default_rng(0)
X = np.c_[np.eye(2)[np.arange(40) % 2], RNG.normal(size=(40, 3))]  # two dummies and an intercept
WEIGHTS, EXPOSURE = RNG.choice([0.0, 1.0, 2.5], 40), RNG.normal(size=40)
COUNTS = RNG.poisson(np.exp(X @ [1, 0, 0.6, -0.4, 0] + EXPOSURE))
LEVELS = X @ [3, 0, 2, -1, 0] + RNG.standard_t(1.5, 40)
LOSSES = {
    "poisson": lambda X, x, **more: poisson_loss(X, x, COUNTS, offset=EXPOSURE, **more),
    "huber": lambda X, x, **more: huber_loss(X, x, LEVELS, 0.5, **more),
    "quantile": lambda X, x, **more: quantile_loss(X, x, LEVELS, 0.8, **more),
}


def least_loss(name, columns):
    A = np.c_[X[:, columns], np.ones(40)]
    if name == "quantile":
        cost = np.r_[np.zeros(A.shape[1]), 0.8 * WEIGHTS, 0.2 * WEIGHTS]
        bounds = [(None, None)] * A.shape[1] + [(0, None)] * 80
        rows = np.c_[A, np.eye(40), -np.eye(40)]
        return optimize.linprog(cost, A_eq=rows, b_eq=LEVELS, bounds=bounds).fun

    def loss(b):
        f, r = A @ b + EXPOSURE, A @ b - LEVELS
        if name == "poisson":
            return WEIGHTS @ (np.exp(f) - COUNTS * f), A.T @ (WEIGHTS * (np.exp(f) - COUNTS))
        values = np.where(abs(r) <= 0.5, r * r, abs(r) - 0.25)
        return WEIGHTS @ values, A.T @ (WEIGHTS * np.clip(2 * r, -1, 1))

    return optimize.minimize(loss, np.zeros(A.shape[1]), jac=True, tol=1e-10).fun


@cache
def least_losses(name):
    """With 0 to 5 columns."""
    sets = (map(list, itertools.combinations(range(5), k)) for k in range(6))
    return np.array([min(least_loss(name, columns) for columns in some) for some in sets])


def model(name, convert=np.asarray):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(5)), pyo.Var()
    m.loss = pyo.Expression(expr=LOSSES[name](convert(X), m.x, intercept=m.level, weights=WEIGHTS))
    return m


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", LOSSES)
def test_a_limit_and_a_price(name, convert):
    m, losses = model(name, convert), least_losses(name)
    m.cost = pyo.Objective(expr=m.loss + 3 * l0(m.x))
    found = assert_proves(m, (losses + 3 * np.arange(6)).min())
    assert found.host == ("highs" if name == "quantile" else "quadratic") and not found.notes
    m.cost.expr, m.few = m.loss, ScaleConstraint(expr=l0(m.x) <= 2)
    assert_proves(m, losses[2])


@pytest.mark.parametrize("name", LOSSES)
def test_the_fewest_columns_within_a_misfit(name):
    m = model(name)
    m.near = pyo.Constraint(expr=m.loss <= least_losses(name)[1:3].mean())
    m.cost = pyo.Objective(expr=l0(m.x))
    assert_proves(m, 2)


@pytest.mark.parametrize("name", ["poisson", "huber"])
def test_beside_a_nonlinear_row(name):
    pytest.importorskip("pyscipopt")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 3))
    m.curve = pyo.Constraint(expr=m.x[0] * m.x[1] >= 2)
    loss = poisson_loss(np.eye(2), m.x, [1, 1]) if name == "poisson" else None
    m.cost = pyo.Objective(expr=huber_loss(np.eye(2), m.x, [0, 0], 1) if loss is None else loss)
    root = np.sqrt(2)
    assert_proves(m, 2 * (np.exp(root) - root) if name == "poisson" else 2 * (2 * root - 1))


def test_a_poisson_likelihood_summed_by_hand():
    m = model("poisson")
    fits = [X[i] @ list(m.x.values()) + m.level + EXPOSURE[i] for i in range(40)]
    terms = (w * (pyo.exp(f) - float(y) * f) for w, f, y in zip(WEIGHTS.tolist(), fits, COUNTS))
    m.cost = pyo.Objective(expr=sum(terms) + 3 * l0(m.x))
    found = assert_proves(m, (least_losses("poisson") + 3 * np.arange(6)).min())
    assert found.host == "quadratic"


@pytest.mark.parametrize("size", [1, 1e7])
def test_a_level_with_no_counts_and_one_with_many(size):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(2)), pyo.Var()
    loss = poisson_loss(np.eye(2)[[0, 0, 1, 1]], m.x, [0, 0, 3 * size, 5 * size], intercept=m.level)
    m.cost = pyo.Objective(expr=loss + 0.5 * l0(m.x))
    assert_proves(m, 8 * size * (1 - np.log(4 * size)) + 0.5)


def test_delta_may_be_a_mutable_param():
    m = pyo.ConcreteModel()
    m.x, m.delta = pyo.Var([0]), pyo.Param(mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=huber_loss([[1], [1]], m.x, [-3, 3], m.delta))
    assert_proves(m, 10)
    m.delta = 4
    assert_proves(m, 18)
    m.delta = 0
    with pytest.raises(ValueError, match="huber_loss: delta is 0"):
        solve(m)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: poisson_loss([[1], [1]], x, [2, -1]), r"y\[1\] is -1.*not negative"),
        (lambda x: poisson_loss([[1], [1]], x, [2, 1], offset=[0, -np.inf]), r"offset\[1\]"),
        (lambda x: poisson_loss([[1], [1]], x, [2, 1], offset=[0, 1, 2]), "offset has 3 items"),
        (lambda x: huber_loss([[1]], x, [2], -1), "delta is -1.*above 0"),
        (lambda x: huber_loss([[1]], x, [2], x[0]), "delta.*no variable"),
        (lambda x: quantile_loss([[1]], x, [2], 1), "tau is 1.*below 1"),
        (lambda x: quantile_loss([[1]], x, [2], "median"), "tau"),
    ],
)
def test_bad_data_is_refused_by_name(call, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0])
    with pytest.raises((ValueError, TypeError), match=message):
        call(m.x)
