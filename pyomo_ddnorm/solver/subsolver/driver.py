"""Solve formulations with the subsolver, each sharper than the last, until the true gap closes."""

import math

import numpy as np

from pyomo_ddnorm.hosts.routing import UnsupportedModelError
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.formula import degree
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.refinement import refine
from pyomo_ddnorm.search.result import Observer, Result
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.subsolver.formulation import Formulation
from pyomo_ddnorm.solver.subsolver.gurobi import AppsiGurobi
from pyomo_ddnorm.solver.subsolver.interfaces import Answer, Request, Subsolver, Verdict, by_name
from pyomo_ddnorm.solver.subsolver.root import prepare
from pyomo_ddnorm.solver.subsolver.segments import Segments

_MOST_ROUNDS = 60
_FIRST_GAP = 1e-2  # no use closing more while the segments are rough
_NOISE = 1e-7
_EXPLAINED = (
    2e-5  # how far, relative to the objective, the subsolver's tolerances may lift its bound
)
_DOUBT = 1e-6  # how far its bound may be off, in its own units
_REASON = "the subsolver asked for"


def solve_with_subsolver(
    problem: Problem, settings: Settings, start: Floats | None, clock: Clock, observer: Observer
) -> Result:
    name = str(settings.subsolver)
    ledger = Ledger(problem, settings, clock, observer)
    observer.host_chosen(name, _REASON)
    if start is not None:
        ledger.offer(start)
    if all(scale.exact for scale in problem.entries.scales):
        _search(ledger, start)
    else:
        refine(ledger, _search, start)
    return ledger.result(name, _REASON)


def _search(ledger: Ledger, start: Floats | None) -> None:
    _Rounds(ledger).run(start)


