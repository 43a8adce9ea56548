"""From a `Problem` to a `Result`: presolve, route, run, postsolve, judge."""

from functools import partial
from typing import Any

from pyomo_ddnorm.hosts.routing import Router
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.threads import blas_threads
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.lengths import search_tangents
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.apart import search_apart
from pyomo_ddnorm.search.outer.groups import search_groups
from pyomo_ddnorm.search.outer.levels import search_levels
from pyomo_ddnorm.search.outer.reduced import search_reduced
from pyomo_ddnorm.search.outer.tradeoff import search_tradeoff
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
    problem = problem.spelling_out([loss for loss in problem.losses if not loss.function.curvature])
    ledger = Ledger(problem, settings, clock or Clock(settings.time_limit), observer or Observer())
    router = Router(ledger.observer, {} if memory is None else memory)
    with ledger.clock.catching_interrupts(), blas_threads(settings.threads):
        if start is not None:
            ledger.offer(start)
        if settings.presolve and settings.method != "paper":
            router.resume = partial(_presolved, router)
            router.resume(ledger, start)
        else:
            router.run(ledger, start)
    return ledger.result(router.host, router.reason)


def _presolved(router: Router, ledger: Ledger, start: Floats | None) -> None:
    """Each point of the reduced problem is taken back to this ledger, whose problem judges it."""
    suits = partial(router.has_specialist, settings=ledger.settings)
    search_reduced(ledger, start, partial(_routed, router), suits, router.presolved)


def _routed(router: Router, ledger: Ledger, start: Floats | None) -> None:
    """A problem that is best solved as a series of others, or else by one host."""
    settings, search = ledger.settings, partial(_presolved, router)
    if not (settings.record_tree or router.has_specialist(ledger.problem, settings)):
        if settings.cut_callback is None and search_apart(
            ledger, start, search, router.run, router.presolved
        ):
            return
        if settings.cut_callback is None:
            search_groups(ledger, router.run, router.presolved)
        for series in search_levels, search_tradeoff, search_tangents:
            if not (router.has_run and ledger.done):
                series(ledger, start, search, router.presolved)
    if not (router.has_run and ledger.done):
        router.run(ledger, start if ledger.point is None else ledger.point)
