"""From a `Problem` to a `Result`: choose a host, and run it."""

import importlib
from functools import partial
from types import ModuleType
from typing import Any

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.threads import blas_threads

HOSTS = ("quadratic", "highs", "scip")


class UnsupportedModelError(ValueError):
    """No host, or not the one that was asked for, can take the model."""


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
        run = partial(_host(name).run, memory={} if memory is None else memory)
        if all(scale.exact for scale in problem.entries.scales):
            run(ledger, start)
        else:
            from pyomo_ddnorm.search.refinement import refine

            refine(ledger, run, start)
    return ledger.result(name, reason)


def choose_host(problem: Problem, settings: Settings) -> tuple[str, str]:
    """A host's name and the reason for it.

    A host's module has `refusal`, which says why it cannot take a problem, `preference`, which
    says why `auto` should give it one that it can take, and `run`.
    """
    if settings.host != "auto" or settings.method == "paper":
        name = "highs" if settings.host == "auto" else settings.host
        if settings.method == "paper" and name != "highs":
            raise UnsupportedModelError(f"method='paper' runs on host 'highs', not on '{name}'")
        if refusal := _host(name).refusal(problem, settings):
            raise UnsupportedModelError(f"host '{name}' cannot take this model: {refusal}")
        return name, "asked for"
    able, refusal = [], None
    for name in HOSTS:
        refusal = _host(name).refusal(problem, settings)
        if refusal is None:
            if reason := _host(name).preference(problem, settings):
                return name, reason
            able.append(name)
    if not able:
        raise UnsupportedModelError(f"ddsbc cannot take this model: {refusal}")
    return able[-1], "the most general host that takes this model"


def _host(name: str) -> ModuleType:
    """Imported on demand, so that a solve pays only for the libraries that it uses."""
    return importlib.import_module(f"pyomo_ddnorm.search.{name}.host")
