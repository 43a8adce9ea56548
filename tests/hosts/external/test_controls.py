"""What a subsolver may be believed on, and its options, limits, threads and Ctrl-C."""

import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import huber_loss, l0, log_sum, lp, poisson_loss
from pyomo_ddnorm.hosts.external import backends, rounds
from pyomo_ddnorm.hosts.highs.milp.backend import Highs
from pyomo_ddnorm.reformulate.backend import Answer, Ending
from pyomo_ddnorm.search import clock
from tests.hosts.external.models import (
    GLPK,
    GUROBI,
    SCIP,
    answering,
    assert_optimal,
    needs,
    program,
    solve,
    sparse_solution,
)


def saddle():
    """Zero is a local minimum. The optimum is -15, at (3, 3)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 3))
    m.cost = pyo.Objective(expr=0.5 * lp(m.x, 1) - 2 * m.x[0] * m.x[1])
    return m


def test_a_nonconvex_objective_gets_no_bound_from_a_convex_solver(monkeypatch):
    with pytest.raises(ValueError, match=r"'highs' refused.*cost.* is not convex"):
        solve(saddle(), "highs")
    local = answering(lambda _, p, __: Answer(Ending.FINISHED, "optimal", 0.0, np.zeros(p.size)))
    monkeypatch.setattr(backends, "Highs", local)
    found = solve(saddle(), "highs")
    assert found.status == "stalled" and found.bound <= -15 and "convex" in found.notes[0]


@pytest.mark.parametrize("subsolver", [GUROBI, SCIP, program("scip", "scip")])
def test_a_global_solver_takes_a_nonconvex_objective(subsolver):
    assert_optimal(solve(saddle(), subsolver), -15)


def test_highs_takes_a_convex_quadratic_without_binaries():
    """Soft thresholding."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.cost = pyo.Objective(expr=(m.x[0] + 3) ** 2 + (m.x[1] - 0.2) ** 2 + 2 * lp(m.x, 1))
    assert_optimal(solve(m, "highs"), 1 + 4 + 0.04)


@pytest.mark.parametrize("subsolver", [GUROBI, SCIP])
def test_losses_that_an_lp_cannot_hold(subsolver):
    """An outlier would pull the mean. The counts have the mean 4."""
    m, y, counts = pyo.ConcreteModel(), np.array([4.0] * 7 + [30]), np.array([1.0, 7, 4, 4])
    m.x = pyo.Var([0], bounds=(-8, 8))
    m.cost = pyo.Objective(expr=huber_loss(np.ones((8, 1)), m.x, y, 1.0) + 40 * l0(m.x))
    assert_optimal(solve(m, subsolver), 40 + 51 - 1 / 7)
    m.cost.set_value(poisson_loss(np.ones((4, 1)), m.x, counts) + 9 * l0(m.x))
    assert_optimal(solve(m, subsolver), 9 + 16 - 16 * math.log(4))


def test_the_bound_is_never_under_the_floor_of_a_loss(monkeypatch):
    monkeypatch.setattr(backends, "Highs", answering(lambda *_: Answer(Ending.STOPPED, "tired")))
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(3), bounds=(-50, 50))
    m.cost = pyo.Objective(expr=huber_loss(rng.normal(size=(6, 3)), m.x, rng.normal(size=6), 1.0))
    assert solve(m, "highs").bound > -1e-9


@pytest.mark.parametrize("subsolver", [GUROBI])
def test_a_concave_square_in_large_units(subsolver):
    """The first is best at 9 and the second at an end, which is worth the change."""
    m, unit = pyo.ConcreteModel(), 1e7
    m.x = pyo.Var(range(2), bounds=(8 * unit, 12 * unit))
    m.room = pyo.Constraint(expr=m.x[0] + m.x[1] >= 17 * unit)
    curved = (m.x[0] - 9 * unit) ** 2 - 2 * (m.x[1] - 10 * unit) ** 2
    m.cost = pyo.Objective(expr=curved + 3 * unit**2 * l0([m.x[0] - m.x[1]]))
    assert_optimal(solve(m, subsolver), -5 * unit**2)


@pytest.mark.parametrize("subsolver", [GLPK])
def test_glpk_with_integers_and_with_no_point(subsolver):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 9.5))
    m.fill = pyo.Constraint(expr=7 * m.n[0] + 11 * m.n[1] + 13 * m.n[2] == 47)
    m.cost = pyo.Objective(expr=l0(m.n) + 0.1 * sum(m.n.values()))
    assert_optimal(solve(m, subsolver), 2.5)  # 2 * 7 + 3 * 11, or 3 * 7 + 2 * 13
    m.y = pyo.Var(range(2))
    m.apart = pyo.Constraint(range(2), rule=lambda m, j: m.y[j] >= m.y[1 - j] + 1)
    assert solve(m, subsolver).status == "infeasible"


@pytest.mark.parametrize("subsolver", [program("asl:ipopt", "ipopt"), program("ipopt", "ipopt")])
def test_a_local_solver_gives_a_point_and_no_proof(subsolver):
    found = solve(sparse_solution(lambda x: lp(x, 1))[0], subsolver)
    assert found.status == "stalled" and found.best == pytest.approx(2.3)


