"""Data that is read through its columns, most of which a step does not look at."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from pyomo_ddnorm import ScaleConstraint, l0, lp, mcp, scad, squared_loss
from pyomo_ddnorm.hosts.quadratic import host
from pyomo_ddnorm.hosts.quadratic.relaxation import layout, objective
from pyomo_ddnorm.hosts.quadratic.root import Root
from tests.hosts.quadratic.cases import assert_proves, regression, solve

either_storage = pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])


def planted(seed, noise=0.5, rows=120, columns=900):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.3)
    return X, X[:, [5, 700]] @ [2, -3] + noise * rng.normal(size=rows)


def best_pair(X, y, ridge):
    """The least ridge loss over all pairs of columns, in closed form."""
    gram, b = X.T @ X + ridge * np.eye(X.shape[1]), X.T @ y
    i, j = np.triu_indices(X.shape[1], 1)
    gain = b[i] ** 2 * gram[j, j] + b[j] ** 2 * gram[i, i] - 2 * b[i] * b[j] * gram[i, j]
    return y @ y - (gain / (gram[i, i] * gram[j, j] - gram[i, j] ** 2)).max()


@either_storage
@pytest.mark.parametrize("noise", [0.5, 8])
def test_the_best_pair_is_found(convert, noise):
    X, y = planted(0, noise)
    m = regression(convert(X), y, limit=2, ridge=30)
    assert_proves(m, best_pair(X, y, 30))


@either_storage
@pytest.mark.parametrize("rows", [500, 1200])
@pytest.mark.parametrize(("ridge", "noise"), [(100, 1), (20, 8), (1e-3, 1)])
def test_the_best_pair_is_found_in_square_and_tall_data(convert, rows, ridge, noise):
    X, y = planted(4, noise, rows, 750)
    assert_proves(regression(convert(X), y, limit=2, ridge=ridge), best_pair(X, y, ridge))


@either_storage
@pytest.mark.parametrize("ridge", [0, 1e-3])
def test_the_best_pair_of_wide_data_needs_no_ridge(convert, ridge):
    X, y = planted(5, noise=2)
    assert_proves(regression(convert(X), y, limit=2, ridge=ridge), best_pair(X, y, ridge))


@pytest.mark.parametrize("rows", [200, 500])
@pytest.mark.parametrize("form", [{"limit": 8}, {"penalty": lambda x: 25 * l0(x)}])
def test_a_good_point_comes_before_a_slow_root(rows, form, monkeypatch):
    """With a slight ridge, the relaxation nearly fits the data, and hides the support."""
    monkeypatch.setattr(Root, "bound", lambda root: setattr(root.ledger.clock, "interrupted", True))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 750))
    y = X[:, :8].sum(axis=1) + rng.normal(size=rows)
    m = regression(X, y, ridge=1e-3, **form)
    solve(m)
    assert [j for j in m.x if m.x[j].value] == list(range(8))


def test_a_large_ridge_spares_tall_data_its_gram_matrix(monkeypatch):
    sizes, moments = [], objective._moments

    def recorded(loss, expired):
        sizes.append(len(loss.columns))
        return moments(loss, expired)

    monkeypatch.setattr(objective, "_moments", recorded)
    X, y = planted(4, 1, 1200, 750)
    assert_proves(regression(X, y, limit=2, ridge=100), best_pair(X, y, 100))
    assert max(sizes, default=0) < 100
    assert_proves(regression(X, y, limit=2, ridge=1e-3), best_pair(X, y, 1e-3))
    assert max(sizes) == 750


@either_storage
def test_the_bound_is_true_at_every_node_limit(convert):
    X, y = planted(1, noise=8)
    m, optimum = regression(convert(X), y, limit=2, ridge=10), best_pair(X, y, 10)
    bounds = [solve(m, node_limit=limit).bound for limit in (1, 2, 5, 20, 80)]
    assert bounds[0] < bounds[-1] and max(bounds) <= optimum * (1 + 1e-9)


@either_storage
def test_a_full_store_of_hessian_rows_starts_again(convert, monkeypatch):
    monkeypatch.setattr(layout, "MOST_MEMBERS", 30)
    X, y = planted(2, noise=8)
    assert_proves(regression(convert(X), y, limit=2, ridge=30), best_pair(X, y, 30))


def mixed_model(X, y, weights, seed):
    """Each seed has its own terms, and some have bounds, a row or an intercept."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(X.shape[1]), bounds=[(None, None), (-1, 4), (0, None)][rng.integers(3)])
    m.level, m.apart = pyo.Var(), pyo.Var(bounds=(1, 2))
    loss = squared_loss(X, m.x, y, weights=weights, intercept=m.level if seed % 2 else None)
    terms = [25 * l0(m.x), 20 * lp(m.x, 0.5), 40 * mcp(m.x, 1, 1.1), 30 * scad(m.x, 1, 2.5)]
    ridge = 15 * pyo.quicksum(v**2 for v in m.x.values())
    m.cost = pyo.Objective(expr=loss + ridge + terms[seed % 4] + m.apart)
    if rng.random() < 0.4:
        m.ball = ScaleConstraint(expr=lp(m.x, 0.5) <= 2)
    if rng.random() < 0.4:
        m.row = pyo.Constraint(expr=m.x[5] + m.x[6] + m.x[7] <= 0.5 * m.apart)
    return m


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 9])
def test_columns_and_a_gram_matrix_give_the_same_optimum(seed, monkeypatch):
    """Rows of zeros change no value, but make the data tall."""
    monkeypatch.setattr(host, "try_ridge", lambda *_: None)
    X, y = planted(seed, noise=1.5, rows=80, columns=750)
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, 80)
    tall = np.pad(X, ((0, 320), (0, 0))), np.pad(y, (0, 320)), np.pad(weights, (0, 320))
    reference = solve(mixed_model(*tall, seed), rel_gap=1e-7)
    assert reference.status == "optimal"
    wide = sparse.csc_array(X) if seed % 3 else X
    assert_proves(mixed_model(wide, y, weights, seed), reference.best)


@either_storage
def test_the_best_column_of_a_logistic_fit_is_found(convert):
    X, y = planted(3, noise=3)
    margins = X * np.sign(y)[:, None]

    def fitted(column):
        return optimize.minimize_scalar(lambda t: np.logaddexp(0, -t * column).sum() + t * t).fun

    m = regression(convert(X), np.sign(y), limit=1, ridge=1, loss="logistic_loss")
    assert_proves(m, min(map(fitted, margins.T)))


def test_a_sparse_matrix_with_no_entries():
    assert_proves(regression(sparse.csc_array((20, 700)), np.ones(20), l0, ridge=1), 20)


def test_wide_data_forms_no_square_matrix():
    rng = np.random.default_rng(0)
    X = sparse.csc_array(rng.normal(size=(200, 5000)) * (rng.random((200, 5000)) < 0.05))
    y = 5 * X[:, [1, 2, 3]].sum(axis=1)
    m = regression(X, y, lambda x: 20 * l0(x), ridge=5)
    solve(regression(X[:, :700], y, l0, ridge=5), node_limit=1)  # loads the kernels
    tracemalloc.start()
    found, peak = solve(m), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.status == "optimal" and {j for j in m.x if m.x[j].value} <= {1, 2, 3}
    assert peak < 8 * 5000**2 / 2
