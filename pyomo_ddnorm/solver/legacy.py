"""The interface of `pyomo.environ.SolverFactory` and `pyomo solve`. Every outcome is a status."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from pyomo.common.config import ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.config import TextIO_or_Logger
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base import SymbolMap, maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_ddnorm.search.options import OPTIONS, parse, require_known, settings_from
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.contrib import Ddsbc, log_streams
from pyomo_ddnorm.solver.outcome import Outcome, SuffixValues

_STOPPED = SolverStatus.aborted, SolutionStatus.stoppedByLimit
_STATUSES = {
    Status.OPTIMAL: (Condition.optimal, SolverStatus.ok, SolutionStatus.optimal),
    Status.INFEASIBLE: (Condition.infeasible, SolverStatus.warning, SolutionStatus.infeasible),
    Status.UNBOUNDED: (Condition.unbounded, SolverStatus.warning, SolutionStatus.unbounded),
    Status.TIME_LIMIT: (Condition.maxTimeLimit, *_STOPPED),
    Status.NODE_LIMIT: (Condition.maxIterations, *_STOPPED),
    Status.INTERRUPTED: (Condition.userInterrupt, *_STOPPED),
    Status.STALLED: (Condition.minStepLength, SolverStatus.warning, SolutionStatus.feasible),
}
# They concern the files of other solvers.
_NO_EFFECT = (
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "solnfile",
    "solver_io",
)
_KEYWORDS = ("tee", "logfile", "timelimit", "options", "load_solutions", "warmstart", "suffixes")


class LegacyDoor:
    """The classic `solve`, for a solver class that supplies the rest."""

    options: Any

    def _standing_options(self) -> list[Mapping[str, Any]]:
        return super()._standing_options()  # type: ignore[misc]

    def _run(
        self, model: Any, settings: Settings, streams: Sequence[TextIO], warmstart: bool
    ) -> Outcome:
        return super()._run(model, settings, streams, warmstart)  # type: ignore[misc]

    def _standing_keywords(self) -> dict[str, Any]:
        """Values of tee, logfile, load_solutions and warmstart that are set on the solver."""
        raise NotImplementedError

    def solve(
        self,
        model: Any,
        *,
        timelimit: float | None = None,
        options: Mapping[str, Any] | str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        options_string: str = "",
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Keywords are tee, logfile, load_solutions, warmstart, suffixes and any option."""
        require_known(keywords, [*_KEYWORDS, *OPTIONS, *_NO_EFFECT])
        settings = settings_from(
            *self._standing_options(),
            *(_as_mapping(given) for given in (options_string, solver_options, options)),
            {name: keywords[name] for name in OPTIONS.keys() & keywords},
            {"time_limit": timelimit},
        )
        call = self._standing_keywords() | keywords
        with log_streams(TextIO_or_Logger(call["tee"] or False), call["logfile"]) as streams:
            outcome = self._run(model, settings, streams, bool(call["warmstart"]))
        if report_timing:
            for name, seconds in outcome.timings().items():
                sys.stdout.write(f"{seconds:10.2f} seconds: {name}\n")
        if raise_exception_on_nonoptimal_result and outcome.statistics.status is not Status.OPTIMAL:
            raise NoOptimalSolutionError()
        results = _results(model, outcome)
        suffixes = call.get("suffixes") or ()
        if outcome.values is not None and call["load_solutions"]:
            _record(model, outcome, outcome.load(model, suffixes))
        elif outcome.values is not None:
            with PauseGC():
                prices = outcome.suffix_values(model, suffixes)
                _attach(results, *_solution(outcome, outcome.values.pairs(), prices))
        return results

    def set_options(self, options: Any) -> None:
        """Sets options for all later calls, from a mapping or from "name=value name=value"."""
        given = {name: item for name, item in _as_mapping(options).items() if item is not None}
        if "timelimit" in given:  # the command line's name for it
            given["time_limit"] = given.pop("timelimit")
        settings_from(given)
        self.options.update(given)

    def warm_start_capable(self) -> bool:
        return True


class LegacyDdsbc(LegacyDoor, LegacySolverWrapper, Ddsbc):
    """What `pyomo.environ.SolverFactory("ddsbc")` returns."""

    def __init__(self, solver_io: str | None = None, **kwargs: Any) -> None:
        """`solver_io` has no effect, since no file is written."""
        super().__init__(**kwargs)

    def _standing_keywords(self) -> dict[str, Any]:
        return {
            name: self.config[name] for name in ("tee", "logfile", "load_solutions", "warmstart")
        }


def _as_mapping(options: Any) -> Mapping[str, Any]:
    if isinstance(options, str):
        return parse(options)
    return dict(options.items()) if isinstance(options, ConfigDict) else options or {}


def _results(model: Any, outcome: Outcome) -> SolverResults:
    statistics, results = outcome.statistics, SolverResults()
    problem, solver = results.problem, results.solver
    problem.name, problem.sense = model.name, minimize if statistics.sign > 0 else maximize
    problem.lower_bound, problem.upper_bound = (statistics.bound, statistics.best)[
        :: statistics.sign
    ]
    problem.number_of_variables, problem.number_of_constraints = outcome.size
    problem.number_of_objectives = outcome.objectives
    solver.name = "ddsbc"
    solver.termination_condition, solver.status, _ = _STATUSES[statistics.status]
    solver.message = solver.termination_message = " ".join(
        [statistics.status.value.replace("_", " ").capitalize() + ".", *statistics.notes]
    )
    solver.time = solver.wallclock_time = statistics.seconds + statistics.compile_seconds
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = statistics.nodes
    solver.statistics.branch_and_bound.number_of_created_subproblems = statistics.nodes
    for name, item in (outcome.summary() | outcome.timings()).items():
        setattr(solver, name, item)
    vars(results)["ddsbc"] = statistics  # a plain attribute, which `write` leaves out
    return results


def _solution(
    outcome: Outcome, values: Iterable[tuple[Any, float]], prices: SuffixValues
) -> tuple[Solution, SymbolMap]:
    statistics = outcome.statistics
    solution, symbols = Solution(), SymbolMap()
    solution.status = _STATUSES[statistics.status][2]
    solution.gap = abs(statistics.best - statistics.bound)
    labelled = {f"x{k}": pair for k, pair in enumerate(values)}
    symbols.addSymbols([(variable, label) for label, (variable, _) in labelled.items()])
    solution.variable.update({label: {"Value": level} for label, (_, level) in labelled.items()})
    for name, given in prices.items():
        entries = solution.variable if name == "rc" else solution.constraint
        for component, level in given.items():
            label = symbols.getSymbol(component, lambda _: f"c{len(symbols.bySymbol)}")
            entries.setdefault(label, {})[name.capitalize()] = level
    return solution, symbols


def _attach(results: SolverResults, solution: Solution, symbols: SymbolMap) -> None:
    """For `model.solutions.load_from(results)`."""
    results.solution.insert(solution)
    results._smap = symbols
    results._smap_id = id(symbols)


def _record(model: Any, outcome: Outcome, prices: SuffixValues) -> None:
    """For `model.solutions.store_to`, which takes values from the model and prices from here."""
    if hasattr(model, "solutions"):
        priced = [(variable, variable.value) for variable in prices.get("rc", ())]
        solution, symbols = _solution(outcome, priced, prices)
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.index = model.solutions.add_solution(solution, id(symbols))
