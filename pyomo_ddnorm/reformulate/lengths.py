"""Lengths of groups on a host that takes only linear rows, by outer approximation.

A length lies above each of its tangents, so every round's bound is true. The next round has
tangents at this one's points too. In a convex problem, the first tangents touch at the optimum.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import (
    upright,
    with_cells,
    with_columns,
    with_objective_row,
    with_rows,
    without_columns,
)
from pyomo_ddnorm.presolve.round_groups import as_length
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.refine import Approximation, Estimate, refine
from pyomo_ddnorm.reformulate.smoothed import Length, is_convex_and_smooth, solve_smoothed
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Round, Run
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_SHORT = 1e-7  # of a length: a variable that lacks more than this needs a tangent


class _Linearised(Round):
    def __init__(self, true: Ledger, problem: Problem) -> None:
        gaps = {"rel_gap": true.settings.rel_gap / 2, "abs_gap": true.settings.abs_gap / 2}
        has_choices = true.settings.searches_points and not is_convex_and_smooth(problem)
        super().__init__(true, problem, math.inf, searches_points=has_choices, **gaps)

    def pass_on(self, point: Floats) -> None:
        self.true.offer(_raised(self.true.problem, point[: self.true.problem.size].copy()))

    def true_bound(self, bound: float) -> float:
        return bound

    @property
    def closed(self) -> bool:
        """It is no use closing the gap much further than the tangents are known to be wrong."""
        wrong_by = min(self.true.best - self.best, 0.1 * abs(self.best))
        is_near = self.point is not None and self.best - self.bound <= wrong_by / 4
        return super().closed or self.true.closed or is_near


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """`auto` does this for fits, which then stay on the tuned path, and for convex problems."""
    is_fit = (bool(problem.losses) and not problem.integer.any()) or is_convex_and_smooth(problem)
    is_wanted = {"quadratic": True, "highs": True, "auto": is_fit}.get(settings.host)
    if not is_wanted or (found := _with_length_variables(problem)) is None:
        return Refusal("it has no lengths of groups that tangents could stand for")

    return Plan(partial(_run, *found), "put tangents under the lengths")


def _run(
    relaxed: Problem, lengths: list[Length], ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver:
    """Without a loss, tangents that start blind are slower than SCIP."""
    ledger.offer(np.zeros(ledger.problem.size))
    slopes = None
    if is_convex_and_smooth(relaxed):
        slopes = ledger.attempt("cut/smoothed_lengths", _best_slopes, ledger, relaxed, lengths)
    if slopes is None and not relaxed.losses and ledger.settings.host == "auto":
        return HandOver()
    if slopes is not None and all((relaxed.ridge[members] > 0).all() for members, _ in lengths):
        _Linearised(ledger, _with_slopes(relaxed, lengths, slopes)).run(solver.search, None)
        if ledger.done:
            return HandOver()
    refine(_Tangents(ledger, relaxed, lengths, slopes or [], solver.search, start))
    return HandOver()


def _best_slopes(ledger: Ledger, relaxed: Problem, lengths: list[Length]) -> list[Floats] | None:
    """Of the lengths at the optimum of a convex problem, which the ledger is offered."""
    problem = ledger.problem
    if (found := solve_smoothed(relaxed, lengths, ledger.clock)) is None:
        return None
    for point in reversed(found.points):
        x = _raised(problem, point[: problem.size].copy())
        if problem.objective(x) < ledger.settings.cutoff(ledger.best):
            Incumbents(ledger, np.zeros(problem.size)).accept(x)
    return found.slopes


class _Tangents(Approximation):
    """`relaxed` has a further column for each length, which its rows hold above the tangents."""

    def __init__(
        self,
        ledger: Ledger,
        relaxed: Problem,
        lengths: list[Length],
        slopes: list[Floats],
        search: Run,
        start: Floats | None,
    ) -> None:
        super().__init__(ledger)
        self._relaxed = relaxed
        self._lengths = lengths
        self._search = search
        self._start = start
        self._size = ledger.problem.size
        self._incumbents = Incumbents(ledger, np.zeros(self._size))
        self._add_tangents(
            (g, _tangent(lengths[g], own))
            for g, own in enumerate(slopes)
            if np.linalg.norm(own) > _SHORT
        )
        self._add_tangents(
            (g, {j: sign * factor * (1 - 1e-15)})
            for g, length in enumerate(lengths)
            for j, factor in zip(*length)
            for sign in (1, -1)
        )

    def below(self) -> Estimate:
        start = self._start if self.ledger.point is None else self.ledger.point
        if start is not None:
            start = np.r_[start, [_at(start, length) for length in self._lengths]]
        self._last = last = _Linearised(self.ledger, self._relaxed)
        last.run(self._search, start)
        self._best_before = self.ledger.best
        if last.point is None or last.unbounded:
            return Estimate()
        self._columns = last.point[self._size :]
        return Estimate([last.point[: self._size]])

    def offer(self, point: Floats) -> None:
        if not self.ledger.done:
            self._incumbents.improve(_raised(self.ledger.problem, point.copy()), rationed=False)

    def sharpen(self, points: Sequence[Floats]) -> bool:
        """The lengths that were short get tangents there, and at the point that it led to."""
        if not points:
            return False
        ledger, lengths = self.ledger, self._lengths
        true = np.array([_at(points[0], length) for length in lengths])
        short = np.flatnonzero(self._columns < (1 - _SHORT) * true).tolist()
        if not short:
            self._last.pass_notes()
            return False
        if ledger.point is not None and ledger.best < self._best_before:
            points = [*points, ledger.point]
        self._add_tangents(
            (g, _tangent(lengths[g], lengths[g][1] * x[lengths[g][0]]))
            for x in points
            for g in short
            if _at(x, lengths[g]) > 0
        )
        return True

    def _add_tangents(self, tangents: Iterable[tuple[int, dict[int, float]]]) -> None:
        """slopes'x <= the column of length g, for each pair of g and slopes."""
        rows = [slopes | {self._size + g: -1.0} for g, slopes in tangents]
        self._relaxed = with_rows(self._relaxed, as_rows(rows, self._relaxed.size), -np.inf, 0.0)


