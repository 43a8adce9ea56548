"""Functions that are 0 on one side or on an interval, against closed forms."""

import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.solver.models import assert_proved

WISH = [2.0, -1.8, 0.9, -0.5]


def model(unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.miss = pyo.Expression(expr=sum((m.x[i] / unit - WISH[i]) ** 2 for i in m.x))
    return m


@pytest.mark.parametrize("host", ["quadratic", "highs", "scip"])
def test_only_negative_entries_count(host):
    m = model(1.0)
    m.cost = pyo.Objective(expr=m.miss)
    m.few = dd.ScaleConstraint(expr=dd.scale(m.x, lambda t: float(t < 0)) <= 1)
    assert_proved(m, pyo.SolverFactory("ddsbc").solve(m, host=host), 0.5**2)


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_a_charge_beyond_a_band(unit):
    """Each entry gives up 0.5 of its wish, or stops at the band's edge."""
    m = model(unit)
    m.cost = pyo.Objective(expr=m.miss + dd.scale(m.x, lambda t: max(abs(t / unit) - 0.7, 0)))
    assert_proved(m, pyo.SolverFactory("ddsbc").solve(m), (0.25 + 0.8) + (0.25 + 0.6) + 0.2**2)


@pytest.mark.parametrize("charge", [lambda t: float(t > 0), lambda t: max(t, 0)])
@pytest.mark.parametrize("band", [1e-3, 0.7])
def test_a_budget_of_zero_leaves_the_band_open(band, charge):
    m = model(1.0)
    m.cost = pyo.Objective(expr=m.miss)
    m.none = dd.ScaleConstraint(expr=dd.scale(m.x, lambda t: charge(abs(t) - band)) <= 0)
    least = sum(max(abs(wish) - band, 0) ** 2 for wish in WISH)
    assert_proved(m, pyo.SolverFactory("ddsbc").solve(m), least)
