"""Calls in another process, maybe of another interpreter, that can be cut off."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

T = TypeVar("T")

SETUP_SECONDS = 300.0  # for importing, compiling and building a model
_POOLS = ("OMP", "OPENBLAS", "MKL", "NUMBA")
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in _POOLS} | {"VECLIB_MAXIMUM_THREADS": "1"}

_to_parent: IO[bytes] | None = None


class CallFailed(Exception):
    """The function raised, or its process died."""


class CutOff(CallFailed):
    """The timed part of a call went on too long, and its process was killed."""


class Worker:
    """A process that lives from call to call, so that what it has compiled stays compiled."""

    def __init__(
        self, python: str = sys.executable, environment: Mapping[str, str] = ONE_THREAD
    ) -> None:
        self._command = [python, "-c", f"from {__name__} import serve; serve()"]
        path = [str(Path(__file__).resolve().parent.parent), os.environ.get("PYTHONPATH")]
        self._environment = {**os.environ, **environment}
        self._environment["PYTHONPATH"] = os.pathsep.join(filter(None, path))
        self._process: Any = None  # a Popen, while one runs
        self._messages: queue.Queue = queue.Queue()

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def call(self, function: Callable[..., T], *arguments: Any, patience: float = 60.0) -> T:
        """function(*arguments), which has `patience` seconds from each `begin_timed_part`."""
        with contextlib.suppress(BrokenPipeError):  # the listener reports the death
            _send(self._running().stdin, (function, arguments))
        kind, content = self._receive(SETUP_SECONDS, CallFailed)
        while kind == "timing":
            kind, content = self._receive(patience, CutOff)
        if kind == "died":
            raise CallFailed(f"the process ended with code {self.stop()}")
        if kind == "raised":
            raise CallFailed(content)
        return content

    def stop(self) -> int | None:
        """End the process, and return its exit code. The next call starts another."""
        process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)
        process.kill()
        return process.wait()

    def _running(self) -> Any:
        if self._process is None:
            self._process = subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=self._environment
            )
            self._messages = queue.Queue()
            ends = self._process.stdout, self._messages
            threading.Thread(target=_listen, args=ends, daemon=True).start()
        return self._process

    def _receive(self, seconds: float, failure: type[CallFailed]) -> tuple[str, Any]:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            self.stop()
            raise failure(f"killed after {seconds:.3g} s") from None


def begin_timed_part() -> None:
    """Tell the parent, if there is one, that set-up is over and its patience starts to run."""
    if _to_parent is not None:
        _send(_to_parent, ("timing", None))


def serve() -> None:
    """The worker's loop. Whatever a solver prints is dropped."""
    global _to_parent
    _to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which stops us
    requests = open(0, "rb")
    while requests.peek(1):
        function, arguments = pickle.load(requests)
        try:
            reply = "returned", function(*arguments)
        except Exception as error:
            reply = "raised", " ".join(f"{type(error).__name__}: {error}".split())
        _send(_to_parent, reply)


def _listen(stream: IO[bytes], messages: queue.Queue) -> None:
    with stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(stream))
    messages.put(("died", None))


def _send(stream: IO[bytes], message: object) -> None:
    _PortablePickler(stream, protocol=5).dump(message)
    stream.flush()


class _PortablePickler(pickle.Pickler):
    """numpy's own pickles name private modules, which differ between numpy 1 and 2."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return _array, (value.tobytes(), value.dtype.str, value.shape)
        if isinstance(value, np.generic):
            return type(value.item()), (value.item(),)
        return NotImplemented


def _array(content: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(content, dtype).reshape(shape).copy()


def peak_bytes() -> int:
    """The most memory that this process has had resident."""
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS gives bytes
