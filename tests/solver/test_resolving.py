"""One solver, many solves: changes are seen, and errors and interrupts leave no trace."""

import gc
import math
import signal
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.solver import engine
from tests.solver.models import X, Y, assert_proved, least, subset, values


@pytest.fixture
def solver():
    return pyo.SolverFactory("ddsbc")


def test_each_kind_of_change(solver):
    m = subset()
    for k in (1, 3, 2):
        m.k = k
        assert_proved(m, solver.solve(m), least(k))
    used = int(np.flatnonzero(values(m))[0])
    others = [j for j in range(7) if j != used]
    m.x[used].bounds = (0, 0)
    assert_proved(m, solver.solve(m), least(2, others))
    m.x[used].bounds = (-20, 20)
    m.x[used].fix(0.1)
    assert_proved(m, solver.solve(m), least(1, others, Y - 0.1 * X[:, used]))
    m.x[used].unfix()
    m.few.deactivate()
    assert_proved(m, solver.solve(m), least(7))


def test_a_sweep_over_a_penalty(solver):
    m = subset()
    m.few.deactivate()
    m.lam = pyo.Param(mutable=True)
    residuals = (y - sum(a * x for a, x in zip(row, m.x.values())) for row, y in zip(X, Y))
    m.cost.set_value(sum(r**2 for r in residuals) + m.lam * dd.l0(m.x))
    for lam in (0.1, 3, 30):
        m.lam = lam
        optimum = min(Y @ Y, *(least(k) + lam * k for k in range(1, 8)))
        assert_proved(m, solver.solve(m), optimum)


def test_the_last_point_starts_the_next_solve(solver):
    m = subset()
    solver.solve(m, load_solutions=False)
    m.k = 4
    assert solver.solve(m).ddsbc.history[0].best == pytest.approx(least(3), 1e-4)


def test_an_error_leaves_no_trace(solver):
    m = subset()
    m.wrong = dd.ScaleConstraint(expr=dd.l0(m.x) >= 1)
    for _ in range(2):
        with pytest.raises(ValueError, match="'wrong'"):
            solver.solve(m, options={"node_limit": 0})
    m.wrong.deactivate()
    with pytest.raises(ZeroDivisionError):
        solver.solve(m, options={"incumbent_callback": lambda *_: 1 / 0})
    assert values(m) == [None] * 7
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and gc.isenabled()
    assert_proved(m, solver.solve(m), least())


def test_an_interrupt_returns_the_best_point(solver):
    m, presses = subset(), [signal.SIGINT]

    def press_once(*_):
        if presses:
            signal.raise_signal(presses.pop())

    results = solver.solve(m, options={"incumbent_callback": press_once, "host": "highs"})
    assert results.solver.termination_condition == "userInterrupt"
    assert results.problem.lower_bound <= least()
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost))
    assert_proved(m, solver.solve(m), least())


@pytest.mark.parametrize("cause", ["userInterrupt", "maxTimeLimit"])
def test_stopping_while_reading(solver, cause, monkeypatch):
    presses = [signal.SIGINT] if cause == "userInterrupt" else []

    def size(t):
        if presses:
            signal.raise_signal(presses.pop())
        return abs(t)

    monkeypatch.setattr(engine, "_GRACE_SECONDS", 0.0)
    m = subset()
    m.cost.set_value(m.cost.expr + dd.scale(m.x[0], size))
    results = solver.solve(m, timelimit=0 if cause == "maxTimeLimit" else None)
    assert results.solver.termination_condition == cause
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert values(m) == [None] * 7


def test_earlier_models_and_their_data_are_let_go(solver):
    m = subset()
    solver.solve(m)
    model, matrix = weakref.ref(m), weakref.ref(m.cost.expr._fcn.matrix)
    for size in (2, 3):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size))
        m.cost = pyo.Objective(expr=dd.squared_loss(X[:, :size], m.x, Y) + dd.l0(m.x))
        solver.solve(m)
    gc.collect()
    assert model() is None and matrix() is None


def test_repeated_solves_do_not_pile_up_objects(solver):
    m, counts = subset(), []
    for _ in range(2):
        for repeat in range(40):
            m.k = 1 + repeat % 2
            solver.solve(m)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 40


def test_results_keep_their_names_without_the_model():
    results = pyo.SolverFactory("ddsbc").solve(subset())
    gc.collect()
    assert list(results.ddsbc.variable_names[:2]) == ["x[0]", "x[1]"]
