"""Where tasks run: in this thread, on a thread pool, or on any `concurrent.futures.Executor`."""

from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from functools import cached_property

from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.remote import Pending, Remote
from pyomo_ddnorm.search.tasks import Host, HostPool, Report, Task

_POLL_SECONDS = 0.05
_ATTEMPTS = 3  # then a task runs in this process, where a real error shows itself
_WARM_UP_NODES = 16  # the first nodes run here, which also compiles the kernels once


class Workers:
    """Runs tasks. A task counts as running until its report is in, and a lost one runs again."""

    def __init__(self, host: Host, ledger: Ledger) -> None:
        settings = ledger.settings
        self._host, self._ledger, self._remote, self.count = host, ledger, None, settings.threads
        if settings.cut_callback is not None:  # a user's callback runs in the caller's thread
            self.count = 1
        elif settings.executor is not None:
            self._remote = Remote(settings.executor, host, settings.threads)
            self.count = self._remote.slots
        self._threads = ThreadPoolExecutor(self.count)  # starts no thread until it has work
        self._stopping = Clock()
        self._local: list[Task] = []
        self._futures: dict[Pending, tuple[Task, int]] = {}

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.interrupted = True
        for future in self._futures:
            future.cancel()
        self._threads.shutdown()

    @cached_property
    def _pool(self) -> HostPool:
        return HostPool(self._host.fork())

    @property
    def running(self) -> list[Task]:
        return self._local + [task for task, _ in self._futures.values()]

    @property
    def idle(self) -> bool:
        """One task more than there are workers keeps them busy while the tree takes in a report."""
        return not self._local and len(self._futures) <= self.count

    def submit(self, task: Task, attempt: int = 0, asker: Pending | None = None) -> None:
        alone = self.count == 1 and self._remote is None
        if alone or self._ledger.nodes < _WARM_UP_NODES or attempt >= _ATTEMPTS:
            self._local.append(task)
        elif self._remote is None:
            self._futures[self._threads.submit(self._pool.explore, task, self._stopping)] = task, 0
        else:
            seconds = self._ledger.clock.remaining
            try:
                future = self._remote.submit(task, seconds, attempt > 0, asker)
            except (RuntimeError, OSError) as error:  # it is broken or shut down
                self._ledger.note(f"The executor took no more work ({error}), so it ran here.")
                self._remote, self.count = None, 1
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
                if self._ledger.settings.executor is None:
                    raise
                self._ledger.note(f"A task was lost ({type(error).__name__}) and ran again.")
                self.submit(task, attempt + 1)
                continue
            if report is None:
                self.submit(task, attempt, asker=future)
            else:
                reports.append((task, report))
        return reports
