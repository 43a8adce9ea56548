"""Solve formulations with the subsolver, each sharper than the last, until the true gap closes."""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.scaling import rescale
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.sampled import search_sampled
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.reduced import search_reduced
from pyomo_ddnorm.search.plans import UnsupportedModelError
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import go_on
from pyomo_ddnorm.solver.subsolver.algebra import is_quadratic
from pyomo_ddnorm.solver.subsolver.formulation import Formulation
from pyomo_ddnorm.solver.subsolver.gurobi import AppsiGurobi
from pyomo_ddnorm.solver.subsolver.interfaces import (
    Answer,
    Refusal,
    Request,
    Subsolver,
    Verdict,
    by_name,
)
from pyomo_ddnorm.solver.subsolver.root import prepare
from pyomo_ddnorm.solver.subsolver.segments import Segments

_MOST_ROUNDS = 60
_FIRST_GAP = 1e-2  # no use closing more while the segments are rough
_KNOTTED = 5  # the last points of a round, which get knots
_NOISE = 1e-7
_EXPLAINED = 2e-5  # of the objective: how far the subsolver's tolerances may lift its bound
_DOUBT = 1e-6  # how far its bound may be off, in its own units
_REASON = "the subsolver asked for"


def solve_with_subsolver(
    problem: Problem, settings: Settings, start: Floats | None, clock: Clock, observer: Observer
) -> Result:
    """The subsolver has a presolve of its own, so ours only respells, unless the units are poor."""
    problem = problem.spelling_out([loss for loss in problem.losses if not loss.function.curvature])
    name, ledger = str(settings.subsolver), Ledger(problem, settings, clock, observer)
    observer.host_chosen(name, _REASON)
    if start is not None:
        ledger.offer(start)
    try:
        if settings.presolve:
            search_reduced(ledger, start, _search, lambda now: rescale(now) is None, lambda _: None)
        else:
            _search(ledger, start)
    except Refusal as refusal:
        if not ledger.nodes:
            raise
        ledger.note(f"The gap stayed open, as in a later round {refusal}")
    return ledger.result(name, _REASON)


def _search(ledger: Ledger, start: Floats | None) -> None:
    if all(scale.exact for scale in ledger.problem.entries.scales):
        _Rounds(ledger).run(start)
    else:
        search_sampled(ledger, _search, start)


