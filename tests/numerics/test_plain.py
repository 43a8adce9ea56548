"""Kernels that run as plain Python give what the compiled ones do, and give way to them."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from pyomo_ddnorm import Ddsbc
from pyomo_ddnorm.numerics import plain
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.kernel_cache import KernelCache
from pyomo_ddnorm.numerics.plain import Allowance
from pyomo_ddnorm.solver.samples import samples

SOLVES = """
import json
from pyomo_ddnorm import Ddsbc
from pyomo_ddnorm.numerics.plain import ALLOWANCE
from pyomo_ddnorm.solver.samples import samples

ALLOWANCE.seconds = 1e9
found = [Ddsbc().solve(model, **options).ddsbc for _, model, options in samples()]
print(json.dumps([[one.bound, one.best] for one in found]))
"""


def test_every_host_gives_the_same_without_compiling(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SOLVES]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and not list(tmp_path.rglob("*.nbc")), done.stderr
    for (name, model, options), (bound, best) in zip(
        samples(), json.loads(done.stdout), strict=True
    ):
        compiled = Ddsbc().solve(model, **options).ddsbc
        assert best == pytest.approx(compiled.best, 1e-4), name
        assert max(bound, compiled.bound) <= min(best, compiled.best) + 1e-9, name


@inner
def step(tally):
    tally.count += 1


def count(arrays, tally, steps, divisor):
    arrays[0][0] += 1
    for _ in range(steps):
        step(tally)
    return 1.0 / divisor


@pytest.mark.parametrize(("seconds", "steps", "divisor"), [(0.05, 10**8, 1.0), (100, 3, 0.0)])
def test_a_call_that_fails_is_undone_and_compiled(seconds, steps, divisor):
    allowance, kernel = Allowance(), numba.njit(count, error_model="numpy")
    allowance.attach(kernel, is_cached=lambda: False)
    arrays, tally = (np.zeros(1),), np.zeros(1, [("count", int)]).view(np.recarray)[0]
    assert kernel(arrays, tally, 5, 2.0) == 0.5 and not kernel.signatures and allowance.spent
    allowance.seconds = seconds
    assert kernel(arrays, tally, steps, divisor) > 0 and kernel.signatures
    assert (arrays[0][0], tally.count) == (2, 5 + steps)


def double(x):
    return 2 * x


def halve(x):
    return x / 2


def negate(x):
    return -x


@pytest.fixture
def attached(monkeypatch, tmp_path):
    """An allowance of five plain calls, and a way to make kernels as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    ticks = iter(range(10**6))
    monkeypatch.setattr(plain, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    allowance = Allowance()
    allowance.seconds = 10  # a call reads the clock three times

    def kernel(function):
        dispatcher = numba.njit(function)
        dispatcher._cache = KernelCache(function)
        allowance.attach(dispatcher, dispatcher._cache.is_filled)
        return dispatcher

    return allowance, kernel


def test_each_solve_is_judged_by_its_own_kernels(attached):
    allowance, kernel = attached
    early, hot = kernel(halve), kernel(double)
    with allowance.one_solve():
        assert [early(4), *map(hot, range(6))] == [2, 0, 2, 4, 6, 8, 10]
    assert early.signatures and hot.signatures
    cached, other = kernel(halve), kernel(negate)
    with allowance.one_solve():
        assert (cached(4), cached(3.0), other(1)) == (2, 1.5, -1)
    assert cached.signatures == early.signatures and not cached.stats.cache_misses
    assert not other.signatures


def test_many_small_solves_end_up_compiled(attached):
    allowance, kernel = attached
    small, compiled = kernel(double), []
    for number in range(7):
        with allowance.one_solve():
            assert small(number) == 2 * number
        compiled.append(bool(small.signatures))
    assert compiled == [False] * 5 + [True] * 2
