"""A small best-subset model, and its optimum by enumeration."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd

_RNG = np.random.default_rng(3)
X = _RNG.normal(size=(14, 7)) + _RNG.normal(size=(14, 1))
Y = X @ _RNG.normal(size=7) + _RNG.normal(size=14)


def subset(k=3):
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=k, mutable=True)
    m.x = pyo.Var(range(7), bounds=(-20, 20))
    m.cost = pyo.Objective(expr=dd.squared_loss(X, m.x, Y))
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= m.k)
    return m


def least(k=3, columns=range(7), y=Y):
    """The least sum of squares with k of the columns."""
    fits = (X[:, list(chosen)] for chosen in combinations(columns, k))
    return min(np.sum((y - A @ np.linalg.lstsq(A, y, rcond=None)[0]) ** 2) for A in fits)


def values(m):
    return [x.value for x in m.x.values()]


def assert_proved(m, results, optimum):
    """Checks the status, both bounds, and the loaded point."""
    found = results.ddsbc
    assert found.status == "optimal"
    slack = 1e-6 * (1 + abs(optimum))
    assert found.sign * found.bound <= found.sign * optimum + slack
    assert abs(found.best - optimum) <= 1e-4 * abs(optimum) + slack
    assert abs(found.best - found.bound) <= 1e-4 * abs(found.best) + 1e-9
    [objective] = m.component_data_objects(pyo.Objective, active=True)
    assert abs(pyo.value(objective) - found.best) <= 1e-9 * (1 + abs(optimum))
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        assert constraint.slack() >= -1e-6
