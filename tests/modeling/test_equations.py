"""Terms in equations, against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.inspection import constraint_diagram
from tests.solver.models import X, Y, assert_proved, least, subset

WISH = np.array([2.0, -1.8, 0.9, -0.5])


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, **options)


def wishes(**kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-3, 3))
    m.z = pyo.Var(**kind)
    m.miss = pyo.Expression(expr=sum((m.x[i] - WISH[i]) ** 2 for i in m.x))
    return m


def purchases(**kind):
    """Buy 7 units. Each seller has 4, and asks a fee and a price. The least cost is 19."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4))
    m.z = pyo.Var(**kind)
    m.need = pyo.Constraint(expr=sum(m.x.values()) == 7)
    m.bill = pyo.Expression(expr=dd.l0(m.x, weights=[5, 1, 9]) + m.x[0] + 3 * m.x[1] + m.x[2])
    return m


@pytest.mark.parametrize("kind", [pyo.Constraint, dd.ScaleConstraint])
@pytest.mark.parametrize(
    "relation",
    [
        lambda m: m.z == m.bill,
        lambda m: m.bill == m.z,
        lambda m: (3, 3 + 0.1 * m.z - 0.1 * m.bill, 3),
    ],
)
def test_a_defined_cost(kind, relation):
    m = purchases(domain=pyo.NonNegativeReals)
    m.define = kind(expr=relation(m))
    m.gain = pyo.Objective(expr=100 - m.z, sense=pyo.maximize)
    assert_proved(m, solve(m), 81)


@pytest.mark.parametrize(
    "options", [{}, {"presolve": False}, {"host": "scip"}, {"subsolver": "highs"}]
)
def test_a_chain_of_definitions_that_nothing_pushes_down(options):
    m = purchases(bounds=(0, 500))
    m.taxed, m.left = pyo.Var(), pyo.Var(bounds=(0, None))
    m.rest = pyo.Constraint(expr=m.left + m.taxed == 1000)
    m.tax = pyo.Constraint(expr=m.taxed == 1.2 * m.z)
    m.define = pyo.Constraint(expr=m.z == m.bill)
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 3 * m.x[2])
    assert_proved(m, solve(m, **options), 10)
    assert m.left.value == pytest.approx(1000 - 1.2 * 19)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize(("most", "count"), [(2, 2), (9, 4)])
def test_a_count_with_a_bound(domain, most, count):
    m = wishes(domain=domain, bounds=(0, most))
    m.define = pyo.Constraint(expr=m.z == dd.l0(m.x))
    m.cost = pyo.Objective(expr=m.miss + 1)
    assert_proved(m, solve(m), 1 + np.sum(WISH[count:] ** 2))
    assert m.z.value == count


@pytest.mark.parametrize("p", [0.5, 2, math.inf])
def test_a_norm_that_is_only_reported(p):
    m = wishes(bounds=(0, 50))
    m.define = pyo.Constraint(expr=m.z == dd.norm([m.x[0] - m.x[1], m.x[2]], p))
    m.cost = pyo.Objective(expr=m.miss + 1)
    assert_proved(m, solve(m), 1)


def test_a_stock_of_cash_over_time():
    wanted, fee = np.array([3.0, 0.4, 2.5, 1.1, 0.2, 4.0]), 0.7
    m = pyo.ConcreteModel()
    m.buy = pyo.Var(range(6), bounds=(0, None))
    m.cash = pyo.Var(range(6), bounds=(0, None))

    @m.Constraint(range(6))
    def balance(m, t):
        return m.cash[t] == (m.cash[t - 1] if t else 30) - m.buy[t] - fee * dd.l0(m.buy[t])

    m.cost = pyo.Objective(expr=sum((m.buy[t] - wanted[t]) ** 2 for t in m.buy) - m.cash[5])
    each = np.minimum(wanted**2, np.where(wanted > 0.5, wanted - 0.25 + fee, np.inf))
    assert_proved(m, solve(m), each.sum() - 30)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeReals])
def test_differences_of_terms(domain):
    """Each year pays for the rise of a concave curve, so a corner is best."""
    price, power, need, worth = [3.0, 5.0], [0.9, 0.5], [2, 3, 4], [1, 0.8, 0.5]
    m = pyo.ConcreteModel()
    m.built = pyo.Var(range(2), range(3), bounds=(0, None))
    m.spent = pyo.Var(range(2), range(3), domain=domain)
    m.enough = pyo.Constraint(range(3), rule=lambda m, t: sum(m.built[:, t]) == need[t])

    def curve(k, t):
        return price[k] * dd.lp(1 + sum(m.built[k, s] for s in range(t + 1)), power[k])

    @m.Constraint(range(2), range(3))
    def define(m, k, t):
        return m.spent[k, t] == curve(k, t) - (curve(k, t - 1) if t else price[k])

    def paid(picks, k):
        totals = np.cumsum([1, *(need * (np.array(picks) == k))])
        return price[k] * np.diff(totals ** power[k]) @ worth

    m.cost = pyo.Objective(expr=sum(worth[t] * m.spent[k, t] for k, t in m.spent))
    best = min(paid(picks, 0) + paid(picks, 1) for picks in itertools.product((0, 1), repeat=3))
    assert_proved(m, solve(m), best)
    relaxed = pyo.TransformationFactory("ddnorm.cuts").create_using(m)
    pyo.SolverFactory("highs").solve(relaxed)
    assert pyo.value(relaxed.cost) <= best + 1e-6


