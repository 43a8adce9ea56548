"""Rows that cannot bind are dropped, and those with one variable become its bounds."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import is_linear_row, without_rows
from pyomo_ddnorm.presolve.reduction import Reduction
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


def _singletons_as_bounds(problem: Problem) -> tuple[Problem, Bools]:
    """Only where the division is exact, and the bounds do not cross."""
    single = is_linear_row(problem) & (np.diff(problem.rows.indptr) == 1)
    rows = np.flatnonzero(single)
    j, a = (part[problem.rows.indptr[rows]] for part in (problem.rows.indices, problem.rows.data))
    limits = np.array([problem.row_lower[rows], problem.row_upper[rows]])
    exact = (np.abs(np.frexp(a)[0]) == 0.5) | ((limits == 0) | np.isinf(limits)).all(axis=0)
    single[rows] = exact = exact & ~problem.integer[j]
    if not exact.any():
        return problem, single
    least, most = np.sort(limits[:, exact] / a[exact], axis=0)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, j[exact], least)
    np.minimum.at(upper, j[exact], most)
    if (lower > upper).any():
        return problem, np.zeros_like(single)
    return replace(problem, lower=lower + 0.0, upper=upper + 0.0), single


def _is_implied(problem: Problem) -> Bools:
    """Whether the bounds alone keep each row within its limits."""
    rows, entries, height = problem.rows, problem.entries, len(problem.row_upper)
    owners = np.repeat(np.arange(height), np.diff(rows.indptr))
    ends = rows.data * np.array([problem.lower[rows.indices], problem.upper[rows.indices]])
    least, most = (np.bincount(owners, end, height) for end in np.sort(ends, axis=0))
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
