"""With an empty cache, kernels start as plain Python: a small model is done before they compile.

A plain call is an attempt. If it runs out of time, or meets arithmetic that Python treats otherwise
than numba does, its arrays are put back and the compiled kernel does the call again.
"""

import threading
import time
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_SECONDS = 3.0  # for a whole process
_MOST_BYTES = 1 << 27  # of a call's arrays, which are copied
_DIFFERENCES = ArithmeticError, ValueError, TypeError, IndexError, AttributeError


class _OutOfTime(BaseException):
    """No kernel catches it."""


class Allowance:
    """The time that kernels may run as plain Python, and how much of it they have `spent`."""

    def __init__(self) -> None:
        self.seconds, self.spent, self._deadline = _SECONDS, 0.0, 0.0
        self._twins: dict[Any, Callable[..., Any]] = {}

    def close(self) -> None:
        """From now on, all kernels are compiled."""
        self.seconds = 0.0

    def attach(self, dispatcher: Any, is_cached: Callable[[], bool]) -> None:
        """numba asks `_compile_for_args` for what to call. If it renames that, it just compiles."""
        compiled = getattr(dispatcher, "_compile_for_args", None)

        def attempt(*args: Any) -> Any:
            saved = [(array, array.copy()) for array in _arrays(args) if array.flags.writeable]
            started = time.perf_counter()
            self._deadline = started + self.seconds - self.spent
            try:
                with np.errstate(all="ignore"):
                    return self._twin(dispatcher.py_func)(*args)
            except (_OutOfTime, *_DIFFERENCES):
                self.close()
                for array, before in saved:
                    array[...] = before
            finally:
                self.spent += time.perf_counter() - started
            return dispatcher(*args)

        def choose(*args: Any) -> Any:
            if self.spent < self.seconds and self._suits(args) and not is_cached():
                return attempt
            self.close()  # a cache that is in use is worth filling
            return compiled(*args)  # type: ignore[misc]

        dispatcher._compile_for_args = choose

    def _suits(self, args: tuple[Any, ...]) -> bool:
        is_alone = threading.current_thread() is threading.main_thread()
        return is_alone and sum(array.nbytes for array in _arrays(args)) <= _MOST_BYTES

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
