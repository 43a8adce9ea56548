"""Kernels that are not cached start as plain Python: a small model is done before they compile.

A plain call is an attempt. If it runs out of time, or meets arithmetic that Python treats otherwise
than numba does, its arrays are put back and the compiled kernel does the call again.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_SECONDS = 3.0
_MOST_BYTES = 1 << 27  # of a call's arrays, which are copied
_DIFFERENCES = ArithmeticError, ValueError, TypeError, IndexError, AttributeError


class _OutOfTime(BaseException):
    """No kernel catches it."""


class Allowance:
    """The `seconds` that one solve may run as plain Python, and what the process has `spent` so.

    One kernel has no more than that over all solves, so a long run of small models is compiled too.
    """

    def __init__(self) -> None:
        self.seconds = _SECONDS
        self.spent = 0.0
        self._spent_by_kernel: defaultdict[Any, float] = defaultdict(float)
        self._spent_by_solve = 0.0
        self._put_off: dict[Any, Callable[[], Any]] = {}  # compiles a kernel that this solve ran
        self._deadline = 0.0
        self._twins: dict[Any, Callable[..., Any]] = {}

    def close(self) -> None:
        """From now on, all kernels are compiled."""
        self.seconds = 0.0

    @contextmanager
    def one_solve(self) -> Iterator[None]:
        """What follows it starts afresh, and that includes reading the next model."""
        try:
            yield
        finally:
            if _is_main_thread():
                self._spent_by_solve = 0.0
                self._put_off.clear()

    def attach(self, dispatcher: Any, is_cached: Callable[[], bool]) -> None:
        """numba asks `_compile_for_args` for what to call. If it renames that, it just compiles."""
        compiled: Any = getattr(dispatcher, "_compile_for_args", None)

        def attempt(*args: Any) -> Any:
            started = time.perf_counter()
            self._deadline = started + self._left(dispatcher)
            self._put_off[dispatcher] = partial(compiled, *args)
            saved = [(array, array.copy()) for array in _arrays(args) if array.flags.writeable]
            try:
                with np.errstate(all="ignore"):
                    return self._twin(dispatcher.py_func)(*args)
            except (_OutOfTime, *_DIFFERENCES):
                for array, before in saved:
                    array[...] = before
            finally:
                self._charge(dispatcher, time.perf_counter() - started)
            self._give_up()
            return dispatcher(*args)

        def choose(*args: Any) -> Any:
            if not self.seconds or not _is_main_thread():
                return compiled(*args)
            if is_cached() and dispatcher._cache.holds(dispatcher, args):
                return compiled(*args)
            size = sum(array.nbytes for array in _arrays(args))
            if self._left(dispatcher) > 0 and size <= _MOST_BYTES:
                return attempt
            self._give_up()
            return compiled(*args)

        dispatcher._compile_for_args = choose

    def _left(self, dispatcher: Any) -> float:
        return self.seconds - max(self._spent_by_solve, self._spent_by_kernel[dispatcher])

    def _charge(self, dispatcher: Any, seconds: float) -> None:
        self.spent += seconds
        self._spent_by_solve += seconds
        self._spent_by_kernel[dispatcher] += seconds

    def _give_up(self) -> None:
        """Compiles all that this solve has run or will run, so that a later process finds it."""
        self._spent_by_solve = math.inf
        while self._put_off:
            _, compile_kernel = self._put_off.popitem()
            compile_kernel()

    def _twin(self, function: FunctionType) -> Callable[..., Any]:
        """The function with plain twins for all that it calls. Each call looks at the time."""
        if function not in self._twins:
            scope = dict(function.__globals__)
            plain = FunctionType(
                function.__code__, scope, None, function.__defaults__, function.__closure__
            )

            def watched(*args: Any, **keywords: Any) -> Any:
                if time.perf_counter() > self._deadline:
                    raise _OutOfTime
                return plain(*args, **keywords)

            self._twins[function] = watched
            package = function.__module__.partition(".")[0]
            for name in _names(function.__code__):
                item = function.__globals__.get(name)
                callee = getattr(item, "py_func", item)
                if isinstance(callee, FunctionType) and callee.__module__.startswith(package):
                    scope[name] = self._twin(callee)
        return self._twins[function]


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _arrays(items: tuple[Any, ...]) -> Iterator[np.ndarray]:
    """A record counts as the array that it is a view of."""
    for item in items:
        if isinstance(item, tuple):
            yield from _arrays(item)
        elif isinstance(item, np.ndarray):
            yield item
        elif isinstance(item, np.void):
            yield np.asarray(item)


ALLOWANCE = Allowance()
