"""Keep SCIP's libraries off the terminal: its LP solver and its error handler write there directly.

The streams belong to the whole process. So they are back during each callback, and are left alone
while the user has another thread: a stray line of SCIP's is better than a lost one of theirs.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyomo_ddnorm.numerics.threads import SOLVERS_TURN

_STREAMS = (1, 2)
SILENT_THREAD = "ddsbc: watches for Ctrl-C"


class Streams:
    """Standard output and error, switched between their files and nowhere."""

    def __init__(self) -> None:
        self._files: dict[int, int] = {}
        self._nowhere = -1

    @contextmanager
    def muted(self) -> Iterator[None]:
        with SOLVERS_TURN:
            _flush_c_streams()
            self._nowhere = os.open(os.devnull, os.O_WRONLY)
            for stream in _STREAMS:
                with suppress(OSError):  # a closed stream is quiet already
                    self._files[stream] = os.dup(stream)
            try:
                self.mute()
                yield
            finally:
                self.unmute()
                for descriptor in (self._nowhere, *self._files.values()):
                    os.close(descriptor)
                self._files = {}

    def mute(self) -> None:
        if sum(thread.name != SILENT_THREAD for thread in threading.enumerate()) == 1:
            for stream in self._files:
                os.dup2(self._nowhere, stream)

    def unmute(self) -> None:
        if self._files:
            _flush_c_streams()
        for stream, file in self._files.items():
            os.dup2(file, stream)


_C_LIBRARY = ctypes.PyDLL(None) if os.name == "posix" else None


def _flush_c_streams() -> None:
    if _C_LIBRARY is not None:
        _C_LIBRARY.fflush(None)
