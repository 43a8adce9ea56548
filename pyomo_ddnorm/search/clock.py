"""The time limit and Ctrl-C, which long loops poll."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_ddnorm.numerics.jit import compile_seconds

_PRODUCTS_PER_SECOND = 1e10


class Clock:
    """Counts seconds since it was made, apart from those spent compiling."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.interrupted = False
        self.work = 0.0  # nominal seconds, which the hosts count
        self._started, self._compiled_before = time.perf_counter(), compile_seconds()

    @property
    def compiling(self) -> float:
        return compile_seconds() - self._compiled_before

    @property
    def elapsed(self) -> float:
        return max(time.perf_counter() - self._started - self.compiling, 0.0)

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.limit - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0.0

    def affords(self, products: float) -> bool:
        """Whether dense algebra of this size, which cannot be cut short, should end in time."""
        return products < _PRODUCTS_PER_SECOND * (self.remaining + 0.2)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """A first Ctrl-C makes the clock expire, and a second raises KeyboardInterrupt."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def interrupt(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
