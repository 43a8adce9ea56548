"""Where tasks run: in this thread, on threads or processes, or on the user's executor."""

from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from functools import cached_property

from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.parallel.processes import ProcessPool
from pyomo_ddnorm.search.parallel.remote import Pending, Remote
from pyomo_ddnorm.search.tasks import Explorer, ExplorerPool, Report, Task

_POLL_SECONDS = 0.05
_ATTEMPTS = 3  # then a task runs in this process, where a real error shows itself
_WARM_UP_NODES = 16  # the first nodes run here, which also compiles the kernels once
_SECONDS_BEFORE_PROCESSES = 0.2  # a shorter solve would be over before they had started


def workers_for(explorer: Explorer, ledger: Ledger) -> "Workers":
    settings = ledger.settings
    if settings.has_node_callbacks:  # a user's callback runs in the caller's thread
        return Workers(explorer, ledger)
    if settings.executor is not None:
        return _Executor(explorer, ledger, Remote(settings.executor, explorer, settings.threads))
    if settings.threads == 1:
        return Workers(explorer, ledger)
    return (_Threads if explorer.compiled else _Processes)(explorer, ledger)


class Workers:
    """Runs tasks in this thread. A task counts as running until its report is in."""

    def __init__(self, explorer: Explorer, ledger: Ledger) -> None:
        self._explorer = explorer
        self._ledger = ledger
        self.count = 1
        self._local: list[Task] = []
        self._futures: dict[Pending, tuple[Task, int]] = {}  # with the attempts that were lost

    def close(self) -> None:
        for future in self._futures:
            future.cancel()

    @property
    def running(self) -> list[Task]:
        return self._local + [task for task, _ in self._futures.values()]

    @property
    def idle(self) -> bool:
        """One task more than there are workers keeps them busy while the tree takes in a report."""
        return not self._local and len(self._futures) <= self.count

    def submit(self, task: Task) -> None:
        if self._ledger.nodes < _WARM_UP_NODES or not self._send(task):
            self._local.append(task)

    def collect(self) -> list[tuple[Task, Report]]:
        """The reports that are ready, after one task in this thread or a short wait."""
        reports = []
        if self._local:
            task = self._local.pop()
            reports.append((task, self._explorer.explore(task, self._ledger.clock)))
        for future in wait(self._futures, 0 if reports else _POLL_SECONDS, FIRST_COMPLETED).done:
            task, attempt = self._futures.pop(future)
            if (report := self._receive(future, task, attempt)) is not None:
                reports.append((task, report))
        return reports

    def _send(self, task: Task) -> bool:
        """Start a task elsewhere, if there is such a place."""
        return False

    def _receive(self, future: Pending, task: Task, attempt: int) -> Report | None:
        """None if the task had to be started again."""
        return future.result()


class _Threads(Workers):
    def __init__(self, explorer: Explorer, ledger: Ledger) -> None:
        super().__init__(explorer, ledger)
        self.count = ledger.settings.threads
        self._stopping = Clock()
        self._threads = ThreadPoolExecutor(self.count)

    @cached_property
    def _pool(self) -> ExplorerPool:
        return ExplorerPool(self._explorer.fork())

    def close(self) -> None:
        self._stopping.interrupted = True
        super().close()
        self._threads.shutdown()

    def _send(self, task: Task) -> bool:
        self._futures[self._threads.submit(self._pool.explore, task, self._stopping)] = task, 0
        return True


class _Executor(Workers):
    """A task that is lost runs again."""

    def __init__(self, explorer: Explorer, ledger: Ledger, remote: Remote | None) -> None:
        super().__init__(explorer, ledger)
        self._remote = remote
        self.count = 1 if remote is None else remote.slots

    def _send(self, task: Task, attempt: int = 0, asker: Pending | None = None) -> bool:
        if self._remote is None or attempt >= _ATTEMPTS:
            return False
        try:
            future = self._remote.submit(task, self._ledger.clock.remaining, attempt > 0, asker)
        except (RuntimeError, OSError) as error:  # it is broken or shut down
            self._ledger.note(f"The executor took no more work ({error}), so it ran here.")
            self._remote = None
            self.count = 1
            return False
        self._futures[future] = task, attempt
        return True

    def _receive(self, future: Pending, task: Task, attempt: int) -> Report | None:
        try:
            if (report := future.result()) is not None:
                return report
            sent = self._send(task, attempt, asker=future)
        except (Exception, CancelledError) as error:
            self._ledger.note(f"A task was lost ({type(error).__name__}) and ran again.")
            sent = self._send(task, attempt + 1)
        if not sent:
            self._local.append(task)
        return None


class _Processes(_Executor):
    """An executor of our own. Tasks run in this thread until its processes have started."""

    def __init__(self, explorer: Explorer, ledger: Ledger) -> None:
        super().__init__(explorer, ledger, None)
        self._pool: ProcessPool | None = None
        self._is_waiting = True

    def close(self) -> None:
        """Tasks that were sent run to their end, which is soon, and the pool stays usable."""
        if self._pool is not None:
            self._pool.release()

    def submit(self, task: Task) -> None:
        if self._is_waiting and self._ledger.clock.elapsed > _SECONDS_BEFORE_PROCESSES:
            self._connect()
        super().submit(task)

    def _connect(self) -> None:
        threads = self._ledger.settings.threads
        try:
            self._pool = self._pool or ProcessPool(threads)
            if self._pool.ready:
                self._remote = Remote(self._pool.executor, self._explorer, threads)
                self.count = threads
                self._is_waiting = False
        except Exception as error:  # a daemon, for one, may have no children
            self._is_waiting = False
            self._ledger.note(f"No process could be started ({error}), so one thread did the work.")
