"""Mechanisms are counted, and a model has the same optimum without one."""

import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import l0
from pyomo_ddnorm.mechanisms import measuring


def solved_with_a_copy():
    """x = 3 pays 1 for the count, and x = 0 would pay 9."""
    m = pyo.ConcreteModel()
    m.x, m.copy = pyo.Var(bounds=(-5, 5)), pyo.Var()
    m.same = pyo.Constraint(expr=m.copy == 2 * m.x)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + l0([m.copy]))
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert found.status == "optimal"
    assert (found.bound, found.best, pyo.value(m.cost)) == pytest.approx((1, 1, 1), rel=2e-4)


def test_calls_successes_and_work_are_counted():
    with measuring() as tallies:
        solved_with_a_copy()
    aliases, cones = tallies["reduction/aliases"], tallies["reduction/cones"]
    assert aliases.calls > aliases.successes == 1 and aliases.seconds > 0
    assert cones.calls > cones.successes == 0


def test_a_switch_holds_only_inside_its_measurement():
    with measuring(off=["reduction/aliases"]) as without:
        solved_with_a_copy()
    with measuring() as after:
        solved_with_a_copy()
    assert "reduction/aliases" not in without
    assert after["reduction/aliases"].successes == 1
