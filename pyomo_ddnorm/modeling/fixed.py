"""Rows that hold fixed variables, whose values may meet them only within their tolerance.

Such values often come from an earlier solve. Taken to the last bit, 1.99999999992 is too little
for a need of 2, so a row gets the room that the judge of points gave it then.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling.magnitudes import LARGEST
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.balances import activity_ranges
from pyomo_ddnorm.presolve.editing import is_linear_row, marked
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem, row_room

_SHARE = 0.99  # of a row's room. A point on the edge of that is still inside the whole.


def widened(problem: Problem, fixed_parts: Floats) -> Problem:
    """Each row with its room. `fixed_parts` is the size of its constants if it holds fixed
    variables, and else 0.
    """
    room = np.where(fixed_parts > 0, _SHARE * row_room(fixed_parts), 0.0)
    return replace(problem, row_lower=problem.row_lower - room, row_upper=problem.row_upper + room)


def with_near_misses_met(problem: Problem, fixed_parts: Floats, is_constraint: Bools) -> Problem:
    """Widens just those constraints that the fixed values, and all that they decide, nearly meet
    with the other variables at 0 or at their bounds. The rest stay equations, as hosts like them.
    """
    nothing = np.full(problem.size, np.nan)
    can_vanish = marked(problem.size, problem.entries.variable)
    can_vanish &= (problem.lower <= 0) & (problem.upper >= 0)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    for assumed in nothing, np.where(can_vanish, 0.0, np.nan):
        known, sizes = _decided(problem, fixed_parts, assumed)
        settled = problem.rows @ np.nan_to_num(known)
        parts = fixed_parts + abs(problem.rows) @ np.nan_to_num(np.abs(known))
        room = row_room(parts) * is_constraint
        noise = ROW_ROUNDING * (abs(problem.rows) @ sizes)  # hosts allow for what they can see
        others = problem.rows @ sparse.diags_array(1.0 * np.isnan(known))
        least, most = activity_ranges(others, Domain.box(problem.lower, problem.upper))
        for rest in least, np.clip(0.0, least, most), most:
            body = np.where(np.isfinite(rest), settled + rest, np.nan)
            miss = np.maximum(problem.row_lower - body, body - problem.row_upper)
            near = (noise < miss) & (miss <= room)
            lower[near], upper[near] = np.fmin(lower, body)[near], np.fmax(upper, body)[near]
    return replace(problem, row_lower=lower, row_upper=upper)


def _decided(problem: Problem, fixed_parts: Floats, assumed: Floats) -> tuple[Floats, Floats]:
    """The values that equations give their last unknown, from the fixed ones on, or else NaN.

    Also the size of the largest number that each was worked out from.
    """
    rows, columns = problem.rows, sparse.csc_array(problem.rows)
    is_equation = is_linear_row(problem) & (problem.row_lower == problem.row_upper)
    unknowns = (rows != 0) @ (1 * np.isnan(assumed))
    known, sizes = assumed.copy(), np.zeros(problem.size)
    ready = np.flatnonzero(is_equation & (fixed_parts > 0) & (unknowns == 1)).tolist()
    for row in ready:  # the list grows meanwhile
        if unknowns[row] != 1:
            continue
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        members, cells = rows.indices[span], rows.data[span]
        summands = cells * known[members]
        last = np.isnan(summands).argmax()
        j, a, summands[last] = members[last], cells[last], 0.0
        room = row_room(fixed_parts[row] + np.abs(summands).sum()) / abs(a)
        level = (problem.row_upper[row] - summands.sum()) / a
        if not abs(level) < LARGEST:
            continue
        known[j] = _nearest_plain(problem, j, level, room)
        sizes[j] = max(abs(level), np.abs(cells * sizes[members]).max() / abs(a))
        holders = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
        unknowns[holders] -= 1
        ready += holders[is_equation[holders] & (unknowns[holders] == 1)].tolist()
    return known, sizes


def _nearest_plain(problem: Problem, j: int, level: float, room: float) -> float:
    """0, or else the nearest value that the variable can take, if that is within the room."""
    wanted = 0.0 if abs(level) <= room else np.round(level) if problem.integer[j] else level
    allowed = min(max(wanted, problem.lower[j]), problem.upper[j])
    return allowed if abs(allowed - level) <= room else level
