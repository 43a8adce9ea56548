"""Which host gets a problem, and running it until no host hands the work on."""

import importlib
from functools import partial
from types import ModuleType
from typing import Any

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Run
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import HOSTS, Settings

# Hosts for one kind of structure, each with the fewest columns for which `auto` chooses it. They
# are faster at any size. But the general hosts close 12 change points, or 24 variables under two
# budgets, in under 0.1 s, which is not worth compiling one more host for. At 48 change points they
# need 7,600 nodes and 30 times as long. They close a network of 16 links in 30 nodes. On groups
# they can stall at any size.
_SPECIALISTS = {"budget": 24, "chain": 24, "groups": 0, "linked": 24}


class UnsupportedModelError(ValueError):
    """No host, or not the one that was asked for, can take the model."""


class Router:
    """Runs a host on each problem of one solve. The first is the one that is reported."""

    def __init__(self, observer: Observer, memory: dict[str, Any]) -> None:
        self.host, self.reason, self.has_run = "none", "presolve settled it", False
        self._observer, self._memory, self._summaries = observer, memory, list[str]()
        self.resume: Run = self.run  # takes a problem that a specialist has handed over
        self._general_only = False

    def has_specialist(self, problem: Problem, settings: Settings) -> bool:
        """Whether the problem, as it stands, goes to a host that needs its structure kept."""
        if self._general_only:
            return False
        if settings.host != "auto" or settings.method == "paper":
            return settings.host in _SPECIALISTS
        return _specialist(problem, settings) is not None

    def presolved(self, summary: str) -> None:
        self._summaries.append(summary)

    def run(self, ledger: Ledger, start: Floats | None) -> None:
        try:
            choose = _general_host if self._general_only else choose_host
            name, reason = choose(ledger.problem, ledger.settings)
        except UnsupportedModelError as refusal:
            if not self.has_run:
                raise
            return ledger.note(f"The search could not go on without presolve, as {refusal}.")
        if not self.has_run:
            self.host, self.reason, self.has_run = name, reason, True
            if self._summaries:
                self._observer.presolved("; ".join(dict.fromkeys(self._summaries)))
            self._observer.host_chosen(name, reason)
        if all(scale.exact for scale in ledger.problem.entries.scales):
            self._run(name, ledger, start)
        else:
            from pyomo_ddnorm.search.refinement import refine

            refine(ledger, partial(self._run, name), start)

    def _run(self, name: str, ledger: Ledger, start: Floats | None) -> None:
        """A host's `run` returns a `HandOver` if another host should finish its work.

        A hand-over to "auto" starts again, as if there were no specialists.
        """
        while hand_over := _host(name).run(ledger, start, self._memory):
            name, start = hand_over.host, hand_over.start
            if name == "auto":
                ledger.note(f"A general host took over, because {hand_over.reason}.")
                self._general_only = True
                self.resume(ledger, start)
                self._general_only = False
                return
            ledger.note(f"The {name} host took over, because {hand_over.reason}.")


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
    return _specialist(problem, settings) or _general_host(problem, settings)


def _specialist(problem: Problem, settings: Settings) -> tuple[str, str] | None:
    for name, least in _SPECIALISTS.items():
        if problem.size >= least and _host(name).refusal(problem, settings) is None:
            if reason := _host(name).preference(problem, settings):
                return name, reason
    return None


def _general_host(problem: Problem, settings: Settings) -> tuple[str, str]:
    able, refusal = [], None
    for name in (name for name in HOSTS if name not in _SPECIALISTS):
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
    return importlib.import_module(f"pyomo_ddnorm.hosts.{name}.host")
