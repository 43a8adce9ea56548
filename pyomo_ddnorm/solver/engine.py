"""One solve, whichever interface asks for it: read, search, settle the point, report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TextIO

from pyomo.core.base import Objective
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddnorm.modeling.points import Trail, settled, start_point
from pyomo_ddnorm.modeling.reader import (
    Reading,
    Selection,
    active,
    objective_sign,
    read_model,
    require_model,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.options import require_room
from pyomo_ddnorm.search.polish import onto_rows
from pyomo_ddnorm.search.result import Observer, Progress, Result, Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve
from pyomo_ddnorm.solver.callbacks import with_host_callbacks
from pyomo_ddnorm.solver.equations import with_equations_judged
from pyomo_ddnorm.solver.log import Log
from pyomo_ddnorm.solver.outcome import Outcome
from pyomo_ddnorm.solver.prices import Prices
from pyomo_ddnorm.solver.statistics import Statistics
from pyomo_ddnorm.solver.values import Values
from pyomo_ddnorm.version import __version__

VERSION = tuple(int(part) for part in __version__.split(".")[:3])
_GRACE_SECONDS = 0.2  # reading may overrun the limit by this, so a small model is always checked
_NO_HOST = "none"


class _Stopped(Exception):
    """The time ran out, or Ctrl-C came, while the model was being read."""


class Engine:
    """Reads the model anew each time, so no change is missed. What it keeps only saves time."""

    def __init__(self) -> None:
        self._memory: dict[str, Any] = {}
        self._matrices: list[Any] = []
        self._last: Values | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, ()

    def solve(
        self,
        model: Any,
        settings: Settings,
        streams: Sequence[TextIO],
        warmstart: bool,
        selection: Selection | None = None,
    ) -> Outcome:
        clock, log = Clock(settings.time_limit), Log(streams)
        require_model(model)
        objectives, constraints = selection or Selection()
        objectives = active(model, Objective) if objectives is None else objectives
        with clock.catching_interrupts():
            try:
                chosen = Selection(objectives, constraints)
                reading = read_model(model, self._matrices, lambda: _poll(clock), chosen)
            except _Stopped:
                ledger = Ledger(Problem.create(0), settings, clock, Observer())
                result = ledger.result(_NO_HOST, "stopped while reading the model")
                statistics = Statistics.of(result, objective_sign(objectives), (), result.seconds)
                log.finished(statistics)
                return Outcome(statistics, None, log.text, len(objectives))
            problem, read_seconds = reading.problem, clock.elapsed
            log.model_read(reading, read_seconds)
            StaleFlagManager.mark_all_as_stale()
            start = self._start(reading, warmstart)
            exact = reading.exact
            reading, result = self.search(reading, settings, start, clock, log)
            result = _on_its_rows(result, exact, reading, settings, clock)
        result = replace(result, seconds=clock.elapsed, notes=[*reading.warnings, *result.notes])
        values = prices = None
        if result.point is not None:
            self._last = values = Values(reading.columns, result.point)
            if result.status is not Status.UNBOUNDED:
                prices = Prices(reading, result.point, settings.time_limit)
        statistics = Statistics.of(result, reading.sign, problem.variable_names, read_seconds)
        log.finished(statistics)
        size = problem.size, len(problem.row_upper)
        return Outcome(statistics, values, log.text, len(objectives), size, prices)

    def search(
        self, reading: Reading, settings: Settings, start: Floats | None, clock: Clock, log: Log
    ) -> tuple[Reading, Result]:
        """Solves a reading, and returns it with any room that its rows were given.

        No model is infeasible for what its fixed variables miss within a row's tolerance.
        """
        eased = reading.with_near_misses_met()
        first = self._search(eased, settings, start, clock, log)
        in_doubt = reading.fixed_parts.any() and not reading.contradiction
        if first.status is not Status.INFEASIBLE or not in_doubt:
            return eased, first
        wide = reading.widened()
        settings = replace(settings, node_limit=max(settings.node_limit - first.nodes, 1))
        second = self._search(wide, settings, start, clock, Log([]))
        return wide, replace(second, nodes=first.nodes + second.nodes)

    def _search(
        self, reading: Reading, settings: Settings, start: Floats | None, clock: Clock, log: Log
    ) -> Result:
        problem, settings = reading.problem, with_host_callbacks(settings, reading)
        if reading.contradiction or not reading.columns.free:
            return _without_search(reading, Ledger(problem, settings, clock, Observer()))
        require_room(settings, problem)
        self._matrices = [loss.matrix for loss in problem.losses]
        trail = Trail(reading, settings.incumbent_callback)
        if reading.needs_settling:
            settings = replace(settings, incumbent_callback=trail.add)
        # An exception may leave the memory half written, so it is kept only on success.
        memory, self._memory = self._memory, {}
        posed = reading.equations.with_slack_limited(problem) if reading.equations else problem
        result = solve(posed, settings, start, clock, log, memory)
        self._memory = memory
        if result.point is None or not reading.needs_settling:
            return result
        point = trail.best_settled(result.point, settings.tolerance(result.best), clock)
        result = with_equations_judged(result, point, reading, settings)
        return _as_the_model_sees_it(result, point, problem, settings)

    def _start(self, reading: Reading, warmstart: bool) -> Floats | None:
        """The model's values if asked for, and else the last point, if it was of this model."""
        if warmstart:
            return start_point(reading, lambda variable: variable.value)
        if self._last is None or not self._last.shares_variables(reading.columns):
            return None
        return start_point(reading, self._last.get)


