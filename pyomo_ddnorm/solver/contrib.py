"""The interface of `pyomo.contrib.solver`."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)

from pyomo_ddnorm.search.options import OPTIONS, require_known, settings_from
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.engine import VERSION, Engine
from pyomo_ddnorm.solver.outcome import Outcome
from pyomo_ddnorm.solver.prices import NoPricesError

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
}
# Pyomo 6.11 renamed the class.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class Config(BranchAndBoundConfig):
    """Pyomo's usual entries, and one for each option. None leaves an option at its default."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, (_, description) in OPTIONS.items():
            if name not in self:
                self.declare(name, ConfigValue(description=description))
        self.declare("logfile", ConfigValue(domain=Path(), description="A file for the log."))
        self.declare("warmstart", ConfigValue(False, Bool, "Start from the model's values."))


class SolutionLoader(_Loader):
    """Holds its own copy of the point, so it outlives later solves."""

    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._pyomo_model, self._outcome = model, outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if self._outcome.values is None:
            raise NoSolutionError()
        return self._outcome.values.select(vars_to_load)

    get_primals = get_vars  # its name before Pyomo 6.11

    def load_solution(self) -> None:
        if self._outcome.values is None:
            raise NoSolutionError()
        self._outcome.load(self._pyomo_model)

    def load_import_suffixes(self) -> None:
        self._outcome.load_suffixes(self._pyomo_model)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        with explaining("duals", NoDualsError):
            return self._outcome.prices.duals(cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        with explaining("reduced costs", NoReducedCostsError):
            return self._outcome.prices.reduced_costs(vars_to_load)


class Ddsbc(SolverBase):
    """The solver, with the interface of `pyomo.contrib.solver`.

    Options are entries of `config`, or keywords of `solve`. Most scripts use the classic interface
    instead, which `pyomo.environ.SolverFactory("ddsbc")` returns.
    """

    CONFIG = Config()
    name = "ddsbc"

    def __init__(self, **kwargs: Any) -> None:
        require_known(kwargs, [*self.CONFIG, "name"])
        super().__init__(**kwargs)
        self._engine = Engine()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **kwargs: Any) -> Results:
        """Keywords are entries of `config`, and hold for this call alone."""
        started = datetime.datetime.now(datetime.timezone.utc)
        require_known(kwargs, self.config)
        config = self.config(value=kwargs, preserve_implicit=True)
        call = {name: kwargs[name] for name in OPTIONS.keys() & kwargs}
        settings = settings_from(
            *self._standing_options(), call, kwargs.get("solver_options") or {}
        )
        timer = config.timer or HierarchicalTimer()
        with log_streams(config.tee, config.logfile) as streams, timed(timer):
            outcome = self._run(model, settings, streams, config.warmstart)
        results = self._results(model, outcome)
        results.solver_config, results.timing_info.timer = config, timer
        results.timing_info.start_timestamp = started
        if config.raise_exception_on_nonoptimal_result:
            if outcome.statistics.status is not Status.OPTIMAL:
                raise NoOptimalSolutionError()
        if config.load_solutions:
            if outcome.values is None:
                raise NoFeasibleSolutionError()
            outcome.load(model)
        now = datetime.datetime.now(datetime.timezone.utc)
        results.timing_info.wall_time = max((now - started).total_seconds(), 0.0)
        return results

    def _run(
        self, model: Any, settings: Settings, streams: Sequence[TextIO], warmstart: bool
    ) -> Outcome:
        return self._engine.solve(model, settings, streams, warmstart)

    def _standing_options(self) -> list[Mapping[str, Any]]:
        """Those that are set on the solver, and hold for every call."""
        config = self.config
        return [{name: config[name] for name in OPTIONS}, dict(config.solver_options.items())]

    def _results(self, model: Any, outcome: Outcome) -> Results:
        statistics, results = outcome.statistics, Results()
        results.solver_name, results.solver_version = "ddsbc", VERSION
        results.solver_log = outcome.log
        results.solution_loader = SolutionLoader(model, outcome)
        results.termination_condition = _TERMINATION[statistics.status]
        results.objective_bound, results.incumbent_objective = outcome.bound_and_best()
        if outcome.values is not None:
            proved = statistics.status is Status.OPTIMAL
            results.solution_status = SolutionStatus.optimal if proved else SolutionStatus.feasible
        for name, item in outcome.summary().items():
            results.extra_info.add(name, ConfigValue(item))
        for name, seconds in outcome.timings().items():
            results.timing_info[name] = seconds
        results.declare("ddsbc", ConfigValue(statistics))
        return results


@contextmanager
def explaining(wanted: str, error: type[Exception] = RuntimeError) -> Iterator[None]:
    """Raises the error that an interface's users expect, with our reason after its usual words."""
    try:
        yield
    except NoPricesError as reason:
        raise error(f"Solver does not currently have valid {wanted}. {reason}") from None


@contextmanager
def timed(timer: HierarchicalTimer) -> Iterator[None]:
    timer.start("ddsbc")
    try:
        yield
    finally:
        timer.stop("ddsbc")


@contextmanager
def log_streams(streams: Sequence[TextIO], logfile: Any) -> Iterator[Sequence[TextIO]]:
    """The streams, and a file if one is named."""
    if not logfile:
        yield streams
        return
    with open(logfile, "w", encoding="utf-8") as file:
        yield [*streams, file]
