"""Regression models of a size that enumeration of supports still reaches."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm


def correlated(samples, size, seed=0, correlation=0.7):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(samples, size))
    for j in range(1, size):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X, X[:, :: max(size // 4, 1)].sum(axis=1) + 2 * rng.normal(size=samples)


def regression(X, y, penalty=None, limit=None, ridge=0.0, loss="squared_loss", **bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(X.shape[1]), **bounds)
    cost = getattr(pyomo_ddnorm, loss)(X, m.x, y) + ridge * sum(v**2 for v in m.x.values())
    m.cost = pyo.Objective(expr=cost + (penalty(m.x) if penalty else 0))
    if limit is not None:
        m.few = pyomo_ddnorm.ScaleConstraint(expr=pyomo_ddnorm.l0(m.x) <= limit)
    return m


def least_losses(X, y, most, ridge=0.0):
    """The least loss with at most k columns, for k = 0, ..., most."""
    X, y = np.r_[X, np.sqrt(ridge) * np.eye(X.shape[1])], np.r_[y, np.zeros(X.shape[1])]
    losses = [y @ y]
    for k in range(1, most + 1):
        parts = X.T[np.array(list(itertools.combinations(range(X.shape[1]), k)))].transpose(0, 2, 1)
        fits = parts @ (np.linalg.pinv(parts, rcond=1e-12) @ y)[..., None]
        losses.append(((y - fits[..., 0]) ** 2).sum(axis=1).min())
    return np.array(losses)


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options={"time_limit": 60, **options}).ddsbc


def assert_proves(m, optimum, **options):
    found = solve(m, **options)
    assert found.status == "optimal"
    assert (
        optimum - 1.01e-4 * abs(optimum) - 1e-9
        <= found.bound
        <= optimum + 1e-7 * abs(optimum) + 1e-12
    )
    assert found.best == pytest.approx(optimum, rel=1e-4, abs=1e-9)
    assert found.best == pytest.approx(pyo.value(m.cost), rel=1e-9, abs=1e-12)
    assert all(row.slack() >= -1e-6 for row in m.component_data_objects(pyo.Constraint))
    return found
