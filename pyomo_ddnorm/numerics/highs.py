"""HiGHS with every answer checked, and with nothing left behind in the process.

Each thread has at most one HiGHS scheduler. The first run makes it and fixes its size, and a fork
loses its workers. One that a run of ours makes is removed afterwards. One that is already there
is never removed, as we may be inside a callback of the run that uses it.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats

# By default HiGHS reads 1e20 as infinite, and refuses or drops coefficients far from 1.
_LITERAL = {
    "infinite_bound": np.inf,
    "infinite_cost": np.inf,
    "large_matrix_value": np.inf,
    "small_matrix_value": 1e-12,
}


class RefusedError(ArithmeticError):
    """HiGHS did not take some numbers, so the instance is not the model that was meant."""


def check(status: Any) -> None:
    """HiGHS reports a refusal only in the value that a call returns."""
    if status == highspy.HighsStatus.kError:
        raise RefusedError("HiGHS refused the model's numbers")


def set_options(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS {highs.version()} does not take {name}={value!r}")


def new_highs(matrix: Any, row_lower: Floats, row_upper: Floats, **options: Any) -> Any:
    """An instance with these rows, over columns that are fixed at zero and cost nothing."""
    highs: Any = highspy.Highs()
    set_options(highs, {"output_flag": False, "threads": 1} | _LITERAL | options)
    rows, zeros = sparse.csr_array(matrix), np.zeros(matrix.shape[1])
    check(highs.addVars(len(zeros), zeros, zeros))
    cells = rows.nnz, rows.indptr, rows.indices, rows.data
    check(highs.addRows(len(row_lower), row_lower, row_upper, *cells))
    return highs


def run(highs: Any) -> bool:
    """A short run of the simplex method. False if it ended in an error.

    It needs no workers, so a scheduler of any size will do.
    """
    if _suits_scheduler(highs):
        return _run_here(highs)
    threads = highs.getOptionValue("threads")[1]
    set_options(highs, {"threads": highspy.Highs.getThreadSchedulerNumThreads()})
    try:
        return _run_here(highs)
    finally:
        set_options(highs, {"threads": threads})


def run_watched(
    highs: Any, clock: Any, event: Any, stops: Callable[[Any], bool] | None = None
) -> bool:
    """Run until the clock expires, or `stops` says so of HiGHS's state.

    The callback also gives Python the chance to see Ctrl-C.
    """
    abandoned = threading.Event()

    def poll(call: Any) -> None:
        is_over = abandoned.is_set() or bool(stops and stops(call.data_out))
        call.data_in.user_interrupt = is_over or clock.expired

    set_options(highs, {"time_limit": highs.getRunTime() + clock.remaining})
    event.subscribe(poll)
    try:
        return _run_here(highs) if _suits_scheduler(highs) else _run_apart(highs, abandoned)
    finally:
        event.unsubscribe(poll)


def _suits_scheduler(highs: Any) -> bool:
    """Whether this thread has none, or has one with no workers for a run that wants none."""
    size = highspy.Highs.getThreadSchedulerNumThreads()
    return size == 0 or size == highs.getOptionValue("threads")[1] == 1


def _run_here(highs: Any) -> bool:
    makes_scheduler = highspy.Highs.getThreadSchedulerNumThreads() == 0
    try:
        return bool(highs.run() != highspy.HighsStatus.kError)
    finally:
        if makes_scheduler:
            highspy.Highs.resetThreadScheduler(True)


def _run_apart(highs: Any, abandoned: threading.Event) -> bool:
    """In a new thread. Better points are heard in this one, where a user's callback belongs."""
    improving = highs.cbMipImprovingSolution
    listeners = improving.callbacks
    calls = SimpleQueue[Any]()
    heard = threading.Semaphore(0)

    def relay(call: Any) -> None:
        if not abandoned.is_set():
            calls.put(call)
            heard.acquire()

    improving.callbacks = [relay]
    with ThreadPoolExecutor(1) as thread:
        try:
            outcome = thread.submit(_run_here, highs)
            outcome.add_done_callback(lambda _: calls.put(None))
            for call in iter(calls.get, None):
                for listener in listeners:
                    listener(call)
                heard.release()
        except BaseException:
            abandoned.set()
            heard.release()
            raise
    improving.callbacks = listeners
    return outcome.result()
