"""Nonlinear models in physical units, and at the edge of SCIP's range."""

import math

import numpy as np
import pytest

from pyomo_ddnorm.hosts.scip.frame import Framer
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer, Status
from pyomo_ddnorm.search.settings import Settings
from tests.hosts.scip.grid import arrays, entries
from tests.hosts.scip.test_answers import X0, X1, assert_optimal, scip


@pytest.mark.parametrize(("joule", "kelvin"), [(1, 1), (3.6e6, 1), (1e-7, 1e3), (60, 1e-4)])
def test_a_reactor_has_one_optimum_in_any_units(joule, kelvin):
    """x is the temperature, the conversion and two heaters, which cost a fee to switch on."""
    heat = np.linspace(320, 480, 400_001)
    rate = 3e9 * np.exp(-8200 / heat)
    converted = rate / (1 + rate)
    duty = 9e4 * (heat - 320) - 2e6 * converted
    costs = -converted + 2e-8 * duty + 0.05
    known = costs[(duty > 0) & (duty <= 8e6)].min()
    reaction = ("*", 3e9, ("exp", ("/", -8200 * kelvin, X0)), ("+", 1.0, ("*", -1.0, X1)))
    balance = joule * np.array([9e4 / kelvin, -2e6, -1, -0.5])
    sides = [0, joule * 9e4 * 320]
    problem = Problem.create(
        4,
        formulas={0: reaction},
        entries=Entries((L0(),), np.zeros(2, int), np.r_[2, 3], np.r_[0.05, 0.05], np.r_[-1, -1]),
        **arrays(lower=[320 * kelvin, 0, 0, 0], upper=[480 * kelvin, 1, 8e6, 8e6]),
        **arrays(rows=[[0, -1, 0, 0], balance], row_lower=sides, row_upper=sides),
        **arrays(linear=[0, -1, 2e-8, 2e-8]),
    )
    assert_optimal(problem, known)


@pytest.mark.parametrize("budget", [1e-6, 1e9])
def test_variables_without_bounds_find_their_size(budget):
    """The least spent on one channel, for a return of half of what it saturates at."""
    returns = [("*", -a * budget, ("exp", ("*", -1 / budget, x))) for a, x in ((2, X0), (3, X1))]
    data = arrays(lower=[0, 0], linear=[1, 1], row_lower=[-3.5 * budget, -np.inf])
    data |= arrays(row_upper=[np.inf, 1])
    problem = Problem.create(2, formulas={0: ("+", *returns)}, entries=entries(L0(), 2, 1), **data)
    assert_optimal(problem, budget * math.log(2), abs_gap=0)


def test_a_loose_bound_does_not_set_the_unit():
    data = arrays(lower=[0, 0], upper=[1e9, 1e9], linear=[1, 4], row_lower=[1], row_upper=[np.inf])
    assert_optimal(Problem.create(2, formulas={0: ("*", X0, X1)}, **data), 4, [2, 0.5])


@pytest.mark.parametrize(
    ("name", "plain"),
    [("tanh", np.tanh), ("asinh", np.arcsinh), ("softplus", lambda u: np.logaddexp(0, u))],
)
@pytest.mark.parametrize(("steepness", "centre"), [(0.3, 2), (25, 4), (25, -4), (-1e3, 3)])
def test_functions_that_saturate_keep_both_sides(name, plain, steepness, centre):
    grid = np.arange(-6, 7)
    known = ((grid - centre) ** 2 * 50 + plain(steepness * grid) / 2).min()
    data = arrays(lower=[-6, -np.inf], upper=[6, np.inf], rows=[[0, -1]], row_lower=[0])
    data |= arrays(row_upper=[0], ridge=[50, 0], linear=[-100 * centre, 0.5])
    formulas, integer = {0: (name, ("*", float(steepness), X0))}, np.array([True, False])
    problem = Problem.create(2, formulas=formulas, integer=integer, constant=50 * centre**2, **data)
    result = scip(problem, abs_gap=1e-4)
    assert result.status is Status.OPTIMAL, result.notes
    assert result.bound <= known + 1e-6 and result.best == pytest.approx(known, rel=1e-4, abs=1e-4)


def test_no_proof_where_a_part_may_pass_scips_infinity():
    """The best x is 61 pi / 2 or so, where y = exp(x) is 1e41."""
    data = arrays(lower=[0, 0], upper=[100, np.inf], rows=[[0, -1]], row_lower=[0], row_upper=[0])
    wave = ("*", -1.0, X0, ("sin", X0))
    problem = Problem.create(2, formulas={0: ("exp", X0), OBJECTIVE: wave}, **data)
    grid = np.linspace(0, 100, 100_001)
    known = (-grid * np.sin(grid)).min()
    result = scip(problem, node_limit=100)
    assert -100.001 <= result.bound <= known + 1e-6
    assert result.best == pytest.approx(known, rel=1e-4) or "set aside" in result.notes[0]


def test_a_local_solve_refutes_a_false_bound(monkeypatch):
    """SCIP is made to report the shallower of two wells, and its points are hidden."""
    from pyomo_ddnorm.hosts.scip import driver, monitor

    wells = ("+", ("^", ("+", ("^", X0, 2.0), -1.0), 2.0), ("*", 0.3, X0))
    problem = Problem.create(1, formulas={OBJECTIVE: wells}, **arrays(lower=[-2], upper=[2]))
    monkeypatch.setattr(driver, "_optimize", lambda model, heard: model.presolve())
    monkeypatch.setattr(monitor.Monitor, "report", lambda self: self.ledger.prove(0.294))
    monkeypatch.setattr(monitor.Monitor, "eventexec", lambda *_: None)
    result = scip(problem, np.ones(1))
    assert result.status is Status.STALLED and result.bound < result.best < -0.3
    assert "lies below" in result.notes[0] and "unbounded" not in result.notes[0]


def test_a_deep_formula_is_solved():
    state = X0
    for _ in range(1500):
        state = ("sqrt", ("+", state, X0))
    data = arrays(lower=[1], upper=[12], linear=[1], row_lower=[3], row_upper=[np.inf])
    assert_optimal(Problem.create(1, formulas={0: state}, **data), 6)


def test_a_missing_bound_is_named():
    data = arrays(lower=[0, 0], linear=[1, 1], row_lower=[0.5], row_upper=[0.5])
    formulas = {0: ("sin", ("*", X0, X1)), OBJECTIVE: ("*", -1.0, ("+", X0, X1), ("cos", X0))}
    problem = Problem.create(2, formulas=formulas, variable_names=["flow", "time"], **data)
    result = scip(problem, node_limit=3)
    assert result.bound <= result.best and any("flow, time" in note for note in result.notes)


def test_a_pinned_step_has_room_in_the_unit_of_its_level():
    """SCIP trades the step for the level, and would take a range under 1e-9 of that for a point."""
    rows = arrays(rows=[[1, -1], [0, 0]], row_lower=[1e6, -np.inf], row_upper=[1e6, 1e-8])
    problem = Problem.create(
        2, entries=Entries((Lp(1.0),), *np.array([[0], [1]]), np.ones(1), np.ones(1, int)), **rows
    )
    frame = Framer(Ledger(problem, Settings(), Clock(), Observer())).frame()
    assert frame.units[0] > 1e5
    assert 1e-6 * frame.units[0] < frame.root.upper[1] - frame.root.lower[1] < 1e-3 * frame.units[0]
