"""Conflicts, checked by HiGHS through scipy, or against ones that are known."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_ddnorm as dd
from pyomo_ddnorm.solver import infeasibility


def plants():
    """Ten units take three plants of size 4."""
    m = pyo.ConcreteModel()
    m.most = pyo.Param(initialize=2, mutable=True)
    m.x = pyo.Var(range(3), bounds=(0, 4), initialize=1.5)
    m.y = pyo.Var(bounds=(0, 1))
    m.idle = pyo.Constraint(expr=m.x[0] + m.y <= 9)
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= 10)
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= m.most)
    m.cost = pyo.Objective(expr=m.y)
    return m


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


def test_a_count_that_is_too_low():
    m = plants()
    before = printed(m)
    why = dd.explain_infeasibility(m)
    assert printed(m) == before
    assert why.infeasible and not why.doubts
    assert why.constraints == [m.demand, m.few]
    assert why.bounds == [(x, "upper") for x in m.x.values()]
    assert why.limits == {m.few: 3}
    assert "the bound x[1] <= 4" in str(why) and "'few' is 3 instead of 2" in str(why)
    assert (
        "explain_infeasibility"
        in dd.Ddsbc()
        .solve(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
        .solver_log
    )
    m.most = 3
    why = dd.explain_infeasibility(m)
    assert why.infeasible is False and not why.constraints and "is feasible" in str(why)


@pytest.mark.parametrize(
    ("relation", "limit"),
    [
        (lambda m: -2 * dd.l0(m.x) >= -4, -6),
        (lambda m: dd.l0(m.x) == 1, 3),
        (lambda m: dd.norm(m.x, math.inf) <= 3, 10 / 3),
        (lambda m: dd.norm(m.x, 2) <= 3, 10 / math.sqrt(3)),
        (lambda m: dd.piecewise(m.x, [0, 2, 3], [0, 0, 5]) <= 1, 20),
    ],
)
def test_limits_are_in_the_terms_of_their_constraint(relation, limit):
    m = plants()
    m.few.set_value(relation(m))
    assert dd.explain_infeasibility(m).limits == {m.few: pytest.approx(limit, rel=2e-4)}


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_conflict_is_least(seed, whole):
    rng = np.random.default_rng(seed)
    rows = rng.integers(1, 5, (40, 8)) * rng.choice([-1, 0, 0, 1], (40, 8))
    rows[:, 0] += ~rows.any(axis=1)
    limits = rng.integers(-3, 6, 40) + 0.5
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 3), domain=pyo.Integers if whole else pyo.Reals)
    m.row = pyo.Constraint(range(40), rule=lambda m, i: sum(rows[i] * [*m.x.values()]) <= limits[i])

    def holds(members):
        kept = [item.index() for item in members if not isinstance(item, tuple)]
        ends = {"lower": np.full(8, -np.inf), "upper": np.full(8, np.inf)}
        for x, side in (item for item in members if isinstance(item, tuple)):
            ends[side][x.index()] = 3 * (side == "upper")
        inside = LinearConstraint(rows[kept], ub=limits[kept])
        box = Bounds(ends["lower"], ends["upper"])
        return milp(np.zeros(8), constraints=inside, bounds=box, integrality=whole).success

    why = dd.explain_infeasibility(m)
    members = why.constraints + why.bounds
    assert not why.doubts and not holds(members)
    assert all(holds(members[:k] + members[k + 1 :]) for k in range(len(members)))


def test_a_conflict_among_hundreds_of_rows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(401), domain=pyo.NonNegativeReals)
    m.step = pyo.Constraint(range(400), rule=lambda m, t: m.x[t + 1] <= m.x[t] + 1)
    m.x[250].fix(2)
    m.x[253].setlb(6)
    why = dd.explain_infeasibility(m)
    assert why.constraints == [m.step[250], m.step[251], m.step[252]]
    assert why.bounds == [(m.x[253], "lower")] and "x[250] fixed at 2" in str(why)


def test_nonlinear_rows_and_ordered_sets():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-5, 5))
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 4)
    m.far = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2.5)
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    why = dd.explain_infeasibility(m)
    assert why.constraints == [m.disc, m.far, m.one] and not why.bounds and not why.doubts


def test_a_variable_with_no_value_in_the_objective():
    m = plants()
    m.most = 3
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0.2, 0.8))
    m.cost.expr = m.n
    why = dd.explain_infeasibility(m)
    assert not why.constraints and why.bounds == [(m.n, "lower"), (m.n, "upper")]
    assert "whole values are allowed for n" in str(why)


def test_what_is_not_decided_is_said(monkeypatch):
    m = plants()
    why = dd.explain_infeasibility(m, time_limit=0)
    assert why.infeasible is None and "time_limit" in str(why)
    with pytest.raises(ValueError, match="time_limit"):
        dd.explain_infeasibility(m, time_limit=-1)

    monkeypatch.setattr(infeasibility._Filter, "_conflicts", lambda *_: None)
    why = dd.explain_infeasibility(m)
    assert len(why.constraints) == 3 and "undecided, so the set may not be least" in str(why)

    def use_up_the_time(self, *_):
        self._clock.limit = 0

    monkeypatch.setattr(infeasibility._Filter, "_conflicts", use_up_the_time)
    why = dd.explain_infeasibility(m)
    assert len(why.constraints) == 3 and not why.limits and "Time ran out" in str(why)
