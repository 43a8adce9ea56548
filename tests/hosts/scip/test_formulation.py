"""What SCIP is given, where its plain way would be slow or inexact."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import huber_loss, l0, lp
from pyomo_ddnorm.hosts.scip import monitor
from pyomo_ddnorm.mechanisms import measuring

driver = pytest.importorskip("pyomo_ddnorm.hosts.scip.driver")


def solve(model, **options):
    return pyo.SolverFactory("ddsbc").solve(model, options=options).ddsbc


def test_a_target_that_is_met_exactly_has_a_bound_of_zero():
    """The square's parts are near 1e4 when it is multiplied out."""
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(range(2), bounds=(-1, 1)), pyo.Var(bounds=(50, 150))
    m.law = pyo.Constraint(expr=m.y == 100 * pyo.exp(0.2 * m.u[0]) + m.u[0] * m.u[1])
    m.few = pyo.Constraint(expr=lp(m.u, 0.5) <= 1)
    m.cost = pyo.Objective(expr=(m.y - 110) ** 2)
    found = solve(m, node_limit=20)
    assert found.status == "optimal" and -1e-9 <= found.bound <= found.best <= 1e-9
    u, v = (m.u[j].value for j in range(2))
    assert 100 * np.exp(0.2 * u) + u * v == pytest.approx(110, abs=1e-3)
    assert abs(u) ** 0.5 + abs(v) ** 0.5 <= 1 + 1e-6


def test_a_product_of_long_sums():
    """Each sum must reach 2, which takes two variables of each."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(110), bounds=(0, 1)), pyo.Var(range(110), bounds=(0, 1))
    sums = pyo.quicksum(m.x.values()), pyo.quicksum(m.y.values())
    m.need = pyo.Constraint(expr=sums[0] * sums[1] >= 4)
    m.cost = pyo.Objective(expr=l0(m.x) + l0(m.y))
    found = solve(m)
    assert found.status == "optimal" and 4 - 1e-3 < found.bound <= found.best == 4
    assert pyo.value(m.need.body) >= 4 - 1e-6 and pyo.value(m.cost) == 4


def test_searches_near_the_best_point_run_inside_the_tree(monkeypatch):
    """Plants with a rent and a root of their output. All but one run full or not at all."""
    rng = np.random.default_rng(0)
    sizes, rents, need = rng.uniform(1, 3, 9), rng.uniform(0.5, 1, 9), 8.3
    m = pyo.ConcreteModel()
    m.x, m.open = pyo.Var(range(9), bounds=(0, 3)), pyo.Var(range(9), domain=pyo.Binary)
    m.room = pyo.Constraint(range(9), rule=lambda m, j: m.x[j] <= sizes[j] * m.open[j])
    m.need = pyo.Constraint(expr=sum(m.x.values()) >= need)
    m.cost = pyo.Objective(expr=sum(rents[j] * m.open[j] for j in m.x) + lp(m.x, 0.5))
    full = np.array(list(itertools.product([0, 1], repeat=9)))
    rest = np.maximum(need - full @ sizes, 0)[:, None]
    last = np.where((rest <= sizes) & (full == 0), rents * (rest > 0) + rest**0.5, np.inf)
    best = (full @ (rents + sizes**0.5) + last.min(axis=1)).min()
    monkeypatch.setattr(driver, "_MANY_INTEGERS", 0)
    monkeypatch.setattr(monitor, "_EVENT_WORK", 0.2)
    with measuring() as tallies:
        found = solve(m, host="scip", presolve=False, diagram="off")
    assert tallies["points/integers"].calls
    assert found.status == "optimal" and best * (1 - 2e-4) < found.bound <= best + 1e-6
    assert (
        pyo.value(m.cost) == pytest.approx(best, rel=1e-4) and pyo.value(m.need.body) > need - 1e-6
    )


def test_a_huber_fit_of_free_variables_under_a_nonlinear_row():
    """The row needs the first two coefficients, and binds. So one of them is enough to search."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 3)), rng.standard_t(2, size=12)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.both = pyo.Constraint(expr=m.x[0] * m.x[1] >= 4)
    m.cost = pyo.Objective(expr=huber_loss(X, m.x, y, 0.7) + 50 * l0(m.x))
    first = np.r_[np.geomspace(0.1, 40, 20001), -np.geomspace(0.1, 40, 20001)]
    misses = np.abs(X[:, :2] @ [first, 4 / first] - y[:, None])
    best = 100 + np.where(misses < 0.7, misses**2, 1.4 * misses - 0.49).sum(axis=0).min()
    found = solve(m, time_limit=20)
    assert found.status == "optimal" and best * (1 - 2e-4) < found.bound <= best
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-4) and pyo.value(m.both.body) > 4 - 1e-5
