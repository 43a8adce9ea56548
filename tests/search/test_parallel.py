"""Threads, executors, lost workers, and the bound on the open list."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import loky
import pytest

from pyomo_ddnorm import l0, mcp
from pyomo_ddnorm.search.parallel import remote, workers
from tests.hosts.quadratic.cases import assert_proves, correlated, least_losses, regression, solve


def long_search():
    X, y = correlated(60, 39, correlation=0.9)
    return regression(X / 8, y / 8, lambda x: mcp(x, 0.3, 3))


@pytest.fixture(scope="module")
def alone():
    found = solve(long_search())
    assert found.status == "optimal" and found.nodes > 5000
    return found


def assert_same_optimum(alone, **options):
    found = solve(long_search(), **options)
    assert found.status == "optimal" and found.bound <= alone.best and alone.bound <= found.best
    return found


@pytest.mark.parametrize("host", ["quadratic", "highs"])
@pytest.mark.parametrize("options", [{"threads": 3}, {"max_open_nodes": 2}, {"executor": True}])
def test_agrees_with_enumeration(host, options):
    X, y = correlated(15, 13, correlation=0.9)
    optimum = min(loss + 2 * k for k, loss in enumerate(least_losses(X, y, 13)))
    m = regression(X, y, lambda x: l0(x, weights=[2] * 12 + [2 + 1e-9]), bounds=(-100, 100))
    with ThreadPoolExecutor(2) as executor:
        options = {"executor": executor} if "executor" in options else options
        assert assert_proves(m, optimum, host=host, **options).nodes > 16


def test_the_in_out_search_on_threads():
    X, y = correlated(80, 50, correlation=0.9)
    m = regression(X, y, limit=8)
    assert_proves(m, solve(m, rel_gap=1e-7).best, threads=2)


SCRIPT = """
from pyomo_ddnorm import l0
from pyomo_ddnorm.search.parallel import workers
from tests.hosts.quadratic.cases import correlated, least_losses, regression, assert_proves

print("started")
start, send, sent = workers.ProcessPool, workers.Remote.submit, []
workers._SECONDS_BEFORE_PROCESSES = 0
workers.ProcessPool = lambda count: [pool := start(count), pool.first_answer.result()][0]
workers.Remote.submit = lambda *arguments: sent.append(None) or send(*arguments)
X, y = correlated(15, 13, correlation=0.9)
optimum = min(loss + 2 * k for k, loss in enumerate(least_losses(X, y, 13)))
m = regression(X, y, lambda x: 2 * l0(x), bounds=(-100, 100))
print(assert_proves(m, optimum, host="highs", threads=2).notes, len(sent) > 0, sep="|")
"""


def test_the_highs_host_uses_processes_that_do_not_run_the_script_again(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | root)
    assert done.stdout.split() == ["started", "[]|True"], done


def test_processes_are_apart_from_the_users_and_are_replaced_once_shut_down():
    users = loky.get_reusable_executor(1)
    first = workers.ProcessPool(1)
    assert workers.ProcessPool(1).executor is first.executor is not users
    first.executor.shutdown(kill_workers=True)
    second = workers.ProcessPool(1)
    assert loky.get_reusable_executor(1) is users
    assert second.executor is not first.executor
    for executor in (second.executor, users):
        executor.shutdown(kill_workers=True)


def test_one_thread_does_the_work_where_no_process_may_start(monkeypatch):
    def refuse(count):
        raise OSError("not here")

    monkeypatch.setattr(workers, "ProcessPool", refuse)
    monkeypatch.setattr(workers, "_SECONDS_BEFORE_PROCESSES", 0)
    X, y = correlated(15, 8)
    m = regression(X, y, limit=3, bounds=(-100, 100))
    found = assert_proves(m, least_losses(X, y, 3)[3], host="highs", threads=2)
    assert "No process could be started (not here)" in " ".join(found.notes)


def test_one_thread_is_deterministic(alone):
    again = solve(long_search())
    assert (again.nodes, again.bound, again.best) == (alone.nodes, alone.bound, alone.best)


def test_a_full_open_list_goes_depth_first(alone):
    found = assert_same_optimum(alone, max_open_nodes=10)
    assert max(at.open_nodes for at in found.history) < 10 + 200  # a stack as deep as the tree


def test_data_goes_to_a_worker_once(alone):
    class Counting(ThreadPoolExecutor):
        loads, tasks = 0, 0

        def submit(self, function, solve, data, *rest):
            self.loads, self.tasks = self.loads + (data is not None), self.tasks + 1
            return super().submit(function, solve, data, *rest)

    with Counting(1) as executor:
        assert_same_optimum(alone, executor=executor)
    assert executor.loads == 1 and executor.tasks > 5


def test_a_task_that_fails_runs_again(alone, monkeypatch):
    calls, explore = [], remote.explore_remotely

    def flaky(*arguments):
        calls.append(None)
        if len(calls) % 3 == 0:
            raise ConnectionError
        return explore(*arguments)

    monkeypatch.setattr(remote, "explore_remotely", flaky)
    with ThreadPoolExecutor(2) as executor:
        assert "lost" in " ".join(assert_same_optimum(alone, executor=executor).notes)


def kill_at_the_eighth_task(executor, find_victim):
    submit, tasks = executor.submit, []

    def counted(*arguments):
        tasks.append(submit(*arguments))
        if len(tasks) == 8:
            threading.Thread(target=os.kill, args=(find_victim(), signal.SIGKILL)).start()
        return tasks[-1]

    executor.submit = counted
    return tasks


def test_a_broken_process_pool_loses_nothing(alone):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        kill_at_the_eighth_task(executor, lambda: next(iter(executor._processes)))
        assert assert_same_optimum(alone, executor=executor).notes


def test_a_dask_worker_killed_in_mid_solve_loses_nothing(alone):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        victim, executor = min(client.run(os.getpid).values()), client.get_executor(pure=False)
        tasks = kill_at_the_eighth_task(executor, lambda: victim)
        assert_same_optimum(alone, executor=executor)
        assert len(tasks) > 8 and victim not in client.run(os.getpid, on_error="ignore").values()
