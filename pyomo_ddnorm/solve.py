"""From a `Problem` to a `Result`: presolve, go down the table of methods, postsolve, judge."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pyomo_ddnorm.hosts.table import METHODS, Method, Role, asked_for
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.plain import ALLOWANCE
from pyomo_ddnorm.numerics.threads import blas_threads
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import NO_POINTS, Ledger
from pyomo_ddnorm.search.outer.reduced import search_reduced
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, UnsupportedModelError
from pyomo_ddnorm.search.points.search import PointSearch, has_patterns
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings

_LAST_RESORT = "the most general host that takes this model"


def solve(
    problem: Problem,
    settings: Settings,
    start: Floats | None = None,
    clock: Clock | None = None,
    observer: Observer | None = None,
    memory: dict[str, Any] | None = None,
) -> Result:
    """Minimise. `start` may be any point, and `memory` keeps work for later solves to reuse."""
    ledger = Ledger(problem, settings, clock or Clock(settings.time_limit), observer or Observer())
    route = _Route(ledger.observer)
    if settings.subsolver is not None:
        route.reach(settings.subsolver, "the subsolver asked for")
    solver = _Solver(settings, asked_for(settings), {} if memory is None else memory, route)
    with ledger.clock.catching_interrupts(), blas_threads(settings.threads), ALLOWANCE.one_solve():
        if start is not None:
            ledger.offer(start)
        if settings.presolve and (solver.asked is None or solver.asked.is_presolved):
            solver.search(ledger, start)
        else:
            solver.host(ledger, start)
    return ledger.result(route.host, route.reason)


def _search_aside(ledger: Ledger, start: Floats | None) -> None:
    """Solve a neighbourhood, under its own settings."""
    _Solver(ledger.settings, None, {}, _Route(Observer(), has_host=True)).search(ledger, start)


@dataclass
class _Route:
    """What the log says of a solve: the first host to run, and what was done before it."""

    observer: Observer
    host: str = "none"
    reason: str = "presolve settled it"
    has_host: bool = False
    steps: list[str] = field(default_factory=list)

    def reach(self, host: str, reason: str) -> None:
        if not self.has_host:
            self.host, self.reason, self.has_host = host, reason, True
            if self.steps:
                self.observer.presolved("; ".join(dict.fromkeys(self.steps)))
            self.observer.host_chosen(host, reason)


@dataclass
class _Solver:
    """Goes down the table for each problem of one solve."""

    settings: Settings
    asked: Method | None
    memory: dict[str, Any]
    route: _Route
    methods: tuple[Method, ...] = METHODS
    hands_over: bool = True
    _planned: Problem | None = field(default=None, init=False)
    _plans: dict[str, Plan | Refusal] = field(default_factory=dict, init=False)

    def search(self, ledger: Ledger, start: Floats | None) -> None:
        """Presolve the ledger's problem, and solve it by whichever methods suit it."""
        search_reduced(ledger, start, self._reduced, self._is_wanted, self.route.steps.append)

    def host(self, ledger: Ledger, start: Floats | None) -> None:
        """Give the ledger's problem to a host as it stands, and on until none hands it over."""
        problem = ledger.problem
        chosen = self._choose(problem)
        if isinstance(chosen, Refusal):
            if not self.route.has_host:
                raise UnsupportedModelError(chosen.cause)
            return ledger.note(f"The search could not go on without presolve, as {chosen.cause}.")
        method, plan = chosen
        self.route.reach(method.name, "asked for" if self.asked else plan.reason or _LAST_RESORT)
        self._run_host(method, ledger, start)

    def alone(self, ledger: Ledger, start: Floats | None) -> None:
        """As `host`, but that no other host takes over, and no search for points runs beside it."""
        self._underneath().host(ledger, start)

    def aside(self, ledger: Ledger, start: Floats | None) -> None:
        """As `alone`, for the sake of a point. The results do not name its host."""
        replace(self._underneath(), route=_Route(Observer(), has_host=True)).host(ledger, start)

    def _underneath(self) -> "_Solver":
        settings = replace(self.settings, searches_points=False)
        return replace(self, settings=settings, methods=METHODS, hands_over=False)

    def _reduced(self, ledger: Ledger, start: Floats | None) -> None:
        """The outer searches come first, unless a specialist wants the problem."""
        problem = ledger.problem
        if not self._has_specialist(problem) and (found := self._over_specialist(problem)):
            return self._run_over_specialist(*found, ledger, start)
        outer = [] if self._has_specialist(problem) else self._with_role(Role.OUTER)
        for method in outer:
            if self._has_ended(ledger):
                return
            plan = self._plan(method, problem)
            if isinstance(plan, Plan) and plan.reason:
                self.route.steps.append(plan.reason)
                if self._run(method, plan, ledger, start) is None:
                    return
        if not self._has_ended(ledger):
            self.host(ledger, _latest(ledger, start))

    def _run_over_specialist(
        self, method: Method, plan: Plan, ledger: Ledger, start: Floats | None
    ) -> None:
        self.route.steps.append(plan.reason or method.name)
        hand_over = self._run(method, plan, ledger, start)
        if hand_over is not None and not self._has_ended(ledger):
            self._hand_over(method, hand_over.reason, ledger, _latest(ledger, start))

    def _has_ended(self, ledger: Ledger) -> bool:
        """Some host is always reached, so that a model is refused even with no time left."""
        return ledger.done and self.route.has_host

    def _run_host(self, method: Method, ledger: Ledger, start: Floats | None) -> None:
        """A user's function is replaced by exact ones below it, each with a plan of its own."""
        if not all(scale.exact for scale in ledger.problem.entries.scales):
            from pyomo_ddnorm.reformulate.sampled import search_sampled

            return search_sampled(ledger, partial(self._run_host, method), start)
        plan = self._plan(method, ledger.problem)
        if isinstance(plan, Refusal):
            hand_over: HandOver | None = HandOver(plan.cause)
        else:
            hand_over = self._run(method, plan, ledger, start)
        if hand_over is not None and self.hands_over:
            self._hand_over(method, hand_over.reason, ledger, _latest(ledger, start))

    def _run(
        self, method: Method, plan: Plan, ledger: Ledger, start: Floats | None
    ) -> HandOver | None:
        """With the search for points beside it."""
        is_wanted = self.settings.searches_points and ledger.settings.searches_points
        if ledger.points is NO_POINTS and is_wanted:
            if has_patterns(ledger.problem):
                ledger.points = PointSearch(ledger, _search_aside, start)
        if method.role is Role.GENERAL and not plan.calls_for_points:
            ledger.points.lead()
        hand_over = ledger.attempt(method.mechanism, plan.run, ledger, _latest(ledger, start), self)
        if ledger.nodes >= self.settings.node_limit > 0:
            ledger.points.finish_first_run()
        return hand_over

    def _hand_over(self, method: Method, reason: str, ledger: Ledger, start: Floats | None) -> None:
        """After a specialist, presolve has more to do. After a general host, the next goes on."""
        if method.role is not Role.GENERAL:
            if self.route.has_host:
                ledger.note(f"A general host took over, because {reason}.")
            others = tuple(other for other in METHODS if other.role in (Role.OUTER, Role.GENERAL))
            general = replace(self, asked=None, methods=others)
            return (general.search if self.settings.presolve else general.host)(ledger, start)
        for heir in METHODS[METHODS.index(method) + 1 :]:
            if isinstance(self._plan(heir, ledger.problem), Plan):
                ledger.note(f"The {heir.name} host took over, because {reason}.")
                return self._run_host(heir, ledger, start)
        ledger.note(f"The gap stayed open, because {reason}.")

    def _choose(self, problem: Problem) -> tuple[Method, Plan] | Refusal:
        """The host asked for, or the first that the problem suits, or the last that can take it."""
        if self.asked is not None:
            plan = self._plan(self.asked, problem)
            if isinstance(plan, Refusal):
                return Refusal(f"host '{self.asked.name}' cannot take this model: {plan.cause}")
            return self.asked, plan
        if specialist := self._specialist(problem):
            return specialist
        able, cause = None, ""
        for method in self._with_role(Role.GENERAL):
            plan = self._plan(method, problem)
            if isinstance(plan, Refusal):
                cause = plan.cause
            elif plan.reason:
                return method, plan
            else:
                able = method, plan
        return able or Refusal(f"ddsbc cannot take this model: {cause}")

    def _specialist(self, problem: Problem) -> tuple[Method, Plan] | None:
        for method in self._with_role(Role.SPECIALIST):
            if problem.size >= method.least_size:
                plan = self._plan(method, problem)
                if isinstance(plan, Plan) and plan.reason:
                    return method, plan
        return None

    def _has_specialist(self, problem: Problem) -> bool:
        if self.asked is not None:
            return self.asked.role is Role.SPECIALIST
        return self._specialist(problem) is not None

    def _over_specialist(self, problem: Problem) -> tuple[Method, Plan] | None:
        for method in self._with_role(Role.OVER_SPECIALIST):
            if isinstance(plan := self._plan(method, problem), Plan):
                return method, plan
        return None

    def _is_wanted(self, problem: Problem) -> bool:
        """Whether a specialist wants the problem as it stands, or will once a part is fixed."""
        return self._has_specialist(problem) or self._over_specialist(problem) is not None

    def _is_fast(self, method: Method, problem: Problem) -> bool:
        """Whether the host that would take a problem may run underneath a method."""
        chosen = self._underneath()._choose(problem)
        if isinstance(chosen, Refusal):
            return False
        host, _ = chosen
        return host.role is Role.SPECIALIST or host.name == method.also_over

    def _with_role(self, role: Role) -> list[Method]:
        return [method for method in self.methods if method.role is role]

    def _plan(self, method: Method, problem: Problem) -> Plan | Refusal:
        """Presolve and the choice of a host ask about the same problem, which is planned once."""
        if problem is not self._planned:
            self._planned, self._plans = problem, {}
        if method.name not in self._plans:
            plan = method.plan(problem, self.settings)
            if isinstance(plan, Plan) and plan.underneath is not None:
                if not self._is_fast(method, plan.underneath):
                    plan = Refusal("no fast host wants what it would leave")
            self._plans[method.name] = plan
        return self._plans[method.name]


def _latest(ledger: Ledger, start: Floats | None) -> Floats | None:
    return start if ledger.point is None else ledger.point
