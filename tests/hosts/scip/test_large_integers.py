"""Integers in the millions, such as whole shares or cents, in nonlinear models."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import l0


def solved(m, **options):
    options |= {"host": "scip", "time_limit": 20}
    found = pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc
    assert all(v.value in v.domain for v in m.x.values())
    assert all(min(row.lslack(), row.uslack()) >= -1e-6 for row in m.rows.values())
    assert pyo.value(m.cost) == pytest.approx(found.best, rel=1e-9)
    return found


def model(size, upper=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), domain=pyo.Integers, bounds=(0, upper))
    m.rows = pyo.ConstraintList()
    return m, np.array(list(m.x.values()))


@pytest.mark.parametrize("budget", [1e6, 1e8])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rel_gap", [1e-4, 1e-6])
def test_the_least_risk_in_whole_units(seed, budget, rel_gap):
    """Rounding costs under 1e-9 of the risk, so the closed form on each support is the optimum."""
    returns = np.random.default_rng(seed).normal(0, 0.14, (12, 4))
    covariance = returns.T @ returns / 12
    supports = [list(s) for k in (1, 2, 3) for s in itertools.combinations(range(4), k)]
    weights = [np.linalg.solve(covariance[np.ix_(s, s)], np.ones(len(s))) for s in supports]
    right = min(w.sum() ** -0.5 for w in weights if (w >= 0).all())
    m, x = model(4)
    m.rows.add(sum(x) == budget)
    m.rows.add(l0(x) <= 3)
    m.cost = pyo.Objective(expr=pyo.sqrt(x @ covariance @ x) / budget)
    found = solved(m, rel_gap=rel_gap)
    assert found.status == "optimal" and found.bound <= right * (1 + 1e-7)
    assert found.best == pytest.approx(right, rel=rel_gap)


def test_an_integer_with_few_steps_left_stays_whole():
    m, x = model(1, 1e6)
    m.rows.add(x[0] >= 1e5)
    m.cost = pyo.Objective(expr=pyo.sqrt(1 + (x[0] - 123456.25) ** 2) + l0(x))
    found, right = solved(m), 1 + (1 + 0.25**2) ** 0.5
    assert found.status == "optimal" and found.bound <= right + 1e-9
    assert found.best == pytest.approx(right)


def test_a_point_is_found_where_rounding_gives_none():
    m, x = model(2, 1e6)
    m.rows.add(101 * x[0] - 103 * x[1] == 1)
    m.rows.add(x[0] >= 5e5)
    m.cost = pyo.Objective(expr=pyo.sqrt(x[0] * x[1]) / 1e6 + l0(x))
    first = next(a for a in itertools.count(500_000) if 101 * a % 103 == 1)
    found, right = solved(m), 2 + (first * (101 * first - 1) / 103) ** 0.5 / 1e6
    assert found.status == "optimal" and found.bound <= right + 1e-9
    assert found.best == pytest.approx(right, rel=1e-4)


def test_a_ray_of_the_relaxation_alone_proves_nothing():
    """Parity forces w = 1, which holds y at 0."""
    m, x = model(2, 1e6)
    m.w, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    m.rows.add(2 * x[0] - 4 * x[1] + m.w == 100_001)
    m.rows.add(x[1] >= 3e4)
    m.rows.add(l0([m.y, m.w]) <= 1)
    m.cost = pyo.Objective(expr=-m.y)
    found = solved(m)
    assert found.status in ("optimal", "stalled") and found.bound <= 0 == found.best
