"""When the search for points runs: before a costly root, and then by the share that it earns."""

from functools import cached_property

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger, Points
from pyomo_ddnorm.search.outer.rounds import Run
from pyomo_ddnorm.search.points.sources import Sources

_SHARE = 0.6  # of the host's work, at first and after each gain
_PATIENCE = 0.5  # nominal seconds without a gain, after which the share has halved
_FAILURE = 0.04  # the least that a run with no gain counts for
_WIDE = 0.01  # a narrower gap earns a smaller share
_LONG = 2.0  # nominal seconds of a host's work. Until then the share is smaller.
_SHORT = 0.01  # nominal seconds: a host that ends within this is not kept waiting
_WORK_PER_CELL, _WORK_PER_DATUM = 2e-5, 1e-7  # of a root, in the rows and in a wide loss
_TESTS, _TESTED_VARIABLES = 5, 200  # starts, and variables in all of them


class PointSearch(Points):
    """For one ledger. `search` solves a neighbourhood."""

    def __init__(self, ledger: Ledger, search: Run, start: Floats | None) -> None:
        self._ledger = ledger
        self._search = search
        self._start = start
        self._credit = -_SHORT
        self._idle = 0.0  # the work since the last gain

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self._ledger, self._search, self._start)

    def lead(self, cells: int = 0) -> None:
        """For about as long as the root will take, and longer while there is no point."""
        ledger = self._ledger
        ledger.offer(ledger.problem.snap(0 * ledger.problem.linear), "nothing")
        self._credit += _root_work(ledger.problem) + _WORK_PER_CELL * cells
        if self._credit <= 0:
            return
        while self._is_first_run and (self._credit > 0 or ledger.point is None):
            self._run()
        self._credit = min(self._credit, 0.0)

    def finish_first_run(self) -> None:
        while self._is_first_run:
            self._run()

    def start_from(self, x: Floats) -> None:
        if not (self._is_over or self._ledger.settings.is_quick):
            self._sources.guide = x
            self._sources.run_given(x, "relaxation")

    def search_near(self, x: Floats) -> None:
        if not self._is_over:
            self._sources.guide = x
            self._sources.run_near()

    def test_bound(self) -> None:
        for _ in range(min(_TESTS, _TESTED_VARIABLES // self._ledger.problem.size)):
            if not self._ledger.clock.expired:
                self._sources.run_anywhere()

    def take_share(self, work: float, guide: Floats | None, bound: float) -> None:
        if self._ledger.settings.is_quick:
            return
        self._credit += work * self._share(max(bound, self._ledger.bound))
        if self._credit > 0 and guide is not None:
            self._sources.guide = guide
        while self._credit > 0 and not self._is_over:
            self._run()

    def _run(self) -> None:
        ledger = self._ledger
        cutoff = ledger.settings.cutoff(ledger.best)
        work = self._sources.run_next()
        self._credit -= work
        self._idle = 0.0 if ledger.best < cutoff else self._idle + max(work, _FAILURE)

    @property
    def _is_over(self) -> bool:
        """The limit on nodes does not stop it, as it searches none of the tree's."""
        ledger = self._ledger
        return ledger.closed or ledger.unbounded or ledger.clock.expired

    @property
    def _is_first_run(self) -> bool:
        return not self._is_over and self._sources.is_first_run

    def _share(self, bound: float) -> float:
        """Of the host's own work."""
        ledger = self._ledger
        if ledger.point is None:
            return 1.0
        gap = max(ledger.best - bound, 0.0)  # tolerances may put a bound above the best point
        width = 1.0 if gap >= _WIDE * abs(ledger.best) else gap / (_WIDE * abs(ledger.best))
        ramp = min(ledger.clock.work / _LONG, 1.0)
        return _SHARE * width * ramp / (1 + self._idle / _PATIENCE)


def has_patterns(problem: Problem) -> bool:
    """A linear or convex model with no terms is left to its host."""
    if len(problem.entries):
        return all(scale.exact for scale in problem.entries.scales)
    return bool(problem.formulas) or not is_convex(problem)


def _root_work(problem: Problem) -> float:
    cells = problem.rows.nnz + len(problem.row_upper)
    if len(problem.row_upper) > 1 or problem.formulas:
        cells += problem.size
    wide = (loss.matrix for loss in problem.losses if len(loss.columns) > len(loss.target))
    return _WORK_PER_CELL * cells + min(_WORK_PER_DATUM * sum(m.size for m in wide), 2 * _SHORT)
