"""Models whose optimum holds in decimals, but misses by the last digit in floats."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import l0, lp, norm


def empty(size, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **keywords)
    m.rows = pyo.ConstraintList()
    return m, np.array(list(m.x.values()), object)


def prove(m, cost, right, **options):
    m.cost = pyo.Objective(expr=cost)
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 2000, **options}).ddsbc
    assert found.status == "optimal" and found.bound <= right + 1e-7 * abs(right)
    assert (found.best, pyo.value(m.cost)) == pytest.approx((right, right), rel=2e-4)
    assert all(min(row.lslack(), row.uslack()) >= -1e-9 for row in m.rows.values())


@pytest.mark.parametrize(("use", "start"), [(0.1, 0.7), (0.07, 0.49), (1.1, 7.7)])
@pytest.mark.parametrize("end", [0, 1000.1])
def test_a_tank_that_is_drawn_down_to_its_floor(use, start, end):
    m, level = empty(8, bounds=(end, None))
    m.refill = pyo.Var(range(7), bounds=(0, None))
    m.rows.add(level[0] == end + start)
    for t in range(7):
        m.rows.add(level[t + 1] == level[t] - use + m.refill[t])
    right = use**2 * sum(k * k for k in range(1, 9))
    prove(m, sum((level - end - start - use) ** 2) + 500 * l0(m.refill), right)


def test_shares_that_leave_nothing_over():
    """What is left of x is 0, but -3e-17 x in floats, which must not hold x at 0."""
    m, (x, first, second, left) = empty(4, bounds=(0, None))
    m.rows.add(first == 0.3 * x)
    m.rows.add(second == first - 0.1 * x)
    m.rows.add(left == second - 0.2 * x)
    prove(m, (first - 3) ** 2 + (second - 2) ** 2 + left**2 + l0([x]), 1)


def test_a_budget_that_fixed_fees_use_up():
    m, (x, y, paid) = empty(3)
    m.rows.add(lp([x], 0.5) + 0.1 <= paid)
    m.rows.add(7 * paid <= 0.7)
    prove(m, (x - 2) ** 2 + (y - 1) ** 2 + 0.5 * l0([y]), 4.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_switch_whose_size_is_whole_but_for_rounding(sign):
    m, (x,) = empty(1, domain=pyo.Integers, bounds=sorted([0, sign * 100]))
    m.on = pyo.Var(domain=pyo.Binary)
    m.rows.add(sign * x <= 0.7 / 0.1 * m.on)
    prove(m, (sign * x - 9) ** 2 + l0([x]) + m.on, 6)


def test_a_ramp_that_only_just_reaches_its_end():
    m, x = empty(3)
    x[0].setub(500.2)
    x[2].setlb(501.6)
    steps = [x[1] - x[0], x[2] - x[1]]
    for step in steps:
        m.rows.add(step <= 0.7)
    prove(m, sum((x - 500.9) ** 2) + l0(steps), 2 * 0.7**2 + 2, host="chain")


@pytest.mark.parametrize("needs", [(33400, 4100, 7600), (18100, 19300, 27100)])
def test_scip_on_a_lot_that_two_rows_pin(needs):
    """The first lot's derived bounds lie a hair apart. The second may cover the third need too."""
    m, x = empty(3, bounds=(0, 80000))
    m.stock = pyo.Var(range(3), bounds=(0, 50000))
    for t, need in enumerate(needs):
        m.rows.add(m.stock[t] == (m.stock[t - 1] if t else 0) + x[t] - need)
    m.rows.add(x[0] <= needs[0])
    a, b, c = needs
    later = min(0.003 * (b**0.7 + c**0.7), 0.003 * (b + c) ** 0.7 + 3e-5 * c)
    right = 1e-4 * sum(needs) + 0.003 * a**0.7 + later
    prove(m, 1e-4 * sum(x) + 3e-5 * lp(m.stock, 1) + 0.003 * lp(x, 0.7), right, host="scip")


@pytest.mark.parametrize("options", [{}, {"presolve": False, "node_limit": 60}])
def test_two_lines_over_seconds_since_1970(options):
    """A change of slope moves the intercept by 1.7e9 times as much, within one group."""
    days = np.arange(6)
    y = np.array([0, 1, 2, 9, 6, 3.0])
    m, line = empty(12)
    a, b = line[:6], line[6:]
    changes = [norm([a[t] - a[t - 1], b[t] - b[t - 1]], 2) for t in range(1, 6)]
    cost = sum((a + (1.7e9 + 86400 * days) * b - y) ** 2) + l0(changes)
    if not options:
        return prove(m, cost, 1)
    m.cost = pyo.Objective(expr=cost)
    found = pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc
    assert max(state.bound for state in found.history) <= 1 + 1e-9
    assert not any("withdrawn" in note for note in found.notes)


@pytest.mark.parametrize("offset", [3e5, 1.7e9])
def test_products_of_times_far_from_the_origin(offset):
    """A convex pair that is least at (2, -1), and a concave square that is least at its bound."""
    m, x = empty(3, bounds=(offset - 3, offset + 3))
    u = x - offset
    pair = (u[0] - 2) ** 2 + (u[0] - 2) * (u[1] + 1) + (u[1] + 1) ** 2
    prove(m, pair - (u[2] - 1) ** 2 + 0.25 * l0(u), -16 + 0.75)
