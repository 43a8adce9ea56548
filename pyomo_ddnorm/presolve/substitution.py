"""Residuals, states and levels that equality rows define are substituted out of a curved objective.

The terms then stand on variables that have curvature of their own, which the bounds feed on.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.expansion import Rough
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.allowance import Allowance
from pyomo_ddnorm.presolve.definitions import Definitions, TooDense
from pyomo_ddnorm.presolve.editing import (
    has_curvature,
    is_curved,
    is_linear_row,
    marked,
    with_rows,
    without_columns,
    without_rows,
)
from pyomo_ddnorm.presolve.groups import find_groups
from pyomo_ddnorm.presolve.links import find_links
from pyomo_ddnorm.presolve.reduction import FEW_BOUNDS, Reduction, zeroing
from pyomo_ddnorm.problem.convexity import coupled_variables, is_convex
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import as_loss_matrix, pruned, split_form
from pyomo_ddnorm.problem.problem import Problem

_MOST_BOUND_ROWS = 400  # each is dense, so with more the sparse original is the smaller problem


def substitute_residuals(problem: Problem, kept: Bools) -> Reduction | None:
    """Only the variables that have a square of their own and are in one row, so no fill comes."""
    is_residual = (problem.ridge > 0) & (np.bincount(problem.rows.indices, None, problem.size) == 1)
    return substitute_defined(problem, kept, is_residual) if is_residual.any() else None


def substitute_defined(
    problem: Problem, kept: Bools, only: Bools | None = None
) -> Reduction | None:
    """Where many substituted variables have bounds, only those marked as `kept` keep them."""
    rows = np.flatnonzero((problem.row_lower == problem.row_upper) & is_linear_row(problem))
    if not (len(rows) and is_curved(problem)) or problem.formulas or problem.sos:
        return None
    members = groups.members if (groups := find_groups(problem)) else []
    switched = find_links(problem).variable
    able = ~problem.integer & ~marked(problem.size, problem.entries.variable, switched, *members)
    curved = has_curvature(problem)
    able &= curved | marked(problem.size, problem.rows.indices)
    if only is not None:
        able &= only
    rewarding = able & (curved | np.isinf([problem.lower, problem.upper]).all(axis=0))  # no slack
    if not rewarding.any():
        return None
    fixed = np.where(problem.lower == problem.upper, problem.lower, np.nan)
    definitions = Definitions.of(problem.rows, problem.row_upper, rows, able, fixed)
    if not (rewarding & np.isnan(fixed))[definitions.columns].any() or not is_convex(problem):
        return None
    if _mostly_loses_bounds(problem, definitions.columns, able & curved):
        return None
    try:
        return _substituted(problem, definitions, kept)
    except TooDense:
        return None


def _mostly_loses_bounds(problem: Problem, gone: Ints, curved: Bools) -> bool:
    """As with the shares of a whole. Most curved variables would stay, and the best points of
    what is left would break the bounds of the few that go.
    """
    is_bounded = np.isfinite(problem.lower[gone]) | np.isfinite(problem.upper[gone])
    return bool(is_bounded.sum() > FEW_BOUNDS and curved.sum() > 2 * len(gone))


def _substituted(problem: Problem, definitions: Definitions, kept: Bools) -> Reduction | None:
    size, gone = problem.size, definitions.columns
    change = definitions.through(sparse.eye_array(size + 1, format="csr"))
    bounded = marked(size, gone) & np.isfinite([problem.lower, problem.upper]).any(axis=0)
    lone = np.diff(change.middle[:size, :size].indptr) <= 1
    held = bounded & (kept | lone | ((bounded & ~lone).sum() <= FEW_BOUNDS))
    if (held & ~lone).sum() > _MOST_BOUND_ROWS:
        return None
    limits = problem.lower[held], problem.upper[held]
    picks = sparse.eye_array(size, format="csr")[np.flatnonzero(held)]
    rest = with_rows(without_rows(problem, definitions.rows), picks, *limits)
    levels = np.where(rest.row_lower == rest.row_upper, rest.row_upper, 0.0)
    rows, noise = _rows(definitions, _placed(rest.rows, np.arange(size), size, -levels))
    shifts = _last_column(rows.middle)
    lower = _loosened(rest.row_lower - levels - shifts, noise)
    upper = 0.0 - _loosened(shifts - (rest.row_upper - levels), noise)

    fields, form_radius, loss_radii = _objective(problem, definitions, change, ~lone)
    fields |= {"rows": rows.middle[:, :size], "row_lower": lower, "row_upper": upper}
    reduced = without_columns(replace(rest, **fields), gone)
    allowance = Allowance.of(reduced, form_radius, loss_radii, rows.radius)
    if allowance is None or not is_convex(reduced):
        return None
    return Reduction(
        _widened(reduced, allowance.row_errors, shifts != 0),
        {"substituted {n} variable{s}": len(gone)},
        definitions.completed,
        zeroing(gone),
        allowance.true_bound,
        changed=gone,
        relaxes=True,
    )


def _rows(definitions: Definitions, matrix: Any) -> tuple[Rough, Floats]:
    """The rows over [x, 1], and the noise of their constants.

    A point that meets a row but for the rounding of the model's own numbers still shall. So a
    coefficient that is nothing but their noise is left out, and counts as an error.
    """
    rows = definitions.through(matrix)
    is_changed = np.diff(matrix[:, definitions.columns].indptr) > 0
    if not is_changed.any():
        return rows, np.zeros(len(is_changed))
    noise = sparse.diags_array(1.0 * is_changed) @ definitions.noise(matrix, rows.middle)
    coefficients = sparse.diags_array(np.r_[np.ones(matrix.shape[1] - 1), 0.0])
    lost = rows.middle.multiply(noise > abs(rows.middle)) @ coefficients
    return Rough(pruned(rows.middle - lost), rows.radius + abs(lost)), _last_column(noise)


def _loosened(lower: Floats, noise: Floats) -> Floats:
    """A lower limit less its noise. One that is nothing but noise does not pass 0 for it."""
    return np.where(np.abs(lower) <= noise, np.minimum(lower, 0.0), lower - noise)


def _objective(
    problem: Problem, definitions: Definitions, change: Rough, spread: Bools
) -> tuple[dict[str, Any], Any, list[Any]]:
    """The new fields, the errors of the form over [x, 1], and those of each loss's rows."""
    size, in_form = problem.size, marked(problem.size, coupled_variables(problem))
    losses, radii = [], []
    for loss in problem.losses:
        rough = None
        if np.isin(loss.columns, definitions.columns).any():
            rough = definitions.through(_placed(loss.matrix, loss.columns, size, loss.offset))
        losses.append(loss if rough is None else _over(loss, rough))
        radii.append(None if rough is None else rough.radius)
    # r x^2 + l x = r (x - t)^2 - r t^2, with t = -l / 2r, stays a square.
    squared = np.flatnonzero(spread & (problem.ridge > 0) & ~in_form)
    weights = problem.ridge[squared]
    target = -problem.linear[squared] / (2 * weights) + 0.0
    if len(squared):
        rough = change.rows(squared)
        losses.append(_over(Loss("squared", None, squared, target, weights, 0 * target), rough))
        slips = UNIT * np.abs(target) * (np.frexp(weights)[0] != 0.5)
        radii.append(rough.radius + _placed(rough.radius[:, :0], squared[:0], size, slips))
    folded = float(weights @ target**2)
    stays = ~marked(size, squared)
    inner = sparse.diags_array(problem.ridge * stays)
    inner = inner if problem.quadratic is None else inner + problem.quadratic
    edge = sparse.csr_array((problem.linear * stays)[None] / 2)
    corner = sparse.csr_array([[problem.constant - folded]])
    half = definitions.through(sparse.block_array([[inner, edge.T], [edge, corner]]))
    form, radius = definitions.through(half.middle.T)
    radius = radius + half.radius.T @ (abs(change.middle) + change.radius) + abs(form - form.T)
    slips = np.zeros(size + 1)
    slips[size] = (len(squared) + 4) * UNIT * (folded + abs(problem.constant)) * (folded > 0)
    border = _last_column(sparse.csr_array(form + form.T)) / 2
    fields = {"constant": float(border[size]), "linear": 2 * border[:size], "losses": tuple(losses)}
    return fields | split_form(form[:size, :size]), radius + sparse.diags_array(slips), radii


def _placed(matrix: Any, columns: Any, size: int, constants: Any) -> Any:
    """Rows over x[columns], with constants, as rows over [x, 1]."""
    part = sparse.csr_array(matrix)
    part = sparse.csr_array((part.data, columns[part.indices], part.indptr), (part.shape[0], size))
    return sparse.hstack([part, (np.zeros(part.shape[0]) + constants)[:, None]], format="csr")


def _last_column(matrix: Any) -> Floats:
    return matrix[:, [matrix.shape[1] - 1]].toarray()[:, 0]


def _over(loss: Loss, rows: Rough) -> Loss:
    return replace(loss, **as_loss_matrix(rows.middle[:, :-1]), offset=_last_column(rows.middle))


def _widened(problem: Problem, errors: Floats, shifted: Bools) -> Problem:
    """By the errors of the rows, and by the rounding of limits that were shifted."""
    lower, upper = (
        np.where(shifted | (errors > 0), side + sign * (errors + 4 * UNIT * np.abs(side)), side)
        for side, sign in ((problem.row_lower, -1), (problem.row_upper, 1))
    )
    return replace(problem, row_lower=lower, row_upper=upper)
