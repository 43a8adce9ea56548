"""Processes that stand in for threads, for a host whose node loop holds the interpreter lock.

loky starts them without running the user's script again, and keeps them for the next solve.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from multiprocessing.connection import Connection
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

    lifeline, _ = _lifeline(process)
    return ProcessPoolExecutor(
        count, timeout=_IDLE_SECONDS, initializer=_prepare, initargs=(lifeline,)
    )


@cache
def _lifeline(process: int) -> tuple[Connection, Connection]:
    """An idle pipe. Its second end closes with this process, however that ends."""
    return multiprocessing.Pipe(duplex=False)


def _prepare(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _end_with_parent(lifeline: Connection) -> None:
    """Or else a worker would wait for ever to hand in a report that nobody reads."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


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
