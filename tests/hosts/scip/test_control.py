"""Limits, interrupts, callbacks, failures and tidiness of the scip host."""

import gc
import itertools
import math
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.scad import Scad
from pyomo_ddnorm.search.result import Observer, Status
from pyomo_ddnorm.search.settings import LinearCut, Settings
from pyomo_ddnorm.solve import solve
from tests.hosts.scip.functions import BUILT_IN
from tests.hosts.scip.grid import Case, arrays, entries, squares

pyscipopt = pytest.importorskip("pyscipopt")
from pyomo_ddnorm.hosts.scip import driver, parameters, terms  # noqa: E402

SMALL = Case(2, BUILT_IN["half"][1], budgeted=False, boxed=True)


def small(**options):
    return solve(SMALL.problem(Lp(0.5)), Settings(host="scip", **options))


def hard():
    """A problem that takes minutes, and the value of a feasible point."""
    rng = np.random.default_rng(0)
    matrix, planted = rng.standard_normal((20, 60)), np.r_[rng.uniform(1, 2, 12), np.zeros(48)]
    rows = arrays(rows=matrix, row_lower=matrix @ planted, row_upper=matrix @ planted)
    return Problem.create(60, entries=entries(Lp(0.5), 60), **rows), np.sqrt(planted).sum()


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"node_limit": 1}, Status.NODE_LIMIT),
        ({"node_limit": 25}, Status.NODE_LIMIT),
        ({"time_limit": 0.001}, Status.TIME_LIMIT),
        ({"time_limit": 0.3}, Status.TIME_LIMIT),
    ],
)
def test_a_limit_leaves_a_true_bound(limit, status):
    problem, feasible = hard()
    result = solve(problem, Settings(host="scip", **limit))
    assert result.status is status and result.bound <= feasible
    assert result.nodes == limit.get("node_limit", result.nodes)
    assert result.seconds < limit.get("time_limit", math.inf) + 0.5


def test_the_bound_is_true_after_any_number_of_nodes():
    known = SMALL.enumerate()
    results = [small(node_limit=limit) for limit in (1, 2, 3, 5)]
    assert results[0].status is Status.NODE_LIMIT
    assert all(0 < result.root_bound <= result.bound <= known + 1e-6 for result in results)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_returns_a_point_and_a_bound(capfd):
    class Interrupter(Observer):
        sent = None

        def progress(self, state, improved):
            if state.nodes > 10 and self.sent is None:
                self.sent = time.perf_counter()
                signal.raise_signal(signal.SIGINT)

    (problem, feasible), observer = hard(), Interrupter()
    result = solve(problem, Settings(host="scip", time_limit=30), observer=observer)
    assert time.perf_counter() - observer.sent < 1
    assert result.status is Status.INTERRUPTED and result.bound <= feasible
    assert problem.is_feasible(result.point)
    SMALL.check(small())
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.skipif(os.name != "posix", reason="SCIP's symbols are out of reach")
def test_ctrl_c_breaks_off_a_long_lp():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(500, 400)), 2 * rng.normal(size=500)
    problem = Problem.create(400, losses=squares(matrix, target), entries=entries(Scad(2, 3), 400))
    SMALL.check(small())  # so that nothing is left to compile
    sender = subprocess.Popen(["sh", "-c", f"sleep 3; kill -INT {os.getpid()}"])
    try:
        result = solve(problem, Settings(host="scip", time_limit=15))
    finally:
        sender.kill()
        sender.wait()
    assert result.status is Status.INTERRUPTED and result.seconds < 6
    assert result.bound < result.best <= target @ target


def test_the_incumbent_callback_sees_each_point_and_can_stop():
    seen = []
    result = small(incumbent_callback=lambda x, value, bound: seen.append((value, bound)))
    SMALL.check(result)
    assert seen[-1][0] == result.best and all(bound <= result.best for _, bound in seen)
    assert all(later[0] < earlier[0] for earlier, later in itertools.pairwise(seen))
    stopped = solve(hard()[0], Settings(host="scip", incumbent_callback=lambda *_: True))
    assert stopped.status is Status.INTERRUPTED and stopped.point is not None


def test_a_start_is_the_first_incumbent():
    seen, best = [], small()
    settings = Settings(host="scip", incumbent_callback=lambda x, value, _: seen.append(value))
    SMALL.check(solve(SMALL.problem(Lp(0.5)), settings, best.point))
    assert seen[0] == best.best


def test_a_users_cut_raises_the_root_bound():
    """At most one of x is nonzero and the row keeps it within 1, so sum x <= 1."""
    size = 6
    rows = np.vstack([np.eye(size) - 0.3 * np.roll(np.eye(size), 1, 1), np.zeros(size)])
    data = arrays(rows=rows, row_upper=[1] * (size + 1), lower=[0] * size)
    fit = squares(np.eye(size), [2] * size)
    problem = Problem.create(size, losses=fit, entries=entries(Lp(0.01), size, size, 0.99), **data)
    cut = LinearCut(np.arange(size), np.ones(size), 1.0 + 1e-6)
    plain, helped = (
        solve(problem, Settings(host="scip", node_limit=1, diagram="off", cut_callback=callback))
        for callback in (None, lambda x: [cut])
    )
    assert helped.cuts["user"] >= 1 and plain.bound + 0.1 < helped.bound <= 21