def _poll(clock: Clock) -> None:
    if clock.interrupted or clock.limit < math.inf and clock.elapsed > clock.limit + _GRACE_SECONDS:
        raise _Stopped


def _without_search(reading: Reading, ledger: Ledger) -> Result:
    """For a model that is plainly infeasible, or has nothing left to choose."""
    if reading.contradiction:
        ledger.note(reading.contradiction)
    else:
        ledger.offer(reading.problem.lower)
    ledger.prove(ledger.best)
    return ledger.result(_NO_HOST, "reading the model settled it")


def _on_its_rows(
    result: Result, exact: Problem, reading: Reading, settings: Settings, clock: Clock
) -> Result:
    """With a point that uses no tolerance of the `exact` rows, unless that would open the gap."""
    if result.point is None or result.status is Status.UNBOUNDED:
        return result
    moved = onto_rows(exact, result.point, Clock(clock.remaining + _GRACE_SECONDS))
    point = None if moved is result.point else settled(reading, moved)
    if point is None or not reading.problem.is_feasible(point):
        return result
    best = reading.problem.objective(point)
    floor = result.bound if result.status is Status.OPTIMAL else result.best
    if not abs(best - floor) <= settings.tolerance(best):
        return result
    bound = min(result.bound, best)
    return replace(
        result,
        point=point,
        best=best,
        bound=bound,
        root_bound=min(result.root_bound, bound),
        history=[*result.history[:-1], Progress(clock.elapsed, result.nodes, 0, bound, best)],
    )


def _as_the_model_sees_it(
    result: Result, point: Floats | None, problem: Problem, settings: Settings
) -> Result:
    """With the settled point for the host's. The proof stands only if the gap is still closed."""
    ledger = Ledger(problem, settings, Clock(), Observer())
    ledger.point = point
    ledger.best = math.inf if point is None else problem.objective(point)
    ledger.bound, ledger.root_bound = result.bound, result.root_bound
    ledger.history = result.history
    ledger.audit()  # the host's point has been audited, but this one may be worth less
    status = result.status
    if status is Status.OPTIMAL and (point is None or not ledger.closed):
        status = Status.STALLED
        if not ledger.notes:
            ledger.note(
                "The best point lost value when the arguments of its terms were evaluated exactly."
            )
    bound = min(ledger.bound, ledger.best)
    return replace(
        result,
        status=status,
        point=point,
        best=ledger.best,
        bound=bound,
        root_bound=min(ledger.root_bound, bound),
        notes=[*result.notes, *ledger.notes],
        history=ledger.history,
    )
