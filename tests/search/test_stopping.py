"""Stopping early, and what is left behind. How promptly it stops is measured in benchmarks/."""

import gc
import os
import signal
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, scad
from tests.hosts.quadratic.cases import correlated, least_losses, regression, solve

every_host = pytest.mark.parametrize("host", ["quadratic", "highs", "scip"])


def endless():
    X, y = correlated(40, 60, correlation=0.5)
    return regression(X, y, lambda x: scad(x, 1, 3), bounds=(-9, 9))


@every_host
def test_a_time_limit_leaves_a_gap_and_the_points_own_value(host):
    m = endless()
    found = solve(m, host=host, time_limit=1)
    assert found.status == "time_limit" and found.bound < found.best
    assert found.point is None or found.best == pytest.approx(pyo.value(m.cost))


@every_host
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_returns_the_best_point_and_leaves_all_as_new(host, threads):
    m, solver = endless(), pyo.SolverFactory("ddsbc")
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))

    def arm(*_):
        if timer.ident is None:
            timer.start()

    options = {"host": host, "threads": threads, "incumbent_callback": arm, "time_limit": 30}
    found = solver.solve(m, options=options).ddsbc
    assert found.status == "interrupted" and found.bound < found.best
    assert found.best == pytest.approx(pyo.value(m.cost))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert solver.solve(m, options={"host": host, "node_limit": 1}).ddsbc.status == "node_limit"


def kept_per_call(action, rounds=7, calls=12):
    """Objects and bytes. A leak grows in every round. A cache grows or empties in only a few."""
    action()
    held = np.zeros((rounds + 1, 2))
    gc.collect()
    gc.freeze()  # or each count would go through all that the other tests hold
    tracemalloc.start()
    for row in held:
        for _ in range(calls):
            action()
        gc.collect()
        sys._clear_type_cache()  # it holds a few thousand attribute names
        row[:] = len(gc.get_objects()), tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return np.median(np.diff(held, axis=0), axis=0) / calls


@pytest.mark.parametrize("host", ["quadratic", "highs"])
def test_many_solves_do_not_grow_the_process(host):
    X, y = correlated(10, 3)
    m, solver = regression(X, y, lambda x: scad(x, 1, 3)), pyo.SolverFactory("ddsbc")
    objects, size = kept_per_call(lambda: solver.solve(m, options={"host": host}))
    assert objects < 1 and size < 200


def test_a_small_leak_among_solves_would_be_seen():
    X, y = correlated(10, 3)
    m, solver, kept = regression(X, y, lambda x: scad(x, 1, 3)), pyo.SolverFactory("ddsbc"), []
    objects, size = kept_per_call(lambda: kept.append([[solver.solve(m).ddsbc.best], bytes(500)]))
    assert objects >= 1 and size >= 200


def test_kernels_run_with_nowhere_to_cache(tmp_path):
    """A module whose folder and home cannot be written to, even by root, gets no cache."""
    (tmp_path / "__pycache__").write_text("a file, where a folder is needed")
    source = (
        "from pyomo_ddnorm.numerics.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    (tmp_path / "locked.py").write_text(source)
    nowhere = str(tmp_path / "__pycache__" / "below")
    settings = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    script = "from locked import twice; print(twice(21), twice.stats.cache_path)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.split() == ["42", "None"]


def test_a_sweep_forms_the_gram_matrix_once(monkeypatch):
    from pyomo_ddnorm.hosts.quadratic.relaxation import objective

    X, y = correlated(30, 8)
    calls, moments = [], objective._moments
    monkeypatch.setattr(objective, "_moments", lambda *a: calls.append(a) or moments(*a))
    m, solver, losses = regression(X, y), pyo.SolverFactory("ddsbc"), least_losses(X, y, 4)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.few = ScaleConstraint(expr=l0(m.x) <= m.k)
    for k in (1, 4, 2):
        m.k = k
        assert solver.solve(m).ddsbc.best == pytest.approx(losses[k], rel=1e-4)
    assert len(calls) == 1