def test_an_equation_that_binds_by_itself():
    m = subset()
    m.few.set_value(dd.l0(m.x) == m.k)
    assert_proved(m, solve(m), least(3))


def test_an_equation_that_the_best_point_misses():
    """With five nonzeros the least is 1, but no point attains it."""
    m = wishes()
    m.many = pyo.Constraint(expr=dd.l0([*m.x.values(), m.z]) == 5)
    m.cost = pyo.Objective(expr=m.miss + dd.l0(m.z) + 1)
    heard = []
    found = solve(m, incumbent_callback=lambda values, *_: heard.append(values)).ddsbc
    assert found.status == "stalled" and found.bound <= 2 <= found.best
    assert "'many' was solved as an inequality" in found.notes[0]
    assert all(all(values.values()) for values in heard)
    assert all(state.best >= found.best for state in found.history)
    assert found.point is None or pyo.value(m.many.body) == 5


@pytest.mark.parametrize("most", [40, None])
def test_a_defined_variable_that_is_maximised(most):
    """No plan costs more than 30, with all three fees and 4 units at the price 3."""
    m = purchases(bounds=(None, most))
    m.define = pyo.Constraint(expr=m.z == m.bill)
    m.gain = pyo.Objective(expr=m.z, sense=pyo.maximize)
    found = solve(m).ddsbc
    assert found.status == "stalled" and found.best <= 30 <= found.bound
    assert found.best == m.z.value == pytest.approx(pyo.value(m.bill))
    assert "'define'" in found.notes[-1] and found.bound <= (most or 30.001)
    with pytest.raises(ValueError, match="cannot write 'define' exactly"):
        pyo.TransformationFactory("ddnorm.mip").apply_to(m)


@pytest.mark.parametrize(
    "kind", [{"bounds": (19.5, None)}, {"domain": pyo.Integers, "bounds": (0, None)}]
)
def test_a_domain_that_holds_the_variable_up(kind):
    m = purchases(**kind)
    m.define = pyo.Constraint(expr=m.z == m.bill + 0.25)
    m.cost = pyo.Objective(expr=m.z)
    assert_proved(m, solve(m), 20 if m.z.is_integer() else 19.5)
    with pytest.raises(ValueError, match="cannot write 'define' exactly"):
        pyo.TransformationFactory("ddnorm.mip").apply_to(m)


def test_an_unbounded_relaxation_proves_nothing():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var()
    m.define = pyo.Constraint(expr=m.z == dd.l0(m.x))
    m.gain = pyo.Objective(expr=m.z, sense=pyo.maximize)
    found = solve(m).ddsbc
    assert found.status == "stalled" and found.bound == math.inf
    assert "proves nothing" in found.notes[-1]
    assert found.best == m.z.value == (m.x.value != 0)


def test_unbounded_and_infeasible_models():
    m = purchases()
    m.free = pyo.Var()
    m.define = pyo.Constraint(expr=m.z == m.bill)
    m.cost = pyo.Objective(expr=m.z - m.free)
    assert solve(m).ddsbc.status == "unbounded"
    m.z.setub(18)
    assert solve(m).ddsbc.status == "infeasible"


def test_the_textbook_form_of_a_definition():
    m = purchases(domain=pyo.NonNegativeReals)
    m.total = pyo.Var(domain=pyo.NonNegativeReals)
    m.define = pyo.Constraint(expr=m.z == m.bill)
    m.add_up = pyo.Constraint(expr=m.total == 2 * m.z + 1)
    m.cost = pyo.Objective(expr=m.total)
    exact = pyo.TransformationFactory("ddnorm.mip").create_using(m)
    pyo.SolverFactory("highs").solve(exact)
    assert exact.total.value == pytest.approx(39)
    with pytest.raises(ValueError, match="'define' is an equation"):
        constraint_diagram(m.define)


@pytest.mark.parametrize("door", [dd.Ddsbc, dd.AppsiDdsbc])
def test_solving_again_after_a_change(door):
    m = subset()
    m.z = pyo.Var()
    m.few.set_value(m.z <= m.k)
    m.define = pyo.Constraint(expr=m.z == dd.l0(m.x))
    solver = door()
    for k in 2, 9, 1:
        m.k = k
        assert_proved(m, solver.solve(m), least(min(k, 7)))
        assert m.z.value == min(k, 7)


def test_the_price_of_a_definition():
    m = purchases()
    m.define = pyo.Constraint(expr=m.z - m.bill == 0)
    m.cost = pyo.Objective(expr=2 * m.z)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert_proved(m, solve(m), 38)
    assert [m.dual[m.define], m.dual[m.need]] == pytest.approx([2, 6])


def test_a_defined_fit_reaches_the_host_for_fits():
    m = subset()
    m.z = pyo.Var(bounds=(0, None))
    m.define = pyo.Constraint(expr=m.z == dd.squared_loss(X, m.x, Y) + 2 * dd.l0(m.x))
    m.cost.expr = m.z
    results = solve(m)
    assert_proved(m, results, min(least(k) + 2 * k for k in (1, 2, 3)))
    assert results.ddsbc.host == "quadratic"
