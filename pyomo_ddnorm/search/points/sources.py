"""The sources of points take turns, and one that has found better points gets more of the work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_ddnorm import mechanisms
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Run
from pyomo_ddnorm.search.points.descent import Descent
from pyomo_ddnorm.search.points.neighbourhoods import Neighbourhoods
from pyomo_ddnorm.search.points.patterns import Move, Point
from pyomo_ddnorm.search.points.starts import Starts
from pyomo_ddnorm.search.points.work import Work

_RUN = 0.5  # nominal seconds: the most that one descent takes at a time
_IDLE = 0.01  # what a source is charged if it had nothing to start from
_WANDER = 0.02  # of the best value: how much worse a point may be that restarts go on from


@dataclass
class _Source:
    name: str
    run: Callable[[], Point | None]
    repeats: bool = True
    needs_point: bool | None = None  # or False if it is of use only while there is none
    work: float = 0.0
    gains: int = 0

    @property
    def turn(self) -> float:
        """The source with the least goes next."""
        return self.work / (1 + self.gains)


class Sources:
    """The first run tries each start once. Restarts and neighbourhoods come after it."""

    def __init__(self, ledger: Ledger, search: Run, start: Floats | None = None) -> None:
        self._ledger = ledger
        self._work = Work(ledger.clock, ledger.settings.is_quick)
        self._descent = Descent(ledger, self._work)
        self._random = np.random.default_rng(ledger.settings.seed)
        self._neighbourhoods = Neighbourhoods(self._descent, search, self._random)
        self._starts = Starts(self._descent, self._neighbourhoods, self._random)
        self.guide: Floats | None = None  # a relaxation's point
        self._current: Point | None = None  # where restarts begin
        self._descended = math.inf  # the best value from which a descent has ended
        self._first = [] if ledger.settings.is_quick else self._first_sources()
        if self._first and ledger.point is not None and not ledger.point.any():
            self._descended = ledger.best  # the first start is that point
        if start is not None and (ledger.point is None or not np.array_equal(start, ledger.point)):
            self._first.insert(0, _Source("start", partial(self._starts.completed, start), False))
        self._first = _switched_on(self._first)
        self._later = _switched_on(self._later_sources())

    def _first_sources(self) -> list[_Source]:
        starts, solver = self._starts, self._descent.solver
        has_many_integers = self._neighbourhoods.has_many_integers
        sources = [_Source("nothing", starts.nothing, repeats=False)]
        if len(self._ledger.problem.entries):
            if solver.has_rows and not self._descent.followers:
                sources.append(_Source("reweighted", lambda: starts.reweighted(self.guide)))
            else:
                sources.append(_Source("path", starts.path, repeats=False))
            sources.append(_Source("without_terms", starts.without_terms, needs_point=False))
        if not (solver.is_convex or has_many_integers):
            sources.append(_Source("scattered", starts.scattered))
        return sources

    def _later_sources(self) -> list[_Source]:
        starts, around = self._starts, self._neighbourhoods
        sources = []
        if len(self._ledger.problem.entries.rows):
            sources.append(_Source("least_use", starts.least_use, needs_point=False))
        if len(around.integers):
            sources.append(
                _Source("integers", partial(self._around, around.of_integers), needs_point=True)
            )
        if len(around.switches) and not around.has_many_integers:
            sources.append(
                _Source("dropped", partial(self._restart, starts.dropped), needs_point=True)
            )
            sources.append(_Source("added", partial(self._restart, starts.added), needs_point=True))
            sources.append(
                _Source("resized", partial(self._restart, starts.resized), needs_point=True)
            )
        if len(around.switches) and self._descent.solver.has_rows and not self._descent.followers:
            sources.append(
                _Source("switches", partial(self._around, around.of_switches), needs_point=True)
            )
        return [*sources, _Source("relaxation", self._from_guide)]

    @property
    def is_first_run(self) -> bool:
        return bool(self._first) or self._ledger.best < self._descended

    def run_next(self) -> float:
        """Returns the work. A best point that has come from elsewhere is improved on first."""
        ledger = self._ledger
        if ledger.point is not None and ledger.best < self._descended:
            return self.run_given(ledger.point, "best")
        if self._first:
            source = self._first.pop(0)
            if source.repeats:
                self._later.append(source)
        elif able := [s for s in self._later if s.needs_point in (None, ledger.point is not None)]:
            source = min(able, key=lambda source: source.turn)
        else:
            return _RUN
        return self._run(source)

    def run_given(self, x: Floats, name: str) -> float:
        return self._run(_Source(name, partial(self._starts.rounded, x)))

    def run_anywhere(self) -> float:
        return self._run(_Source("scattered", self._starts.anywhere))

    def run_near(self) -> float:
        return self._run(_Source("agreement", partial(self._around, self._neighbourhoods.agreed)))

    def _run(self, source: _Source) -> float:
        ledger, work = self._ledger, self._work
        cutoff, before = ledger.settings.cutoff(ledger.best), work.spent
        was_descended = source.name == "best" or ledger.best >= self._descended
        work.limit = before + _RUN
        self._descent.source = source.name
        with np.errstate(all="ignore"):
            point = ledger.attempt(f"points/{source.name}", source.run)
        has_gained = ledger.best < cutoff
        if not work.is_over if has_gained else was_descended:
            self._descended = ledger.best
        if point is not None and point.is_feasible:
            self._go_on_from(point)
        work.add(0, calls=1)
        source.work += max(work.spent - before, _IDLE if point is None else 0.0)
        source.gains += has_gained
        return work.spent - before

    def _go_on_from(self, point: Point) -> None:
        """Restarts may wander from the best point, to one that is nearly as good."""
        best = self._ledger.best
        is_near = point.value <= best + _WANDER * abs(best) * self._random.random()
        if self._current is None or is_near or point.beats(self._current):
            self._current = point

    def _from_guide(self) -> Point | None:
        return None if self.guide is None else self._starts.completed(self.guide)

    def _restart(self, restart: Callable[[Point], Point | None]) -> Point | None:
        return None if self._current is None else restart(self._current)

    def _around(self, free: Callable[[Floats, Floats | None], Floats | None]) -> Point | None:
        x = self._ledger.point
        if x is None or (found := free(x, self.guide)) is None or np.array_equal(found, x):
            return None
        return self._descent.run(Move(found))


def _switched_on(sources: list[_Source]) -> list[_Source]:
    return [source for source in sources if mechanisms.is_on(f"points/{source.name}")]
