"""The front door of APPSI."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.config import ConfigValue, Path
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.appsi import base
from pyomo.core.base import SymbolMap

from pyomo_ddnorm.search.options import settings_from
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.solver.contrib import log_streams, timed
from pyomo_ddnorm.solver.engine import VERSION, Engine, Outcome
from pyomo_ddnorm.solver.legacy import LegacyDoor

_TERMINATION = {
    Status.OPTIMAL: base.TerminationCondition.optimal,
    Status.INFEASIBLE: base.TerminationCondition.infeasible,
    Status.UNBOUNDED: base.TerminationCondition.unbounded,
    Status.TIME_LIMIT: base.TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: base.TerminationCondition.maxIterations,
    Status.INTERRUPTED: base.TerminationCondition.interrupted,
    Status.STALLED: base.TerminationCondition.minStepLength,
}


class SolutionLoader(base.SolutionLoader):
    """Has primal values only."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(None, None, None, None)
        self._values = outcome.values

    def get_primals(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if self._values is None:
            return super().get_primals(vars_to_load)
        return self._values.select(vars_to_load)


class AppsiDdsbc(base.Solver):
    """Proves the global optimum of a model with scale terms. Options go in `ddsbc_options`."""

    def __init__(self, only_child_vars: bool = False) -> None:
        """`only_child_vars` has no effect: variables are found wherever they are declared."""
        self._config = base.MIPSolverConfig()
        self._config.declare(
            "logfile", ConfigValue(domain=Path(), description="A file for the log.")
        )
        self.ddsbc_options: dict[str, Any] = {}
        self._engine = Engine()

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
        tee = [sys.stdout] if config.stream_solver else []
        with log_streams(tee, config.logfile) as streams, timed(timer):
            outcome = self._engine.solve(model, settings, streams, config.warmstart)
        if config.report_timing:
            sys.stdout.write(str(timer))
        if config.load_solution:
            if outcome.values is None:
                raise RuntimeError(
                    "A feasible solution was not found, so no solution can be loaded. Set "
                    "config.load_solution = False and check results.termination_condition."
                )
            outcome.load(model)
        return _results(model, outcome)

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


def _results(model: Any, outcome: Outcome) -> base.Results:
    statistics, results = outcome.statistics, base.Results()
    results.termination_condition = _TERMINATION[statistics.status]
    results.best_objective_bound, results.best_feasible_objective = outcome.bound_and_best(model)
    results.solution_loader = SolutionLoader(outcome)
    results.wallclock_time = statistics.seconds + statistics.compile_seconds
    results.ddsbc = statistics
    return results
