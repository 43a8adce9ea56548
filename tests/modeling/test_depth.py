"""Expressions that are very deep, or that reach one named expression by very many paths."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.modeling.errors import brief
from pyomo_ddnorm.modeling.points import start_point
from pyomo_ddnorm.modeling.reader import read_model
from tests.solver.models import assert_proved

DEPTH = 1500


def model(size):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(size), bounds=(0, 1), initialize=lambda _, t: (t % 7) / 7)
    m.rate = pyo.Var()
    m.rate.fix(0.99)
    return m


def value_as_read(m):
    reading = read_model(m)
    return reading.problem.objective(start_point(reading, lambda variable: variable.value))


@pytest.mark.parametrize(
    "step",
    [
        lambda m, stock: m.rate * stock,
        lambda m, stock: stock * (2 * m.rate - 0.99),
        lambda m, stock: stock / (1 / m.rate),
        lambda m, stock: stock * pyo.exp(pyo.log(m.rate)),
        lambda m, stock: 0.99 * stock ** (m.rate / m.rate),
    ],
)
def test_a_recursion_through_a_fixed_variable(step):
    m, stock = model(DEPTH), 0
    for u in m.u.values():
        stock = step(m, stock) + u
    m.cost = pyo.Objective(expr=stock)
    assert sorted(read_model(m).problem.linear) == pytest.approx(sorted(0.99 ** np.arange(DEPTH)))


def test_a_deep_argument_is_made_zero():
    m, stock = model(DEPTH), 0
    for u in m.u.values():
        stock = 0.99 * stock + u
    m.cost = pyo.Objective(expr=dd.l0(stock - 1.25) + 0.1 * sum(m.u.values()))
    results = pyo.SolverFactory("ddsbc").solve(m)
    assert_proved(m, results, 0.1 * (1 + 0.25 / 0.99))
    assert all(len(name) <= 70 for name in results.ddsbc.variable_names)


def second_order(m, inflow):
    """The last state of a recursion, and its value. Some 1e12 paths lead to the first."""
    m.state, levels = pyo.Expression(m.u.index_set()), [0.0, 0.0]
    for t, u in m.u.items():
        earlier = [m.state[s] if s >= 0 else 0 for s in (t - 1, t - 2)]
        m.state[t] = 0.5 * earlier[0] + 0.3 * earlier[1] + inflow(u)
        levels.append(0.5 * levels[-1] + 0.3 * levels[-2] + pyo.value(inflow(u)))
    return m.state[len(m.u) - 1], levels[-1]


@pytest.mark.parametrize(
    "inflow",
    [lambda u: u, lambda u: (u - 0.3) ** 2 - u * u, pyo.exp, lambda u: dd.scad(3 * u, 1, 3)],
)
def test_shared_expressions(inflow):
    m = model(60)
    last, level = second_order(m, inflow)
    m.cost = pyo.Objective(expr=last)
    assert value_as_read(m) == pytest.approx(level)


def test_a_shared_expression_as_an_argument():
    m = model(60)
    last, level = second_order(m, lambda u: u)
    m.cost = pyo.Objective(expr=dd.lp(last - 5, 1))
    assert value_as_read(m) == pytest.approx(5 - level)
    assert len(brief(last.expr)) <= 70
    pyo.TransformationFactory("ddnorm.mip").apply_to(m)
    assert pyo.SolverFactory("ddsbc").solve(m).ddsbc.best == pytest.approx(0, abs=1e-3)


def test_an_infinite_param_beside_a_variable():
    m = model(2)
    m.cap = pyo.Param(initialize=math.inf, mutable=True)
    m.above = pyo.Constraint(expr=m.u[0] <= m.rate * (m.cap + m.u[1]))
    m.below = pyo.Constraint(expr=m.u[1] - m.cap <= m.u[0])
    m.few = dd.ScaleConstraint(expr=dd.l0(m.u) <= m.cap + m.u[1])
    m.cost = pyo.Objective(expr=m.u[1] - m.u[0])
    assert not len(read_model(m).problem.row_upper)
    m.never = pyo.Constraint(expr=m.u[0] == m.cap + m.u[1])
    with pytest.raises(ValueError, match="'never': it holds the constant -?inf"):
        read_model(m)
    m.never.set_value((m.u[0] - m.cap) ** 2 >= m.u[1])
    with pytest.raises(ValueError, match="'never': it holds the constant -inf"):
        read_model(m)


@pytest.mark.parametrize(("shared", "depth"), [(False, 600), (True, 60)])
def test_a_deep_nonlinear_recursion(shared, depth):
    """Each step draws the state to 0.5, the root of s = sin(s) / 2 + c, whatever the start."""
    m = model(1)
    m.state, state = pyo.Expression(range(depth)), m.u[0]
    for t in range(depth):
        pull = pyo.sin(state) / 4 + pyo.sin(state) / 4 if shared else pyo.sin(state) / 2
        m.state[t] = pull + (0.5 - math.sin(0.5) / 2)
        state = m.state[t] if shared else m.state[t].expr
    m.cost = pyo.Objective(expr=state + (m.u[0] - 0.25) ** 2)
    assert value_as_read(m) == pytest.approx(0.5 + 0.25**2)
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert found.status == "optimal" and found.bound <= 0.5 + 1e-9
    assert found.best == pytest.approx(0.5, 1e-4)
