"""Tasks on an executor. Each worker gets the explorer once, and keeps it between tasks."""

import pickle
import threading
import uuid
from collections import OrderedDict
from concurrent.futures import Executor, Future
from weakref import WeakSet

from pyomo_ddnorm.numerics.threads import blas_threads
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.tasks import Explorer, ExplorerPool, Report, Task

Pending = Future[Report | None]

_RESIDENT_SOLVES = 2
_resident: OrderedDict[str, ExplorerPool] = OrderedDict()
_resident_lock = threading.Lock()


def explore_remotely(solve: str, data: bytes | None, task: Task, seconds: float) -> Report | None:
    """Runs on a worker. None asks for the data."""
    clock = Clock(seconds)
    with _resident_lock:
        if solve not in _resident:
            if data is None:
                return None
            _resident[solve] = ExplorerPool(pickle.loads(data))
            while len(_resident) > _RESIDENT_SOLVES:
                _resident.popitem(last=False)
        pool = _resident[solve]
    with blas_threads(1):
        return pool.explore(task, clock)


class Remote:
    """Submits one search's tasks. Dask moves the data itself, and other workers ask for it."""

    def __init__(self, executor: Executor, explorer: Explorer, threads: int) -> None:
        self._executor = executor
        self._explorer = explorer
        self._solve = uuid.uuid4().hex
        self._dask = getattr(executor, "_client", None)
        self._data = b""
        self._scattered = None
        self._carrier: Pending | None = None
        self._sent_since_copy: WeakSet[Pending] = WeakSet()
        if threads > 1:
            self.slots = threads
        elif self._dask is not None:
            self.slots = max(sum(self._dask.nthreads().values()), 1)
        else:
            self.slots = int(getattr(executor, "_max_workers", 2))

    def submit(self, task: Task, seconds: float, retry: bool, asker: Pending | None) -> Pending:
        """`asker` is the run of this task that asked for the data, if one did.

        After a loss, the scattered data may be gone too, so a `retry` does not rely on it.
        """
        if not self._data:
            self._data = pickle.dumps(self._explorer, pickle.HIGHEST_PROTOCOL)
            if self._dask is not None:
                self._scattered = self._dask.scatter(self._data, broadcast=True, hash=False)
        if retry:
            self._scattered = None
        # A task that was sent before the last copy arrived asks too, and need only be sent again.
        carries = asker in self._sent_since_copy
        data = self._data if carries else self._scattered
        arrived = self._carrier is None or self._carrier.done()
        future = self._executor.submit(explore_remotely, self._solve, data, task, seconds)
        if carries:
            self._carrier = future
            self._sent_since_copy = WeakSet()
        elif arrived:
            self._sent_since_copy.add(future)
        return future