def _with_length_variables(problem: Problem) -> tuple[Problem, list[Length]] | None:
    """None unless all that is nonlinear is lengths that are pushed down."""
    if not problem.formulas or problem.sos:
        return None
    problem, cells, lengths = upright(problem), [], list[Length]()
    for owner, formula in problem.formulas.items():
        parts = read_sum(formula, deep=False)
        is_pushed_up = owner != OBJECTIVE and problem.row_lower[owner] > -np.inf
        if parts.linear or parts.constant or is_pushed_up:
            return None
        for weight, node in parts.rest:
            if weight < 0 or (length := as_length(node)) is None:
                return None
            cells.append((weight, owner, problem.size + len(lengths)))
            lengths.append(length)
    if not (lengths and is_convex(problem)):
        return None
    larger = with_columns(replace(problem, formulas={}), np.zeros(len(lengths)))
    return with_cells(larger, *zip(*cells)), lengths


def _with_slopes(relaxed: Problem, lengths: list[Length], slopes: list[Floats]) -> Problem:
    """Each length is replaced by one plane under it. That needs no rows, but does need a ridge."""
    size = relaxed.size - len(lengths)
    planes = [
        dict(zip(members.tolist(), factors * own * (1 - 1e-15 * (len(own) + 4))))
        for (members, factors), own in zip(lengths, slopes)
    ]
    cells = (with_objective_row(relaxed)[:, size:] @ as_rows(planes, relaxed.size)).tocoo()
    flat = with_cells(relaxed, cells.data, cells.row, cells.col)
    return without_columns(flat, np.arange(size, relaxed.size))


def _tangent(length: Length, direction: Floats) -> dict[int, float]:
    """The slopes of a length along a ray of its scaled members. A rounded normal may exceed 1."""
    members, factors = length
    normal = direction / np.linalg.norm(direction) * (1 - 1e-15 * len(members))
    return dict(zip(members.tolist(), normal * factors))


def _at(x: Floats, length: Length) -> float:
    return float(np.linalg.norm(length[1] * x[length[0]]))


def _raised(problem: Problem, x: Floats) -> Floats:
    """Each radius, the one linear variable of a length's row, moves to meet that row."""
    rows = np.array([row for row in problem.formulas if row != OBJECTIVE], np.int64)
    rows = rows[np.diff(problem.rows.indptr)[rows] == 1]
    cells = problem.rows.indptr[rows]
    x[problem.rows.indices[cells]] += problem.misses(x)[rows] / problem.rows.data[cells]
    return x
