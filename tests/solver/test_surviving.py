"""Uses that could kill or hang the process."""

import itertools
import os
import subprocess
import sys
import threading

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_ddnorm import l0
from pyomo_ddnorm.numerics.highs import new_highs
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.descent import local_minimum

RNG = np.random.default_rng(3)
SIZES = RNG.integers(10, 99, (4, 14))
GAINS = SIZES.mean(axis=0).round() + RNG.integers(0, 30, 14)
ROOM = SIZES.sum(axis=1) // 2 + 0.5


def assert_packs(**options):
    """Solves a knapsack problem, and checks it by enumeration."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(14), domain=pyo.Binary)
    x = list(m.x.values())
    m.room = pyo.Constraint(range(4), rule=lambda _, i: SIZES[i] @ x <= ROOM[i])
    m.cost = pyo.Objective(expr=-GAINS @ x)
    found = pyo.SolverFactory("ddsbc").solve(m, host="highs", **options).ddsbc
    choices = np.array(list(itertools.product((0, 1), repeat=14)))
    optimum = -(choices @ GAINS)[(choices @ SIZES.T <= ROOM).all(axis=1)].max()
    assert found.status == "optimal" and pyo.value(m.cost) == pytest.approx(optimum)
    assert found.bound == pytest.approx(optimum, rel=2e-4)


def users_run(threads, callback):
    highs = new_highs(SIZES, np.zeros(4), ROOM, threads=threads)
    columns = np.arange(14, dtype=np.int32)
    highs.changeColsBounds(14, columns, np.zeros(14), np.ones(14))
    highs.changeColsCost(14, columns, -GAINS)
    highs.changeColsIntegrality(14, columns, np.ones(14, np.uint8))
    highs.cbMipImprovingSolution.subscribe(callback)
    assert highs.run() == highspy.HighsStatus.kOk
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


def solve_inside_callbacks():
    callers = []

    def solve_another(*_):
        callers.append(threading.current_thread())
        assert_packs()

    def fail_when_highs_has_a_point(*_):
        if threading.active_count() > 1:
            raise KeyError

    assert_packs(incumbent_callback=solve_another)
    for threads in 1, 2:
        highspy.Highs.resetThreadScheduler(True)
        callers.clear()
        users_run(threads, solve_another)
        assert callers

    # The user's scheduler of two threads is still there, so ours run apart.
    callers.clear()
    assert_packs(incumbent_callback=solve_another)
    assert set(callers) == {threading.current_thread()}
    with pytest.raises(KeyError):
        assert_packs(incumbent_callback=fail_when_highs_has_a_point)
    assert threading.active_count() == 1


def start_a_worker_and_wait():
    from pyomo_ddnorm.search.parallel.processes import ProcessPool

    pool = ProcessPool(1).executor
    print(pool.submit(os.getpid).result(), flush=True)
    pool.submit(exec, "import time; print('busy', flush=True); time.sleep(100)").result()


def child(function, **keywords):
    script = f"from tests.solver.test_surviving import *; {function.__name__}()"
    return subprocess.Popen([sys.executable, "-c", script], text=True, **keywords)


def test_a_solve_inside_our_callback_or_that_of_the_users_highs():
    assert child(solve_inside_callbacks).wait(300) == 0


def test_a_worker_ends_with_a_script_that_is_terminated():
    script = child(start_a_worker_and_wait, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    assert int(script.stdout.readline()) != script.pid and script.stdout.readline() == "busy\n"
    script.terminate()
    script.communicate(timeout=30)  # the worker holds this pipe for as long as it lives


def test_slsqp_never_gets_more_equations_than_variables(monkeypatch):
    """SciPy's would corrupt the heap, and the process would die some time later."""
    monkeypatch.setattr("scipy.optimize.minimize", lambda *_, **__: pytest.fail("it was called"))
    levels = np.arange(1.0, 9.0)
    problem = Problem.create(
        1,
        linear=np.ones(1),
        rows=sparse.csr_array(levels[:, None]),
        row_lower=np.r_[levels[:-1], -np.inf],
        row_upper=levels,
    )
    one = np.ones(1)
    assert local_minimum(problem, one, np.array([0]), -one, 2 * one, one, Clock()) == [1]


def test_ipopt_is_told_to_keep_away_from_metis(tmp_path, monkeypatch):
    """METIS fails only on large models and by chance, so this shows that our file is read."""
    pytest.importorskip("pyscipopt")
    from pyomo_ddnorm.hosts.scip.parameters import ALWAYS

    log = tmp_path / "log"
    with open(ALWAYS["nlpi/ipopt/optfile"]) as ours:
        (tmp_path / "options").write_text(f"{ours.read()}output_file {log}\n")
    monkeypatch.setitem(ALWAYS, "nlpi/ipopt/optfile", str(tmp_path / "options"))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 2))
    m.cost = pyo.Objective(expr=pyo.exp(m.x[0] * m.x[1]) + (m.x[0] - m.x[2] - 1) ** 2 + l0(m.x))
    pyo.SolverFactory("ddsbc").solve(m, host="scip", node_limit=5)
    assert log.exists()  # Ipopt opens it only if it takes every line before