class _Rounds:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._problem, problem = ledger, ledger.problem, ledger.problem
        self._incumbents = Incumbents(ledger, np.full(problem.size, _NOISE))
        self._subsolver = self._connect()
        # A linear model stays linear, since MILP solvers are much the stronger.
        is_curved = problem.formulas or problem.losses or problem.quadratic is not None
        self._is_bent = bool(is_curved or problem.ridge.any())
        keeps_squares = self._subsolver.takes_concave_squares and self._is_bent
        self._segments = Segments(problem.entries, keeps_squares)
        self._box = Domain.box(problem.lower, problem.upper)
        self._points: list[Floats] = []  # those of the last solve
        self._gain = _gain_for(_largest_cost(problem))
        self._gap = ledger.settings.rel_gap if self._segments.is_exact else _FIRST_GAP

    def run(self, start: Floats | None) -> None:
        ledger = self._ledger
        for guess in (start, np.zeros(self._problem.size)):
            if guess is not None:
                self._incumbents.consider(guess)
        self._tighten()
        self._own_bound = ledger.root_bound = ledger.bound
        formulation = self._write_exactly()
        for _ in range(_MOST_ROUNDS):
            if ledger.done:
                return
            found = self._solve(formulation)
            if found.verdict is Verdict.FAILED and not (found.has_point or ledger.clock.expired):
                hint = ". It may not take binaries in a model that is not linear" * self._is_bent
                raise self._subsolver.refusal(f"it ended with the status '{found.detail}'{hint}")
            ledger.nodes += max(found.nodes, 1)
            if not self._prove(found) or ledger.done:
                return
            if not self._prepare_next(found):
                break
            formulation = self._write()
        if found.verdict is Verdict.NO_OPTIMUM:
            self._settle_no_optimum(formulation, found.detail)
        else:
            fault = "reported no bound" if found.bound == -math.inf else "could not close the gap"
            ledger.note(f"{self._subsolver.name} {fault}. Its last status was '{found.detail}'.")

    def _connect(self) -> Subsolver:
        ledger, problem = self._ledger, self._problem
        name = str(ledger.settings.subsolver)
        if name == "gurobi" and is_quadratic(problem):
            return AppsiGurobi(ledger, self._accept)
        subsolver = by_name("gurobi_direct_minlp" if name == "gurobi" else name, ledger)
        if problem.sos and not subsolver.has_sos:
            raise UnsupportedModelError(
                f"subsolver '{subsolver.name}' takes no special ordered set, such as "
                f"'{problem.sos[0].name}'"
            )
        if ledger.settings.cut_callback is not None:
            ledger.note(f"cut_callback was not called: Pyomo gives {subsolver.name} no callbacks.")
        return subsolver

    def _tighten(self) -> None:
        ledger, wants_cuts = self._ledger, not self._subsolver.takes_cut_callback
        self._box, self._cuts = prepare(ledger, self._box, wants_cuts)
        self._tightened_at = ledger.best
        ledger.cuts.update(cut.kind for cut in self._cuts)

    def _write(self) -> Formulation:
        if self._ledger.best < self._tightened_at:
            self._tighten()
        parts = self._problem, self._box, self._segments, self._gain, self._subsolver.has_sos
        formulation = Formulation(*parts)
        for cut in self._cuts:
            formulation.add_cut(cut)
        return formulation

    def _write_exactly(self) -> Formulation:
        """A point may imply bounds that the rows do not, so look for one before refusing."""
        ledger, formulation = self._ledger, self._write()
        if formulation.unbounded and not ledger.done:
            self._prove(self._solve(formulation))
            formulation = self._write()
        if formulation.unbounded and not ledger.done:
            j = formulation.unbounded[0]
            lower, upper = self._box.lower[j], self._box.upper[j]
            side, bound = ("upper", upper) if upper >= -lower else ("lower", lower)
            lack = f"no finite {side} bound"
            if math.isfinite(bound):
                lack = f"the {side} bound {bound:.3g}, which is too large for a binary to enforce"
            raise UnsupportedModelError(
                f"'{self._problem.variable_name(j)}' has {lack}, and subsolver "
                f"'{self._subsolver.name}' takes no SOS1 sets, so its term cannot be written "
                "exactly. Give it bounds, or leave out the subsolver: ddsbc itself needs none."
            )
        return formulation

    def _accept(self, x: Floats) -> None:
        self._points.append(x)
        self._incumbents.accept(x)

    def _solve(self, formulation: Formulation) -> Answer:
        """Passes the points on to the ledger."""
        ledger, self._points = self._ledger, []
        request = Request(0.8 * self._gap, 0.8 * self._gain * ledger.settings.abs_gap)
        found = self._subsolver.solve(formulation, request._replace(uses_best=True))
        if found.has_point:
            x = formulation.point()
            if not (self._points and np.array_equal(x, self._points[-1])):
                self._accept(x)
            self._incumbents.improve(x, rationed=False)
            may_have_leaked = self._segments.is_exact and not self._problem.is_feasible(x)
            if may_have_leaked and not ledger.done:
                formulation.fix_choices()
                if self._subsolver.solve(formulation, request).has_point:
                    self._incumbents.accept(formulation.point())
        return found

    def _prove(self, found: Answer) -> bool:
        """The formulation holds the best point, so a bound above it is false."""
        ledger, name = self._ledger, self._subsolver.name
        ledger.prove((found.bound - _DOUBT * (abs(found.bound) < 1)) / self._gain)
        if self._incumbents.bears_out_bound(_EXPLAINED, _DOUBT / self._gain):
            return True
        ledger.retract(self._own_bound)
        ledger.note(f"The bound from {name} was set aside: a feasible point lies below it.")
        return False

    def _prepare_next(self, found: Answer) -> bool:
        """False if another round would be like this one."""
        ledger, segments, box = self._ledger, self._segments, self._box
        if found.verdict is Verdict.NO_OPTIMUM:
            return segments.reach_out()
        if found.verdict is not Verdict.FINISHED or found.bound == -math.inf:
            return False
        points = [x for x in (*self._points[-_KNOTTED:], ledger.point) if x is not None]
        changed = any([segments.sharpen(x, box, self._is_bent, self._slack(x)) for x in points])
        size = max(abs(ledger.best), ledger.settings.abs_gap * 1e4)
        if 0 < size * self._gain < 1:
            self._gain, changed = _gain_for(size / 10), True
        gap, least = self._gap, ledger.settings.rel_gap / 4
        left = (ledger.best - ledger.bound) / size if 0 < size < math.inf else math.inf
        self._gap = max(min(gap, left / 4), least) if changed else least
        return changed or self._gap < gap or ledger.best < self._tightened_at

    def _slack(self, x: Floats) -> float:
        """What the penalties may stay short by. A worse point need only be shown to be worse."""
        ledger = self._ledger
        excess = self._problem.objective(x) - ledger.best
        return max(ledger.settings.tolerance(ledger.best) / 4, excess / 6)

    def _settle_no_optimum(self, formulation: Formulation, detail: str) -> None:
        """Solvers say "unbounded" of a mere relaxation, so only ddsbc's own hosts prove a ray."""
        ledger, name = self._ledger, self._subsolver.name
        if ledger.point is None:
            formulation.drop_objective()
            found = self._subsolver.solve(formulation, Request(1.0, 1.0))
            if found.has_point:
                self._incumbents.accept(formulation.point())
            elif found.bound == math.inf or found.verdict is Verdict.NO_OPTIMUM:
                return ledger.prove(math.inf)
        ledger.note(f"{name} said '{detail}', which proves nothing, so ddsbc went on by itself.")
        go_on(ledger)


def _largest_cost(problem: Problem) -> float:
    """The objective's largest coefficient, or 1 if it is not linear."""
    entries = problem.entries
    if problem.losses or problem.quadratic is not None or OBJECTIVE in problem.formulas:
        return 1.0
    costs = np.r_[problem.linear, problem.ridge, entries.weight[entries.owner == OBJECTIVE]]
    return float(np.abs(costs).max(initial=0.0))


def _gain_for(size: float) -> float:
    """A power of two that lifts a small number to 1, clear of the subsolver's tolerances."""
    return 2.0 ** math.ceil(-math.log2(size)) if 1e-100 < size < 1 else 1.0
