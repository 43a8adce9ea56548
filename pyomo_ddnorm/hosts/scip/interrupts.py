"""Ctrl-C during SCIP's long steps. SCIP notes the key, but by itself it lets an LP run on."""

import ctypes
import signal
import threading
from collections.abc import Callable

import pyscipopt
from pyscipopt import SCIP_STAGE, Model

from pyomo_ddnorm.hosts.scip.quiet import SILENT_THREAD
from pyomo_ddnorm.search.clock import Clock

_POLL_SECONDS = 0.05


def clock_hears_interrupts() -> bool:
    """If so SCIP listens for it, since Python hears nothing during SCIP's own steps."""
    listener = getattr(signal.getsignal(signal.SIGINT), "__module__", None)
    return threading.current_thread() is threading.main_thread() and listener == Clock.__module__


def optimize(model: Model, clock: Clock) -> None:
    """Where it can, it has a second thread break off the LP."""
    break_off = _lp_breaker(model) if clock_hears_interrupts() else None
    if break_off is None:
        model.optimize()
        return
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL_SECONDS):
            if model.getStage() == SCIP_STAGE.SOLVING and break_off():
                clock.interrupted = True

    watcher = threading.Thread(target=watch, name=SILENT_THREAD, daemon=True)
    watcher.start()
    try:
        model.optimizeNogil()
    finally:
        finished.set()
        watcher.join()


def _lp_breaker(model: Model) -> Callable[[], bool] | None:
    """A function that stops the LP if Ctrl-C was pressed, from calls that PySCIPOpt lacks."""
    try:
        library = ctypes.PyDLL(pyscipopt.scip.__file__)
        pressed, interrupt = library.SCIPpressedCtrlC, library.SCIPinterruptLP
    except (OSError, AttributeError):  # this platform does not pass on SCIP's symbols
        return None
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    scip = ctypes.c_void_p(unwrap(model.to_ptr(give_ownership=False), b"scip"))

    def break_off() -> bool:
        if was_pressed := bool(pressed(scip)):
            interrupt(scip, 1)
        return was_pressed

    return break_off
