"""The interface of APPSI."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigValue, NonNegativeInt, Path
from pyomo.common.log import LogStream
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.appsi import base
from pyomo.core.base import SymbolMap

from pyomo_ddnorm.search.options import settings_from
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.solver.contrib import log_streams, timed
from pyomo_ddnorm.solver.engine import VERSION
from pyomo_ddnorm.solver.legacy import LegacyDoor
from pyomo_ddnorm.solver.outcome import Outcome
from pyomo_ddnorm.solver.persistent import Persistent, SolutionLoader

_TERMINATION = {
    Status.OPTIMAL: base.TerminationCondition.optimal,
    Status.INFEASIBLE: base.TerminationCondition.infeasible,
    Status.UNBOUNDED: base.TerminationCondition.unbounded,
    Status.TIME_LIMIT: base.TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: base.TerminationCondition.maxIterations,
    Status.INTERRUPTED: base.TerminationCondition.interrupted,
    Status.STALLED: base.TerminationCondition.minStepLength,
}


class AppsiDdsbc(Persistent):
    """The solver, with the interface of APPSI. Options go in the dict `ddsbc_options`."""

    def __init__(self, only_child_vars: bool = False) -> None:
        """`only_child_vars` has no effect: variables are found wherever they are declared."""
        super().__init__()
        self._config = base.MIPSolverConfig()
        self._config.declare(
            "logfile", ConfigValue(domain=Path(), description="A file for the log.")
        )
        self._config.declare("solver_output_logger", ConfigValue(description="Gets the log."))
        self._config.declare("log_level", ConfigValue(logging.INFO, NonNegativeInt))
        self.ddsbc_options: dict[str, Any] = {}

    @property
    def highs_options(self) -> dict[str, Any]:
        """Another name for `ddsbc_options`, for scripts that were written for HiGHS."""
        return self.ddsbc_options

    @highs_options.setter
    def highs_options(self, options: Mapping[str, Any]) -> None:
        self.ddsbc_options = dict(options)

    @property
    def config(self) -> base.MIPSolverConfig:
        return self._config

    @config.setter
    def config(self, config: base.MIPSolverConfig) -> None:
        self._config = config

    @property
    def symbol_map(self) -> SymbolMap:
        """Empty, since no file is written."""
        return SymbolMap()

    def available(self) -> base.Solver.Availability:
        return self.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, timer: HierarchicalTimer | None = None) -> base.Results:
        config, timer = self.config, timer or HierarchicalTimer()
        settings = settings_from(*self._standing_options())
        tee: list[Any] = [sys.stdout] if config.stream_solver else []
        if config.solver_output_logger is not None:
            tee.append(LogStream(config.log_level, config.solver_output_logger))
        with log_streams(tee, config.logfile) as streams, timed(timer):
            outcome = self._run(model, settings, streams, config.warmstart)
        if config.report_timing:
            sys.stdout.write(str(timer))
        if config.load_solution:
            if outcome.values is None:
                raise RuntimeError(
                    "A feasible solution was not found, so no solution can be loaded. Set "
                    "config.load_solution = False and check results.termination_condition."
                )
            outcome.load(model)
        return _results(outcome)

    def _standing_options(self) -> list[Mapping[str, Any]]:
        config = self.config
        if config.relax_integrality:
            raise ValueError(
                "ddsbc has no relax_integrality: apply the transformation core.relax_integer_vars"
            )
        return [{"time_limit": config.time_limit, "rel_gap": config.mip_gap}, self.ddsbc_options]


class LegacyAppsiDdsbc(LegacyDoor, base.LegacySolverInterface, AppsiDdsbc):  # type: ignore[misc]
    """What `pyomo.environ.SolverFactory("appsi_ddsbc")` returns."""

    def __init__(self, options: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ddsbc_options.update(options or {})

    @property
    def options(self) -> dict[str, Any]:
        return self.ddsbc_options

    @options.setter
    def options(self, options: Mapping[str, Any]) -> None:
        self.ddsbc_options = dict(options)

    def _standing_keywords(self) -> dict[str, Any]:
        config = self.config
        return {
            "tee": config.stream_solver,
            "logfile": config.logfile,
            "load_solutions": config.load_solution,
            "warmstart": config.warmstart,
        }


def _results(outcome: Outcome) -> base.Results:
    statistics, results = outcome.statistics, base.Results()
    results.termination_condition = _TERMINATION[statistics.status]
    results.best_objective_bound, results.best_feasible_objective = outcome.bound_and_best()
    results.solution_loader = SolutionLoader(outcome)
    results.wallclock_time = statistics.seconds + statistics.compile_seconds
    results.ddsbc = statistics
    return results
