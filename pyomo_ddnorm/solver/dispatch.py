"""A problem goes to ddsbc's own hosts, or to the subsolver that the options name."""

from typing import Any

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve as solve_with_hosts


def solve(
    problem: Problem,
    settings: Settings,
    start: Floats | None = None,
    clock: Clock | None = None,
    observer: Observer | None = None,
    memory: dict[str, Any] | None = None,
) -> Result:
    if settings.subsolver is None:
        return solve_with_hosts(problem, settings, start, clock, observer, memory)
    from pyomo_ddnorm.solver.subsolver.driver import solve_with_subsolver

    clock = clock or Clock(settings.time_limit)
    with clock.catching_interrupts():
        return solve_with_subsolver(problem, settings, start, clock, observer or Observer())
