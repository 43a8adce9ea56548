"""Processes that stand in for threads, for a host whose node loop holds the interpreter lock.

loky starts them without running the user's script again, and keeps them for the next solve.
"""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

_IDLE_SECONDS = 30


class ProcessPool:
    """Starts at once. Ctrl-C reaches every process of a terminal, so its workers ignore it."""

    def __init__(self, count: int) -> None:
        with _interrupts_held_back():
            try:
                self.executor = _executor(count, os.getpid())
                self.first_answer = self.executor.submit(int)
            except RuntimeError:  # since the last solve, it broke or was shut down
                _executor.cache_clear()
                self.executor = _executor(count, os.getpid())
                self.first_answer = self.executor.submit(int)

    @property
    def ready(self) -> bool:
        """Whether a task would start without delay. Raises if the workers could not start."""
        return self.first_answer.done() and self.first_answer.result() == 0

    def release(self) -> None:
        """A child process would wait for its idle children before it exits, so it keeps none."""
        if multiprocessing.parent_process() is not None:
            self.executor.shutdown(kill_workers=True)


@lru_cache(maxsize=1)
def _executor(count: int, process: int) -> Any:
    """Not loky's reusable executor, which is the user's. A forked process needs one of its own."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(count, timeout=_IDLE_SECONDS, initializer=_prepare)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """A new process inherits the mask, which covers it while it imports."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
