"""Models whose relaxation may have no minimum, which this host leaves to an LP."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.logic import Switched
from pyomo_ddnorm.problem.convexity import sparse_form
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.pieces import C0
from pyomo_ddnorm.search.propagation import propagate

_MOST_FREE = 2000  # variables whose null space is worth finding


def _pulls(problem: Problem) -> list[tuple[str, Floats]]:
    """The linear parts of the objective and of the scale constraints, by name."""
    rows = [
        (problem.row_name(i), problem.rows[[i]].toarray()[0])
        for i in problem.entries.rows
        if problem.rows.indptr[i] < problem.rows.indptr[i + 1]
    ]
    return [(problem.objective_name, problem.linear)] * bool(problem.linear.any()) + rows


def with_implied_bounds(switched: Switched) -> Switched:
    """Bounds that some optimum meets, for the unbounded variables of those linear parts.

    They follow from the rows, and from the value of the point nearest zero if that is feasible.
    """
    problem = switched.problem
    pulled = np.zeros(problem.size, bool)
    for _, pull in _pulls(problem):
        pulled |= pull != 0
    if not (pulled & np.isinf(problem.upper - problem.lower)).any():
        return switched
    rows = flatten_rows(problem)
    first = problem.snap(np.zeros(problem.size))
    bodies = problem.activities(first)
    exact = ((problem.row_lower <= bodies) & (bodies <= problem.row_upper)).all()
    exact &= (switched.logic @ (first != 0) <= switched.limits).all()
    if exact and problem.is_feasible(first):
        value = problem.objective(first) - problem.constant
        rows.upper[-1] = value + 1e-3 * (abs(value) + abs(problem.constant))
    box = Domain.box(problem.lower, problem.upper)
    if not propagate(rows, problem.entries.table, *box, 10):
        return switched
    bounded = replace(
        problem,
        lower=np.where(pulled & np.isinf(problem.lower), box.lower, problem.lower),
        upper=np.where(pulled & np.isinf(problem.upper), box.upper, problem.upper),
    )
    return replace(switched, problem=bounded)


def endless_direction(problem: Problem) -> str | None:
    """What may improve for ever, at no cost in the quadratic part, if anything."""
    pulls = _pulls(problem)
    lower = problem.lower
    upper = problem.upper
    if not pulls:
        return None
    coupled, form = sparse_form(problem)
    free = (np.isinf(lower) | np.isinf(upper)) & (problem.ridge <= 0)
    free[coupled] = (np.isinf(lower) | np.isinf(upper))[coupled]
    pulls = [(name, pull) for name, pull in pulls if pull[free].any()]
    if not pulls:
        return None
    if free.sum() > _MOST_FREE:
        return f"the linear part of {pulls[0][0]} may fall without end"
    flat = [_placed(form, coupled, problem.size)]
    flat += [
        _placed(loss.matrix[loss.weights > 0], loss.columns, problem.size)
        for loss in problem.losses
        if loss.kind == "squared"
    ]
    directions = _null_space(sparse.vstack(flat, "csc")[:, free])
    if not directions.shape[1]:
        return None
    linear = np.setdiff1d(np.arange(len(problem.row_upper)), problem.entries.rows)
    moves = np.vstack([directions, problem.rows[linear][:, free] @ directions])
    least = np.where(np.isinf(np.r_[lower[free], problem.row_lower[linear]]), -1.0, 0.0)
    most = np.where(np.isinf(np.r_[upper[free], problem.row_upper[linear]]), 1.0, 0.0)
    for name, pull in pulls:
        if _falls(
            pull[free] @ directions, np.abs(pull[free]) @ np.abs(directions), moves, least, most
        ):
            return f"the linear part of {name} can fall without end"
    return None


def branching_may_end_it(problem: Problem) -> bool:
    """Whether only the objective can fall, and a count holds variables at zero in each leaf."""
    entries = problem.entries
    limited = np.unique(entries.scale[entries.owner != OBJECTIVE])
    counts = any(entries.table.pieces[entries.table.first[2 * s], C0] > 0 for s in limited)
    return counts and len(_pulls(problem)) == bool(problem.linear.any())


def _placed(matrix: Any, columns: Ints, size: int) -> sparse.csr_array:
    part = sparse.coo_array(matrix)
    return sparse.csr_array((part.data, (part.row, columns[part.col])), shape=(part.shape[0], size))


def _null_space(matrix: sparse.csc_array) -> Floats:
    dense = matrix.toarray()
    norms = np.linalg.norm(dense, axis=0)
    used = norms > 0
    directions = np.eye(dense.shape[1])[:, norms == 0]
    if not used.any():
        return directions
    _, sizes, right = np.linalg.svd(np.linalg.qr(dense[:, used] / norms[used], mode="r"))
    more = np.zeros((len(norms), used.sum() - np.count_nonzero(sizes > 1e-11 * sizes[0])))
    more[used] = right[used.sum() - more.shape[1] :].T / norms[used, None]
    return np.c_[directions, more / np.abs(more).max(axis=0, initial=1e-300)]


def _falls(cost: Floats, sizes: Floats, moves: Floats, least: Floats, most: Floats) -> bool:
    cost = np.where(np.abs(cost) > 1e-12 * sizes, cost, 0.0)
    if not cost.any():
        return False
    from pyomo_ddnorm.numerics.lp import solve_lp  # this host seldom needs HiGHS

    cost = cost / np.abs(cost).max()
    free = np.full(len(cost), np.inf)
    solved = solve_lp(cost, moves, (least, most), (-free, free))
    return solved is None or bool(cost @ solved.x < -1e-9)
