"""Where tasks run: in this thread, on a thread pool, or on any `concurrent.futures.Executor`."""

import pickle
import queue
import threading
import uuid
from collections import OrderedDict
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, for the controller to find)
from threadpoolctl import ThreadpoolController

from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.tasks import Host, Report, Task

_POLL_SECONDS = 0.05
_ATTEMPTS = 3  # then a task runs in this process, where a real error shows itself
_WARM_UP_NODES = 16  # the first nodes run here, which also compiles the kernels once
_RESIDENT_SOLVES = 2


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limits BLAS to `count` threads, until the block ends."""
    return _libraries().limit(limits=count, user_api="blas")


class HostPool:
    """Copies of a host, so that no two threads share one."""

    def __init__(self, host: Host) -> None:
        self._original = host
        self._spare: queue.SimpleQueue[Host] = queue.SimpleQueue()

    def explore(self, task: Task, clock: Clock) -> Report:
        try:
            host = self._spare.get_nowait()
        except queue.Empty:
            host = self._original.fork()
        report = host.explore(task, clock)
        self._spare.put(host)
        return report


_resident: OrderedDict[str, HostPool] = OrderedDict()
_resident_lock = threading.Lock()


def explore_remotely(solve: str, data: bytes | None, task: Task, seconds: float) -> Report | None:
    """Runs on a worker, which keeps the host between tasks. None asks for the data."""
    clock = Clock(seconds)
    with _resident_lock:
        if solve not in _resident:
            if data is None:
                return None
            _resident[solve] = HostPool(pickle.loads(data))
            while len(_resident) > _RESIDENT_SOLVES:
                _resident.popitem(last=False)
        pool = _resident[solve]
    with blas_threads(1):
        return pool.explore(task, clock)


class Workers:
    """Runs tasks. A task counts as running until its report is in, and a lost one runs again."""

    def __init__(self, host: Host, ledger: Ledger) -> None:
        settings = ledger.settings
        self._host, self._ledger, self._executor = host, ledger, settings.executor
        self.count = settings.threads if self._executor is None else _slots(ledger)
        if settings.cut_callback is not None:  # a user's callback runs in the caller's thread
            self.count, self._executor = 1, None
        self._parallel = self.count > 1 or self._executor is not None
        self._threads: ThreadPoolExecutor | None = None
        self._pool: HostPool | None = None
        self._solve, self._data = uuid.uuid4().hex, b""
        self._stopping = Clock()
        self._local: list[Task] = []
        self._futures: dict[Future[Report | None], tuple[Task, int]] = {}

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.interrupted = True
        for future in self._futures:
            future.cancel()
        if self._threads is not None:
            self._threads.shutdown()

    @property
    def running(self) -> list[Task]:
        return self._local + [task for task, _ in self._futures.values()]

    @property
    def idle(self) -> bool:
        """One task more than there are workers keeps them busy while the tree takes in a report."""
        return not self._local and len(self._futures) <= self.count

    def submit(self, task: Task, attempt: int = 0, with_data: bool = False) -> None:
        if not self._parallel or self._ledger.nodes < _WARM_UP_NODES or attempt >= _ATTEMPTS:
            self._local.append(task)
        elif self._executor is None:
            if self._threads is None or self._pool is None:
                self._threads, self._pool = (
                    ThreadPoolExecutor(self.count),
                    HostPool(self._host.fork()),
                )
            self._futures[self._threads.submit(self._pool.explore, task, self._stopping)] = task, 0
        else:
            self._data = self._data or pickle.dumps(self._host, pickle.HIGHEST_PROTOCOL)
            arguments = self._data if with_data else None, task, self._ledger.clock.remaining
            try:
                future = self._executor.submit(explore_remotely, self._solve, *arguments)
            except RuntimeError as error:  # it is broken or shut down
                self._ledger.note(f"The executor took no more work ({error}), so it ran here.")
                self._local.append(task)
            else:
                self._futures[future] = task, attempt

    def collect(self) -> list[tuple[Task, Report]]:
        """The reports that are ready, after a short wait at most."""
        if self._local:
            task = self._local.pop()
            return [(task, self._host.explore(task, self._ledger.clock))]
        reports = []
        for future in wait(self._futures, _POLL_SECONDS, FIRST_COMPLETED).done:
            task, attempt = self._futures.pop(future)
            try:
                report = future.result()
            except (Exception, CancelledError) as error:
                if self._executor is None:
                    raise
                self._ledger.note(f"A task was lost ({type(error).__name__}) and ran again.")
                self.submit(task, attempt + 1)
                continue
            if report is None:
                self.submit(task, attempt, with_data=True)
            else:
                reports.append((task, report))
        return reports


def _slots(ledger: Ledger) -> int:
    """How many tasks an executor runs at once: `threads` if that is set, else what it shows."""
    executor = ledger.settings.executor
    if ledger.settings.threads > 1:
        return ledger.settings.threads
    client = getattr(executor, "_client", None)  # Dask's
    if client is not None:
        return max(sum(client.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", 2))
