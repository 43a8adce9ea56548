"""Lengths of groups on a host that takes only linear rows, by outer approximation.

A length lies above each of its tangents, so every round's bound is true. The next round has
tangents at this one's points too.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import pruned, upright, with_columns, with_rows
from pyomo_ddnorm.presolve.round_groups import as_length
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Round, Run, Tell

_MOST_ROUNDS = 100
_SHORT = 1e-7  # of a length: a variable that lacks more than this needs a tangent
Length = tuple[Ints, Floats]  # the variables, and their factors


class _Linearised(Round):
    def __init__(self, true: Ledger, problem: Problem) -> None:
        gaps = {"rel_gap": true.settings.rel_gap / 2, "abs_gap": true.settings.abs_gap / 2}
        super().__init__(true, problem, math.inf, **gaps)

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


def search_tangents(ledger: Ledger, start: Floats | None, search: Run, tell: Tell) -> None:
    """`auto` does this for fits, which then stay on the tuned path."""
    is_fit = bool(ledger.problem.losses) and not ledger.problem.integer.any()
    is_wanted = {"quadratic": True, "highs": True, "auto": is_fit}.get(ledger.settings.host)
    if not is_wanted or (found := _with_length_variables(ledger.problem)) is None:
        return
    tell("put tangents under the lengths")
    (relaxed, lengths), size = found, ledger.problem.size
    incumbents = Incumbents(ledger, np.zeros(size))
    axes = [(g, a) for g, (own, _) in enumerate(lengths) for e in np.eye(len(own)) for a in (e, -e)]
    relaxed = _with_tangents(relaxed, lengths, axes)
    for _ in range(_MOST_ROUNDS):
        start = start if ledger.point is None else ledger.point
        guess = None if start is None else np.r_[start, [_at(start, part) for part in lengths]]
        (last := _Linearised(ledger, relaxed)).run(search, guess)
        if ledger.done or (x := last.point) is None or last.unbounded:
            return
        best = ledger.best
        incumbents.improve(_raised(ledger.problem, x[:size].copy()), rationed=False)
        short = [g for g, part in enumerate(lengths) if x[size + g] < (1 - _SHORT) * _at(x, part)]
        if not short:
            return last.pass_notes()
        normals = []
        for point in [x, ledger.point] if ledger.point is not None and ledger.best < best else [x]:
            for g in short:
                if (length := _at(point, lengths[g])) > 0:
                    normals.append((g, lengths[g][1] * point[lengths[g][0]] / length))
        relaxed = _with_tangents(relaxed, lengths, normals)


def _with_length_variables(problem: Problem) -> tuple[Problem, list[Length]] | None:
    """None unless all that is nonlinear is lengths that are pushed down."""
    if not problem.formulas or problem.sos:
        return None
    problem, cells, lengths = upright(problem), [], list[Length]()
    height = len(problem.row_upper)
    for owner, formula in problem.formulas.items():
        parts = read_sum(formula, deep=False)
        if (
            parts.linear
            or parts.constant
            or owner != OBJECTIVE
            and problem.row_lower[owner] > -np.inf
        ):
            return None
        for weight, node in parts.rest:
            if weight < 0 or (length := as_length(node)) is None:
                return None
            cells.append((weight, owner % (height + 1), problem.size + len(lengths)))
            lengths.append(length)
    if not (lengths and is_convex(problem)):
        return None
    larger = with_columns(replace(problem, formulas={}), np.zeros(len(lengths)))
    weights, *places = zip(*cells)
    paid = sparse.csr_array((weights, places), (height + 1, larger.size))
    linear = larger.linear + paid[[height]].toarray()[0]
    return replace(larger, rows=pruned(larger.rows + paid[:height]), linear=linear), lengths


def _with_tangents(
    problem: Problem, lengths: list[Length], normals: list[tuple[int, Floats]]
) -> Problem:
    """normal'(factors * x) <= the length's variable. A rounded normal may be longer than 1."""
    rows, first = sparse.lil_array((len(normals), problem.size)), problem.size - len(lengths)
    for i, (g, normal) in enumerate(normals):
        members, factors = lengths[g]
        rows[[i], members] = normal * factors * (1 - 1e-15 * len(members))
        rows[i, first + g] = -1.0
    return with_rows(problem, pruned(rows), -np.inf, 0.0)


def _at(x: Floats, length: Length) -> float:
    return float(np.linalg.norm(length[1] * x[length[0]]))


def _raised(problem: Problem, x: Floats) -> Floats:
    """Each radius, the one linear variable of a length's row, moves to meet that row."""
    rows = np.array([row for row in problem.formulas if row != OBJECTIVE], np.int64)
    rows = rows[np.diff(problem.rows.indptr)[rows] == 1]
    cells = problem.rows.indptr[rows]
    x[problem.rows.indices[cells]] += problem.misses(x)[rows] / problem.rows.data[cells]
    return x
