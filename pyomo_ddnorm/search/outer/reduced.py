"""Search the presolved problem, and bring its points, bounds and tree back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import ROW_TOLERANCE
from pyomo_ddnorm.presolve.pipeline import Presolve
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Round, Run, Tell
from pyomo_ddnorm.search.settings import Settings

_MOST_ROUNDS = 8
_GAP_SHARE = 0.98  # the rest is for what a point loses on the way back
_SECOND_CHANCE = 1000  # nodes for the problem as written, if the reduced one stalled


class _Reduced(Round):
    """`broken` marks the bounds that were left out, and that the best point does not meet."""

    def __init__(self, true: Ledger, reduction: Reduction, **gaps: Any) -> None:
        if (callback := true.settings.cut_callback) is not None:
            gaps["cut_callback"] = lambda x: callback(reduction.back(x.copy()))
        super().__init__(true, reduction.problem, **gaps)
        self.reduction, self.broken = reduction, np.zeros(true.problem.size, bool)

    def pass_on(self, point: Floats) -> None:
        problem, x = self.true.problem, self.reduction.back(point.copy())
        accepted = self.true.offer(x) or problem.objective(x) >= self.true.best
        self.broken = ((x < problem.lower) | (x > problem.upper)) & (not accepted)
        self.broken &= np.abs(x - problem.snap(x)) > 1e-9 * np.abs(x)

    def true_bound(self, bound: float) -> float:
        return self.reduction.bound(bound)

    @property
    def closed(self) -> bool:
        return super().closed or self.true.closed

    @property
    def done(self) -> bool:
        return super().done or self.nodes > 0 and bool(self.broken.any())

    def note_near_miss(self) -> None:
        """Such as an end state that must be 0, where a mode has only decayed to 1e-9."""
        if self.point is None or self.true.closed:
            return
        problem = self.true.problem
        x = problem.snap(self.reduction.back(self.point.copy()))
        misses = np.abs(problem.misses(x)) * problem.broken_rows(x)
        is_near = 0 < misses.max(initial=0) <= ROW_TOLERANCE * np.abs(x).max(initial=0)
        if is_near and problem.objective(x) < self.true.best:
            name = problem.row_name(int(misses.argmax()))
            if name not in problem.variable_names:  # or the row is ours, and defines an auxiliary
                self.true.note(
                    f"A better point was refused, as it misses {name} by {misses.max():.1g}. "
                    "If that is near enough, give the constraint a range."
                )

    def finish(self) -> None:
        true, reduction = self.true, self.reduction
        true.unbounded |= self.unbounded and not reduction.relaxes and true.point is not None
        if self.tree is not None:
            gone, problem = reduction.changed, true.problem
            for node in self.tree:
                node.domain.lower[gone] = problem.lower[gone]
                node.domain.upper[gone] = problem.upper[gone]
            true.tree = [dataclasses.replace(n, bound=reduction.bound(n.bound)) for n in self.tree]


def search_reduced(
    ledger: Ledger, start: Floats | None, search: Run, suits: Callable[[Problem], bool], tell: Tell
) -> None:
    """Bounds that break are added, and a gap that is too wide on the way back is narrowed."""
    problem, settings = ledger.problem, ledger.settings
    presolve = Presolve(
        suits,
        lambda step: _fits(step, problem, settings),
        lambda: ledger.clock.remaining,
        has_domains=settings.subsolver is None and settings.host in ("auto", "quadratic"),
        may_use_scip=settings.may_use_scip,
    )
    kept, gaps = np.zeros(problem.size, bool), None
    for turn in range(_MOST_ROUNDS):
        reduction = presolve.reduced(problem, kept | (turn == _MOST_ROUNDS - 1))
        if reduction.problem is problem:
            return search(ledger, start)
        if reduction.summary and not turn:
            tell(reduction.summary)
        first = {"rel_gap": _GAP_SHARE * settings.rel_gap, "abs_gap": _GAP_SHARE * settings.abs_gap}
        reduced = _Reduced(ledger, reduction, **(gaps or first))
        start = start if ledger.point is None else ledger.point
        guess = None if start is None else reduction.forth(start.copy())
        reduced.run(search if reduction.problem.size else _settle, guess)
        reduced.finish()
        if ledger.done:
            reduced.pass_notes()
            return reduced.note_near_miss()
        if (reduced.broken & ~kept).any():
            kept = kept | reduced.broken
        elif reduced.closed and reduced.bound < reduced.best and turn < 2 and ledger.best < np.inf:
            shrink = min(settings.tolerance(ledger.best) / (ledger.best - ledger.bound), 1) / 4
            gaps = {"rel_gap": 0.0, "abs_gap": shrink * (reduced.best - reduced.bound)}
        else:
            break
    _search_as_written(ledger, start, search, reduced)
    reduced.note_near_miss()


def _settle(ledger: Ledger, _: Floats | None) -> None:
    """With no variable left, there is one point to try."""
    ledger.offer(np.zeros(0))
    ledger.prove(ledger.best)


def _search_as_written(ledger: Ledger, start: Floats | None, search: Run, last: _Reduced) -> None:
    """If the reduced problem was settled but the way back failed, or else for a short while."""
    whole = Reduction(ledger.problem)
    settled = last.closed or last.unbounded or last.broken.any()
    limits = {} if settled else {"node_limit": _SECOND_CHANCE + last.nodes}
    plain = _Reduced(ledger, whole, **limits)
    if settled or last.reduction.relaxes or len(last.reduction.changed):
        plain.run(search, start if ledger.point is None else ledger.point)
        plain.finish()
    (plain if plain.notes or ledger.closed else last).pass_notes()


def _fits(step: Reduction, original: Problem, settings: Settings) -> bool:
    """A user's cuts need all of the model's variables, and a recorded tree needs no others."""
    reduced = step.problem
    if settings.cut_callback is None and not settings.record_tree:
        return True
    if reduced.size != original.size:
        return False
    gone = (reduced.lower[step.changed] == 0) & (reduced.upper[step.changed] == 0)
    return bool(gone.all()) and (settings.cut_callback is None or not len(gone))
