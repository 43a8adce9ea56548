"""A quantile loss goes straight from its matrix to rows."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm import l0, quantile_loss
from pyomo_ddnorm.problem import problem


def test_a_quantile_loss_is_never_spelled_out(monkeypatch):
    monkeypatch.delattr(problem, "loss_formula")
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(40, 3)), rng.normal(size=40), rng.integers(0, 3, 40)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.one = pyo.Constraint(expr=l0(m.x) <= 1)
    m.cost = pyo.Objective(expr=quantile_loss(X, m.x, y + 2, 0.3, weights=weights, intercept=2))
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 100}).ddsbc
    costs, bounds = np.r_[0, 0.3 * weights, 0.7 * weights], [(None, None)] + [(0, None)] * 80
    fits = (np.c_[column, np.eye(40), -np.eye(40)] for column in X.T)
    right = min(linprog(costs, A_eq=fit, b_eq=y, bounds=bounds).fun for fit in fits)
    assert found.status == "optimal" and found.bound <= right + 1e-9
    assert (found.best, pyo.value(m.cost)) == pytest.approx((right, right), rel=2e-4)