class _Rounds:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._problem = ledger, ledger.problem
        self._incumbents = Incumbents(ledger, np.full(ledger.problem.size, _NOISE))
        self._subsolver, problem = self._connect(), ledger.problem
        # A linear model stays linear, since MILP solvers are much the stronger.
        is_curved = problem.formulas or problem.losses or problem.quadratic is not None
        self._is_bent = bool(is_curved or problem.ridge.any())
        keeps_squares = self._subsolver.takes_concave_squares and self._is_bent
        self._segments = Segments(problem.entries, keeps_squares)
        self._gain = 1.0
        self._gap = ledger.settings.rel_gap if self._segments.is_exact else _FIRST_GAP

    def run(self, start: Floats | None) -> None:
        ledger, name = self._ledger, self._subsolver.name
        for guess in (start, np.zeros(self._problem.size)):
            if guess is not None:
                self._incumbents.consider(guess)
        self._derive_bounds()
        own_bound = ledger.root_bound = ledger.bound
        for _ in range(_MOST_ROUNDS):
            if ledger.done:
                return
            formulation = self._write()
            found = self._solve(formulation)
            if not self._incumbents.bears_out_bound(_EXPLAINED, _DOUBT / self._gain):
                ledger.retract(own_bound)
                ledger.note(f"The bound from {name} was set aside: a feasible point lies below it.")
                return
            if ledger.done or not self._prepare_next(formulation, found):
                break
        if not ledger.done:
            ledger.note(f"{name} could not close the gap. Its last status was '{found.detail}'.")

    def _connect(self) -> Subsolver:
        ledger, problem = self._ledger, self._problem
        name = str(ledger.settings.subsolver)
        is_quadratic = all(loss.kind == "squared" for loss in problem.losses) and all(
            degree(formula) <= 2 for formula in problem.formulas.values()
        )
        if name == "gurobi" and is_quadratic:
            return AppsiGurobi(ledger, self._incumbents.accept)
        subsolver = by_name("gurobi_direct_minlp" if name == "gurobi" else name, ledger)
        if problem.sos and not subsolver.has_sos:
            raise UnsupportedModelError(
                f"subsolver '{subsolver.name}' takes no special ordered set, such as "
                f"'{problem.sos[0].name}'"
            )
        if ledger.settings.cut_callback is not None:
            ledger.note(f"cut_callback was not called: Pyomo gives {subsolver.name} no callbacks.")
        return subsolver

    def _derive_bounds(self) -> None:
        """A point may imply bounds that the rows do not, so look for one before refusing."""
        ledger, subsolver = self._ledger, self._subsolver
        self._box, self._cuts = prepare(ledger, not subsolver.takes_cut_callback)
        for cut in self._cuts:
            ledger.cuts[cut.kind] += 1
        counted = self._problem.entries.variable
        if subsolver.has_sos or np.isfinite(self._box.upper - self._box.lower)[counted].all():
            return
        if (relaxed := self._write()).unbounded and not ledger.done:
            self._solve(relaxed)
            self._box = prepare(ledger, False)[0]
        for j in self._write().unbounded[:1] if not ledger.done else ():
            side = "upper" if self._box.upper[j] == math.inf else "lower"
            raise UnsupportedModelError(
                f"'{self._problem.variable_name(j)}' has no finite {side} bound, and subsolver "
                f"'{subsolver.name}' takes no SOS1 sets, so its term cannot be written exactly. "
                "Give it bounds, or leave out the subsolver: ddsbc itself needs none."
            )

    def _write(self) -> Formulation:
        parts = self._problem, self._box, self._segments, self._gain, self._subsolver.has_sos
        formulation = Formulation(*parts)
        for cut in self._cuts:
            formulation.add_cut(cut)
        return formulation

    def _solve(self, formulation: Formulation) -> Answer:
        """Passes the point and the bound on to the ledger."""
        ledger, settings, gain = self._ledger, self._ledger.settings, self._gain
        best, cutoff = ledger.best, gain * settings.cutoff(ledger.best)
        request = Request(0.8 * self._gap, 0.8 * gain * settings.abs_gap, cutoff)
        found = self._subsolver.solve(formulation, request)
        bound = found.bound - _DOUBT if abs(found.bound) < 1 else found.bound
        ledger.prove(min(bound / gain, best))
        if found.has_point:
            self._last = formulation.point()
            self._incumbents.accept(self._last)
            self._incumbents.improve(self._last, rationed=False)
            if (
                not (ledger.done or self._problem.is_feasible(self._last))
                and self._segments.is_exact
            ):
                formulation.fix_choices()
                if self._subsolver.solve(formulation, request._replace(cutoff=math.inf)).has_point:
                    self._incumbents.accept(formulation.point())
        return found

    def _prepare_next(self, formulation: Formulation, found: Answer) -> bool:
        """False if another round would be like this one."""
        ledger, segments, box = self._ledger, self._segments, self._box
        if found.verdict is Verdict.NO_OPTIMUM:
            return segments.reach_out() or self._settle_no_optimum(formulation)
        if found.verdict is not Verdict.FINISHED or found.bound == -math.inf:
            return False
        points = [self._last if found.has_point else None, ledger.point]
        changed = [
            segments.sharpen(x, box.lower, box.upper, self._is_bent)
            for x in points
            if x is not None
        ]
        size = max(abs(ledger.best), ledger.settings.abs_gap * 1e4)
        if 0 < size * self._gain < 1:
            self._gain = 2.0 ** math.ceil(math.log2(10 / size))
            changed.append(True)
        gap, least = self._gap, ledger.settings.rel_gap / 4
        left = (ledger.best - ledger.bound) / size if 0 < size < math.inf else math.inf
        self._gap = max(min(gap, left / 4), least) if any(changed) else least
        return any(changed) or self._gap < gap

    def _settle_no_optimum(self, formulation: Formulation) -> bool:
        """A ray counts if the formulation is exact, and a feasible point starts it."""
        ledger = self._ledger
        if ledger.point is None:
            formulation.drop_objective()
            found = self._subsolver.solve(formulation, Request(1.0, 1.0, math.inf))
            if found.has_point:
                self._incumbents.accept(formulation.point())
            elif found.bound == math.inf:
                ledger.prove(ledger.best)
        is_exact = self._segments.is_exact and not self._problem.formulas
        ledger.unbounded = is_exact and ledger.point is not None and ledger.bound == -math.inf
        return False