@pytest.mark.parametrize("subsolver", [needs("appsi_gurobi", "gurobipy")])
def test_a_bound_that_was_not_printed_is_taken_whole(subsolver):
    m, _, _, basic = sparse_solution(lambda x: lp(x, 0.5))
    assert_optimal(solve(m, subsolver), min(np.sqrt(abs(x)).sum() for x in basic))


@pytest.mark.parametrize(
    "subsolver",
    ["highs", GUROBI, SCIP, GLPK, program("scip", "scip"), needs("appsi_gurobi", "gurobipy")],
)
def test_an_unknown_option_is_refused(subsolver):
    with pytest.raises(ValueError, match="refused the model or an option"):
        solve(sparse_solution(l0)[0], subsolver, subsolver_options={"no_such_thing": 1})


@pytest.mark.parametrize("subsolver", [GLPK])
def test_options_that_cannot_be_passed_on_get_a_note(subsolver):
    found = solve(sparse_solution(l0)[0], subsolver, threads=2, cut_callback=lambda _: [])
    assert [note.split()[0] for note in found.notes] == ["cut_callback", "threads"]


@pytest.mark.parametrize("subsolver", ["highs", GUROBI, SCIP])
def test_solves_in_two_threads_and_with_several(subsolver):
    def one(threads):
        return solve(sparse_solution(l0)[0], subsolver, threads=threads)

    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(one, [1, 2, 3, 1], timeout=100):
            assert_optimal(found, 2)


def test_time_spent_compiling_does_not_end_the_search(monkeypatch):
    compiled = [0.0]

    def slow_at_first(*given):
        if compiled[0]:
            return Highs.solve(*given)
        compiled[0] = 30.0
        return Answer(Ending.STOPPED, "time limit")

    monkeypatch.setattr(clock, "compile_seconds", lambda: compiled[0])
    monkeypatch.setattr(backends, "Highs", answering(slow_at_first))
    assert_optimal(solve(sparse_solution(l0)[0], "highs"), 2)


@pytest.mark.parametrize("subsolver", ["highs", GUROBI])
def test_a_callback_that_raises_is_heard_once(subsolver):
    heard = []
    with pytest.raises(ZeroDivisionError):
        solve(
            sparse_solution(l0)[0],
            subsolver,
            incumbent_callback=lambda *_: heard.append(0) or 1 / 0,
        )
    assert len(heard) == 1


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("subsolver", ["highs", GUROBI, SCIP])
def test_ctrl_c(subsolver, monkeypatch):
    """Equations in binaries, which no solver closes. The signal comes from another process."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(1)
    m.pick, m.off = pyo.Var(range(60), domain=pyo.Binary), pyo.Var(range(7), bounds=(-4e3, 4e3))
    m.rows = pyo.ConstraintList()
    for i, row in enumerate(rng.integers(1, 99, (7, 60)).tolist()):
        m.rows.add(pyo.quicksum(a * m.pick[j] for j, a in enumerate(row)) == 1500 + m.off[i])
    m.cost = pyo.Objective(expr=lp(m.off, 1))
    script = f"import os, time; time.sleep(0.7); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    senders, write = [], rounds.Rounds._write

    def write_and_arm(self):
        senders.append(subprocess.Popen([sys.executable, "-S", "-c", script]))
        return write(self)

    monkeypatch.setattr(rounds.Rounds, "_write", write_and_arm)
    found = solve(m, subsolver)
    senders[0].wait()
    assert found.status == "interrupted" and found.seconds < 25


@pytest.mark.parametrize("unit", [1e-4, 1e7])
@pytest.mark.parametrize("subsolver", ["highs", GUROBI, GLPK])
def test_a_curved_term_in_poor_units(subsolver, unit):
    m, A, b, basic = sparse_solution(lambda x: log_sum(x, unit / 3), (-4 * unit, 4 * unit))
    for i, row in m.rows.items():
        row.set_value(row.body == unit * b[i])
    known = min(np.log1p(3 * abs(x)).sum() for x in basic if abs(x).max() <= 4)
    assert_optimal(solve(m, subsolver), known)
    x = np.array([v.value for v in m.x.values()]) / unit
    assert A @ x == pytest.approx(b) and np.log1p(3 * abs(x)).sum() == pytest.approx(
        known, rel=1e-4
    )


def test_rows_that_leave_slivers_are_not_called_infeasible():
    """Only x[2] = 800 meets both rows, and propagation leaves the others a millionth."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4000))
    m.first = pyo.Constraint(expr=0.03 * m.x[0] - 0.67 * m.x[1] - 0.65 * m.x[2] == -0.65 * 800)
    m.second = pyo.Constraint(expr=0.86 * m.x[0] + 0.3 * m.x[1] - 0.75 * m.x[2] == -0.75 * 800)
    m.cost = pyo.Objective(expr=l0(m.x) + 3e-4 * lp(m.x, 1))
    assert_optimal(solve(m, "highs"), 1.24)
    assert [v.value for v in m.x.values()] == [0, 0, pytest.approx(800)]
