"""`ddnorm.mip` gives other solvers a model with the same optimum."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_ddnorm as dd

MIP = pyo.TransformationFactory("ddnorm.mip")
TARGET = np.array([2.3, -0.6])
GRID = np.linspace(-3, 3, 601)


def scip():
    return SolverFactory("scip_direct") or pytest.skip("this Pyomo has no interface to PySCIPOpt")


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


@pytest.mark.parametrize(
    "term",
    [
        dd.l0,
        lambda x: dd.l0(2 * x - 1),
        lambda x: dd.lp(x, 0.5),
        lambda x: dd.lp(x, 1),
        lambda x: dd.lp(x, 3),
        lambda x: dd.scad(x, 0.7, 3),
        lambda x: dd.mcp(-2 * x, 1, 3),
        lambda x: dd.capped_l1(x, 1),
        lambda x: dd.log_sum(x, 0.5),
    ],
)
def test_penalties_against_a_grid(term):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-3, 3))
    m.cost = pyo.Objective(
        expr=dd.squared_loss(np.eye(2), m.x, TARGET) + 0.8 * (term(m.x[0]) + term(m.x[1]))
    )
    penalty = 0.8 * np.array([pyo.value(term(round(t, 2))) for t in GRID.tolist()])
    optimum = sum(np.min((GRID - target) ** 2 + penalty) for target in TARGET)
    results = scip().solve(MIP.create_using(m))
    assert results.incumbent_objective == pytest.approx(optimum, abs=2e-4)


@pytest.mark.parametrize(("p", "optimum"), [(0, 15), (1, 3), (2, 14**0.5), (math.inf, 6)])
def test_norm_balls(p, optimum):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], bounds=(-5, 5))
    m.gain = pyo.Objective(expr=sum(i * m.x[i] for i in m.x), sense=pyo.maximize)
    m.ball = dd.ScaleConstraint(expr=dd.norm(m.x, p) <= 1)
    MIP.apply_to(m)
    results = (scip() if p == 2 else SolverFactory("highs")).solve(m)
    assert results.incumbent_objective == pytest.approx(optimum, 1e-4)


def test_bounds_may_follow_from_rows_but_are_never_invented():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], bounds=(0, None))
    m.gain = pyo.Objective(expr=sum(i * m.x[i] for i in m.x) - dd.lp(m.x, 1), sense=pyo.maximize)
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 1)
    before = printed(m)
    with pytest.raises(ValueError, match=r"'few': 'x\[1\]' has no finite upper bound"):
        MIP.apply_to(m)
    assert printed(m) == before
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 7)
    MIP.apply_to(m)
    assert SolverFactory("highs").solve(m).incumbent_objective == pytest.approx(14)


def test_a_constraint_with_only_fixed_entries_is_kept():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.x.fix(1)
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 1)
    MIP.apply_to(m)
    assert pyo.SolverFactory("ddsbc").solve(m).solver.termination_condition == "infeasible"


def test_a_python_function_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=dd.scale(m.x, abs))
    with pytest.raises(ValueError, match="'cost': scale.* no algebraic form"):
        MIP.apply_to(m)
