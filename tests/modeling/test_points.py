"""A host's point, which meets rows only within a tolerance, gets exact zeros in its arguments."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.modeling.points import settled, start_point
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.search.refutation import RefutedBoundWarning
from pyomo_ddnorm.search.result import Result, Status
from pyomo_ddnorm.solver import engine


def settle(m, exact, noise=1e-9):
    """Loads what becomes of a point near `exact` whose auxiliary variables are as at `exact`."""
    reading = read_model(m)
    rng = np.random.default_rng(0)
    point = start_point(reading, lambda x: exact[x.index()])
    point[np.abs(point) < 1e-11] = 0
    for j, x in reading.columns.variables():
        if point[j] not in (0, x.lb, x.ub):
            point[j] += noise * rng.normal()
    final = settled(reading, point)
    for j, x in reading.columns.variables():
        x.value = final[j]
        assert x.value == pytest.approx(exact[x.index()], abs=1e-7)
    assert reading.problem.objective(final) == pytest.approx(pyo.value(m.cost))


def model(size, arguments, **bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **bounds)
    m.arguments = list(arguments(m.x))
    m.cost = pyo.Objective(expr=dd.l0(m.arguments))
    return m


def exact_nonzeros(m):
    return sum(pyo.value(argument) != 0 for argument in m.arguments)


def test_trades():
    held = np.random.default_rng(1).random(30)
    m = model(30, lambda x: (x[i] - held[i] for i in x))
    settle(m, held + (np.arange(30) < 3))
    assert exact_nonzeros(m) == 3


@pytest.mark.parametrize("size", [60, 3000])
def test_a_chain_with_a_level_on_a_bound(size):
    m = model(size, lambda x: (x[i] - x[i + 1] for i in range(size - 1)))
    m.x[size // 2].setub(0.7)
    settle(m, np.repeat([0.1, 0.7, -1 / 3], size // 3))
    assert exact_nonzeros(m) == 2


def test_a_grid_has_cycles():
    edges = [(i, j) for i in range(25) for j in (i + 1, i + 5) if j < 25 and (j % 5 or j == i + 5)]
    m = model(25, lambda x: (x[i] - x[j] for i, j in edges))
    settle(m, np.where(np.arange(25) < 10, 0.1, 0.3))
    assert exact_nonzeros(m) == 5


def test_a_zero_that_counts_stays_zero():
    m = model(3, lambda x: [x[0], x[0] - x[1], x[1] + x[2] - 0.3])
    settle(m, [0, 0, 0.3])
    assert exact_nonzeros(m) == 0


def test_arguments_that_force_variables_to_zero():
    m = model(3, lambda x: [0.1 * x[0] - x[1], 0.3 * x[0] + 0.8 * x[1], x[2] + x[0] - 0.3])
    reading = read_model(m)
    claimed = start_point(reading, lambda x: [3e-10, -1e-9, 0.3][x.index()])
    claimed[list(reading.columns.auxiliary)] = 0
    assert reading.problem.objective(settled(reading, claimed)) == 0


def test_second_differences():
    m = model(80, lambda x: (x[i - 1] - 2 * x[i] + x[i + 1] for i in range(1, 79)))
    settle(m, 0.1 * np.abs(np.arange(80) - 30) + 1 / 3)
    assert pyo.value(m.cost) == 1


def test_more_vanishing_residuals_than_variables():
    rng = np.random.default_rng(2)
    X, truth = rng.normal(size=(20, 3)), rng.normal(size=3)
    y = X @ truth + (np.arange(20) < 4)
    m = model(3, lambda x: (y[i] - sum(X[i, j] * x[j] for j in x) for i in range(20)))
    settle(m, truth)
    assert pyo.value(m.cost) == 4


def test_zeros_that_hold_only_within_a_tolerance_are_not_believed():
    m = model(1, lambda x: [x[0] - 1, x[0] - (1 + 1e-8)])
    reading = read_model(m)
    claimed = np.array([1.0, 0.0, 0.0])
    assert reading.problem.is_feasible(claimed)
    assert reading.problem.objective(settled(reading, claimed)) >= 1
    m.none = dd.ScaleConstraint(expr=dd.l0(m.arguments) <= 0)
    assert settled(read_model(m), claimed) is None


def test_a_tight_budget_survives_the_tolerance_of_the_rows():
    m = model(2, lambda x: [x[0] - x[1]])
    m.small = dd.ScaleConstraint(expr=dd.lp(m.arguments, 1) <= 0.01)
    reading = read_model(m)
    claimed = np.array([0.01 + 1e-8, 0.0, 0.01])
    assert reading.problem.is_feasible(claimed)
    final = settled(reading, claimed)
    assert final[0] - final[1] == pytest.approx(0.01, abs=1e-15)


def test_a_settled_point_can_refute_the_bound(monkeypatch):
    """This host pays for an argument that is 0, and claims that nothing is cheaper."""
    m = model(2, lambda x: [x[0] - x[1]])

    def host(problem, *_):
        return Result(Status.OPTIMAL, 1.0, 1.0, np.array([1, 1, 1e-9]), "false", "", 1, 0.0, 0.0)

    monkeypatch.setattr(engine, "solve", host)
    with pytest.warns(RefutedBoundWarning):
        found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert (found.status, found.best, found.bound) == ("stalled", 0, -np.inf)
    assert "withdrawn" in found.notes[0]


@pytest.mark.parametrize("top", [20.3, 7.7, 1000.1])
def test_a_flat_trend_can_be_fixed_at_its_own_slope(top):
    """The data lie above the bound, so the best trend is flat on it."""
    excess = np.array([0, 0.4, 0.5, 0.4, 0.8])
    m = pyo.ConcreteModel()
    m.x, m.slope = pyo.Var(range(5), bounds=(top - 0.6, top)), pyo.Var(range(4))
    m.steps = pyo.Constraint(range(4), rule=lambda m, t: m.slope[t] == m.x[t + 1] - m.x[t])
    misfit = sum((m.x[t] - (top + excess[t])) ** 2 for t in m.x)
    kinks = dd.l0(m.slope[t + 1] - m.slope[t] for t in range(3))
    m.cost = pyo.Objective(expr=misfit + 0.04 * kinks)
    for fixed in ([], [m.slope[0], m.x[2], m.x[3]]):
        for variable in fixed:
            variable.fix()
        found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
        assert found.status == "optimal" and found.bound <= excess @ excess + 1e-9
        assert found.best == pytest.approx(excess @ excess) == pyo.value(m.cost)
