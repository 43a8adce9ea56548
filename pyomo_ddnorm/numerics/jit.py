"""How kernels are compiled and cached, and how long that has taken."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numba
from numba.core import compiler, event

from pyomo_ddnorm.numerics.kernel_cache import KernelCache
from pyomo_ddnorm.numerics.plain import ALLOWANCE

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_inner_njit: Any = partial(_njit, _nrt=False, no_cpython_wrapper=True)
# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


class _OptimisedInCaller(compiler.Compiler):
    """LLVM optimises a kernel together with all that it calls, so inner ones need no own turn.

    If numba renames the method that is switched off here, compiling only gets slower.
    """

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().compile_extra(function)


def kernel(function: Function) -> Function:
    """A cached kernel that Python calls. It may allocate arrays."""
    return _cached(_njit(function, _nrt=True))


def lean_kernel(function: Function) -> Function:
    """A cached kernel that Python calls. It allocates nothing, so it counts no references."""
    return _cached(_njit(function, _nrt=False))


def inner(function: Function) -> Function:
    """A kernel that only other kernels may call, cached as part of them. It allocates nothing."""
    return _inner_njit(function, fastmath=False, pipeline_class=_OptimisedInCaller)


def vectorised(function: Function) -> Function:
    """An `inner` kernel whose sums may be reordered."""
    return _inner_njit(function, fastmath=_REORDER)


def _cached(dispatcher: Any) -> Any:
    if hasattr(dispatcher, "py_func"):  # or else NUMBA_DISABLE_JIT is set
        with suppress(RuntimeError):  # nowhere to write: compile in each process
            dispatcher._cache = KernelCache(dispatcher.py_func)
        ALLOWANCE.attach(dispatcher, getattr(dispatcher._cache, "is_filled", bool))
    return dispatcher


class _CompileTimer(event.Listener):
    """Adds up the time during which some thread holds or awaits numba's compiler lock."""

    def __init__(self) -> None:
        self.seconds, self.depth, self.since = 0.0, 0, 0.0

    def on_start(self, _: event.Event) -> None:
        if self.depth == 0:
            self.since = time.perf_counter()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        if self.depth == 1:
            self.seconds += time.perf_counter() - self.since
        self.depth -= 1


class _CompileNotice(event.Listener):
    """Says once that the pause is compilation. Loading from the cache raises no such event."""

    said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("pyomo_ddnorm"):
            self.said = True
            logging.getLogger("pyomo_ddnorm").warning(
                "ddsbc is compiling its kernels. This can take a minute, is cached for later "
                "runs, and does not count against the time limit."
            )

    def on_end(self, _: event.Event) -> None:
        """Nothing to say when it is over."""


_TIMER = _CompileTimer()
event.register("numba:compiler_lock", _TIMER)
event.register("numba:compile", _CompileNotice())


def compile_seconds() -> float:
    """Seconds that this process has spent compiling kernels, loading them, or doing without."""
    running = time.perf_counter() - _TIMER.since if _TIMER.depth else 0.0
    return _TIMER.seconds + running + ALLOWANCE.spent
