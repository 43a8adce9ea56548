"""From a `Problem` to a `Result`: choose a host, and run it."""

from functools import partial
from typing import Any

from pyomo_ddnorm.hosts.routing import choose_host, run_host
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.threads import blas_threads
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings


def solve(
    problem: Problem,
    settings: Settings,
    start: Floats | None = None,
    clock: Clock | None = None,
    observer: Observer | None = None,
    memory: dict[str, Any] | None = None,
) -> Result:
    """Minimise. `start` may be any point, and `memory` keeps work for later solves to reuse."""
    clock = clock or Clock(settings.time_limit)
    ledger = Ledger(problem, settings, clock, observer or Observer())
    with clock.catching_interrupts(), blas_threads(settings.threads):
        name, reason = choose_host(problem, settings)
        ledger.observer.host_chosen(name, reason)
        if start is not None:
            ledger.offer(start)
        run = partial(run_host, name, memory={} if memory is None else memory)
        if all(scale.exact for scale in problem.entries.scales):
            run(ledger, start)
        else:
            from pyomo_ddnorm.search.refinement import refine

            refine(ledger, run, start)
    return ledger.result(name, reason)
