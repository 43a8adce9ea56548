"""A returned point, partly or wholly fixed, solves to the same value."""

import os

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import capped_l1, l0, lp, norm

SEED = int(os.environ.get("DDNORM_SEED", 0))


def solve(m, **options):
    options = {"node_limit": 20_000, **options}
    return pyo.SolverFactory("ddsbc").solve(m, options=options, load_solutions=True).ddsbc


def worst_miss(m):
    return max(-min(row.lslack(), row.uslack()) for row in m.rows.values())


def empty(size, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **keywords)
    m.rows = pyo.ConstraintList()
    return m, np.array(list(m.x.values()), object)


def lot_sizes(needs, setup=2.0):
    m, x = empty(len(needs), bounds=(0, sum(needs)))
    m.stock = pyo.Var(range(len(needs)), bounds=(0, None))
    for t, need in enumerate(needs):
        m.rows.add(m.stock[t] == (m.stock[t - 1] if t else 0) + x[t] - need)
    m.cost = pyo.Objective(expr=setup * l0(x) + sum(x) + 0.5 * sum(m.stock.values()))
    return m


def lots(rng):
    return lot_sizes(rng.uniform(1, 4, 6).round(2).tolist())


def transport(rng):
    m, x = empty(9, bounds=(0, None))
    flows, x = rng.uniform(0.1, 3, (3, 3)).round(1), x.reshape(3, 3)
    for k in range(3):
        m.rows.add(x[k].sum() == flows[k].sum())
        m.rows.add(x[:, k].sum() == flows[:, k].sum())
    m.cost = pyo.Objective(expr=rng.uniform(0, 1, 9) @ x.ravel() + lp(x.ravel(), 0.5))
    return m


def portfolio(rng):
    m, x = empty(6, bounds=(0, 0.6))
    m.rows.add(sum(x) == 1)
    m.rows.add(rng.uniform(0.8, 1.3, 6) @ x >= 0.95)
    m.rows.add(l0(x) <= 3)
    m.cost = pyo.Objective(expr=sum(e**2 for e in rng.normal(size=(8, 6)) @ x))
    return m


def ramps(rng):
    m, x = empty(7)
    steps = [x[t] - x[t - 1] for t in range(1, 7)]
    for step in steps:
        m.rows.add(step <= 0.7)
    wanted = 1000.1 + np.cumsum(rng.uniform(-0.5, 2, 7))
    m.cost = pyo.Objective(expr=sum((x - wanted) ** 2) + 0.3 * l0(steps))
    return m


def budget(rng):
    m, x = empty(6)
    m.rows.add(capped_l1(x, 0.7, weights=rng.uniform(0.3, 1, 6).round(1)) <= 1.1)
    m.cost = pyo.Objective(expr=sum((x - rng.uniform(-3, 3, 6)) ** 2))
    return m


def ball(rng):
    m, x = empty(4, bounds=(-2, 2))
    m.rows.add(norm([norm(x[:2], 1), norm(x[2:], 1)], np.inf) <= 1.3)
    m.rows.add(sum(x**2) <= 2)
    m.cost = pyo.Objective(expr=rng.normal(size=4) @ x + 0.1 * l0(x))
    return m


@pytest.mark.parametrize("family", [lots, transport, portfolio, ramps, budget, ball])
@pytest.mark.parametrize("case", range(3))
def test_a_returned_point_can_be_fixed(family, case):
    rng = np.random.default_rng([SEED, case])
    m = family(rng)
    last = solve(m)
    assert last.status == "optimal" and worst_miss(m) <= 1e-12
    variables = list(m.component_data_objects(pyo.Var))
    for share in 0.4, 0.6, 1.0:
        for variable in variables:
            if rng.random() < share:
                variable.fix()
        again = solve(m)
        assert (again.status, again.notes) == ("optimal", [])
        assert again.bound <= last.best + 1e-9 * abs(last.best)
        assert again.best == pytest.approx(last.best, rel=3e-4)
        assert pyo.value(m.cost) == pytest.approx(again.best) and worst_miss(m) <= 1e-9
        last = again


@pytest.mark.parametrize("short", [1e-13, 8e-11, 1e-7])
@pytest.mark.parametrize("presolve", [True, False])
def test_a_lot_that_is_short_by_a_hair_needs_no_second(short, presolve):
    """One lot for all three needs: a set-up, 6 units, and stocks of 4 and 1."""
    m = lot_sizes([2, 3, 1], setup=10)
    m.x[0].fix(6 - short)
    found = solve(m, presolve=presolve)
    assert (found.status, found.best) == ("optimal", pytest.approx(18.5))
    assert (m.x[1].value, m.x[2].value) == (0, 0) and worst_miss(m) <= 1.01 * short + 1e-15


@pytest.mark.parametrize(("miss", "status"), [(3e-7, "optimal"), (1e-5, "infeasible")])
def test_rows_that_only_together_miss_their_fixed_values(miss, status):
    """x + y is at least one fixed value and at most the other, and neither row decides x or y."""
    m, (x, y, low, high) = empty(4, bounds=(0, 5))
    m.rows.add(x + y >= low)
    m.rows.add(x + y <= high)
    m.cost = pyo.Objective(expr=(x - 3) ** 2 + (y - 1) ** 2 + 4 * l0([x, y]))
    low.fix(2 + miss)
    high.fix(2)
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 100}).ddsbc
    assert found.status == status
    if status == "optimal":
        assert found.best == pytest.approx(6, rel=1e-5) and worst_miss(m) <= 1e-6
