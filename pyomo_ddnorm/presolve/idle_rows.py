"""Rows that cannot bind are dropped, and those with one variable become its bounds."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.balances import activity_ranges
from pyomo_ddnorm.presolve.editing import is_linear_row, without_rows
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem


def drop_idle_rows(problem: Problem) -> Reduction | None:
    if not len(problem.row_upper):
        return None
    problem, idle = _singletons_as_bounds(problem)
    idle |= _is_implied(problem) | _repeats_a_budget(problem)
    if not idle.any():
        return None
    work = {"dropped {n} row{s}": int(idle.sum())}
    return Reduction(without_rows(problem, np.flatnonzero(idle)), work)


def is_singleton(problem: Problem) -> Bools:
    return is_linear_row(problem) & (np.diff(problem.rows.indptr) == 1)


def bounds_from_rows(problem: Problem, singletons: Bools) -> tuple[Floats, Floats]:
    """The variables' bounds, with those that some rows of one variable set."""
    cells, lower, upper = problem.rows[singletons], problem.lower.copy(), problem.upper.copy()
    limits = np.array([problem.row_lower[singletons], problem.row_upper[singletons]])
    least, most = np.sort(limits / cells.data, axis=0)
    np.maximum.at(lower, cells.indices, least)
    np.minimum.at(upper, cells.indices, most)
    return lower + 0.0, upper + 0.0


def _singletons_as_bounds(problem: Problem) -> tuple[Problem, Bools]:
    """Only where the division is exact, and the bounds do not cross."""
    if not (single := is_singleton(problem)).any():
        return problem, single
    cells, limits = problem.rows[single], np.array([problem.row_lower, problem.row_upper])
    exact = ((limits == 0) | np.isinf(limits)).all(axis=0)[single]
    exact |= np.abs(np.frexp(cells.data)[0]) == 0.5
    single[np.flatnonzero(single)] = exact & ~problem.integer[cells.indices]
    lower, upper = bounds_from_rows(problem, single)
    if (lower > upper).any():
        return problem, np.zeros_like(single)
    return replace(problem, lower=lower, upper=upper), single


def _is_implied(problem: Problem) -> Bools:
    """Whether the bounds alone keep each row within its limits."""
    entries, height = problem.entries, len(problem.row_upper)
    least, most = activity_ranges(problem.rows, Domain.box(problem.lower, problem.upper))
    if not all(scale.exact for scale in entries.scales):
        dearest = np.full(len(entries), np.inf)
    else:
        with np.errstate(all="ignore"):
            dearest = np.maximum(entries.values(problem.lower), entries.values(problem.upper))
    most = most + np.bincount(entries.owner + 1, dearest, height + 1)[1:]
    implied = (problem.row_lower <= least) & (most <= problem.row_upper)
    implied[[row for row in problem.formulas if row != OBJECTIVE]] = False
    return implied


def _repeats_a_budget(problem: Problem) -> Bools:
    """Of rows that hold the same terms and nothing else, all but the tightest."""
    entries, repeats = problem.entries, np.zeros(len(problem.row_upper), bool)
    if len(entries.rows) < 2:
        return repeats
    order = np.lexsort((entries.scale, entries.variable, entries.owner))
    table = np.c_[entries.variable, entries.scale, entries.weight][order]
    starts, ends = (np.searchsorted(entries.owner[order], entries.rows + k) for k in (0, 1))
    lengths, seen = np.diff(problem.rows.indptr), set()
    for k in np.argsort(problem.row_upper[entries.rows], kind="stable"):
        row, key = entries.rows[k], table[starts[k] : ends[k]].tobytes()
        if not lengths[row] and row not in problem.formulas:
            repeats[row] = key in seen
            seen.add(key)
    return repeats