def test_a_users_cut_reaches_a_model_without_terms():
    """With x_i x_j <= 1 for each pair in [0, 4]^3, the sum is at most 4.5."""
    data = arrays(lower=[0] * 3, upper=[4] * 3, linear=[-1] * 3, row_upper=[1] * 3)
    pairs = {i: ("*", ("x", i), ("x", (i + 1) % 3)) for i in range(3)}
    seen, cut = [], LinearCut(np.arange(3), np.ones(3), 4.5)
    settings = Settings(host="scip", cut_callback=lambda x: seen.append(x) or [cut])
    result = solve(Problem.create(3, formulas=pairs, **data), settings)
    assert seen and result.status is Status.OPTIMAL
    assert (result.bound, result.best) == pytest.approx((-4.5, -4.5), rel=1e-4)


@pytest.mark.parametrize("option", ["cut_callback", "incumbent_callback"])
def test_a_callbacks_exception_reaches_the_caller(option, capfd):
    calls = itertools.count()

    def fail(*_):
        if next(calls):
            raise LookupError("mine")
        return ()

    with pytest.raises(LookupError, match="mine"):
        small(**{option: fail})
    os.write(1, b"heard")
    assert capfd.readouterr().out == "heard"
    SMALL.check(small())


def test_only_the_user_is_heard(capfd, monkeypatch):
    small()
    capfd.readouterr()
    monkeypatch.setattr(threading, "enumerate", lambda: [threading.main_thread()])  # no others
    monkeypatch.setattr(driver, "_TOLERANCE", 1e-11)  # at which the LP solver complains
    seen = []
    small(incumbent_callback=lambda *_: seen.append(os.write(2, b"!")))
    assert len(seen) > 1 and capfd.readouterr() == ("", "!" * len(seen))


def test_another_thread_loses_no_output(capfd):
    finished, written = threading.Event(), []

    def talk():
        while not finished.wait(0.001):
            written.append(os.write(1, b"!"))

    talker = threading.Thread(target=talk)
    talker.start()
    try:
        solve(hard()[0], Settings(host="scip", node_limit=20))
    finally:
        finished.set()
        talker.join()
    assert capfd.readouterr().out.count("!") == len(written) > 0


def test_the_tree_is_recorded():
    result = small(record_tree=True)
    SMALL.check(result)
    root, *others = result.tree
    assert root.parent is None and root.fate == "branched" and len(others) + 1 >= result.nodes
    assert {record.fate for record in others} <= {"branched", "pruned", "infeasible"}
    assert any((record.domain.hole >= 0).any() for record in others)
    for record in others:
        parent = result.tree[record.parent]
        assert parent.fate == "branched" and record.bound >= parent.bound - 1e-9
    assert "open" in {record.fate for record in small(record_tree=True, node_limit=1).tree}


@pytest.mark.parametrize("changed", [{"lp/iterlim": 0}, {"lp/solvefreq": -1}])
def test_a_node_without_an_lp_solution_is_not_pruned(monkeypatch, changed):
    monkeypatch.setattr(parameters, "ALWAYS", parameters.ALWAYS | changed)
    rows = arrays(rows=[[3, 2, 4], [1, -1, 2]], row_lower=[7, 1], row_upper=[9, 4])
    box = arrays(lower=[-2] * 3, upper=[3] * 3, linear=[0.1, 0.2, 0.3])
    terms, integer = entries(Lp(0.5), 3), np.ones(3, bool)
    problem = Problem.create(3, entries=terms, integer=integer, **rows, **box)
    points = (np.array(x, float) for x in itertools.product(range(-2, 4), repeat=3))
    known = min(problem.objective(x) for x in points if problem.is_feasible(x))
    result = solve(problem, Settings(host="scip", time_limit=10))
    assert result.status is Status.OPTIMAL
    assert (result.bound, result.best) == pytest.approx((known, known), rel=1e-4)


def test_a_node_that_cannot_be_split_keeps_its_bound(monkeypatch):
    monkeypatch.setattr(terms.Terms, "split", lambda *_: [])
    result = small()
    assert result.status is Status.STALLED and result.bound < SMALL.enumerate() - 0.01
    assert any("could not be split" in note for note in result.notes)


def test_a_run_that_broke_off_proves_nothing(monkeypatch):
    class Failing(pyscipopt.Model):
        def optimize(self):
            self.setParam("limits/nodes", 1)
            super().optimize()
            raise Exception("SCIP: error in LP solver!")

        optimizeNogil = optimize

    monkeypatch.setattr(driver, "Model", Failing)
    result = small()
    assert (result.status, result.bound) == (Status.STALLED, 0)  # squares and terms are at least 0
    assert any("error in LP solver" in note for note in result.notes)


def test_solves_leave_nothing_behind():
    def objects():
        gc.collect()
        return sum("pyscipopt" in str(type(item)) for item in gc.get_objects())

    problem = Problem.create(2, losses=squares(np.eye(2), [1, 2]), entries=entries(L0(), 2))
    solve(problem, Settings(host="scip"))
    before = objects()
    for _ in range(5):
        solve(problem, Settings(host="scip"))
    assert objects() == before


def test_pyscipopt_is_imported_only_to_run():
    code = "import sys, pyomo_ddnorm.hosts.scip.host; sys.exit('pyscipopt' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
