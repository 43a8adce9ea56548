"""A variable that is only pushed down onto a loss or a term is replaced by that loss or term."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.expansion import expand
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.editing import (
    is_linear_row,
    is_plain,
    marked,
    upright,
    with_objective_row,
    without_columns,
    without_rows,
)
from pyomo_ddnorm.presolve.reduction import Reduction, zeroing
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import Formula, times, total
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem

_KNOWN = ("abs", "max", "sqrt", "log", "^", "/")  # what other reductions may make linear or convex
_MOST_USES = 4  # each use of a variable gets a copy of its row


def fold_epigraphs(problem: Problem, kept: Bools) -> Reduction | None:
    """The bounds of a folded variable are left out. Those marked as `kept` are not folded."""
    nonlinear = np.flatnonzero(~is_linear_row(problem))
    if not np.diff(problem.rows.indptr)[nonlinear].any():
        return None
    problem = upright(problem)
    rows, columns, depths = _epigraphs(problem, nonlinear, ~kept & ~problem.integer)
    if not len(rows):
        return None
    uses = with_objective_row(problem)[:, columns] @ sparse.diags_array(1 / depths)
    linear = _linear_parts(problem, rows, columns, depths)
    if linear is None:
        return None
    folded = replace(linear, **_nonlinear_parts(problem, rows, sparse.csc_array(uses)))
    exact = np.isfinite(problem.row_lower[rows])

    def back(x: Floats) -> Floats:
        levels = (problem.activities(x) - problem.row_upper)[rows] / depths
        x[columns] = np.where(exact, levels, np.maximum(levels, problem.lower[columns]))
        return x

    return Reduction(
        without_columns(without_rows(folded, rows), columns),
        {"folded {n} epigraph variable{s}": len(rows)},
        back,
        zeroing(columns),
        changed=columns,
        relaxes=bool(np.isfinite(np.r_[problem.lower[columns], problem.upper[columns]]).any()),
    )


def _epigraphs(problem: Problem, nonlinear: Ints, allowed: Bools) -> tuple[Ints, Ints, Floats]:
    """Rows body - depth * t <= limit, each with its t. No such row holds another's t."""
    matrix = with_objective_row(problem)
    two_sided = np.append(np.isfinite(problem.row_lower), False)
    cells = matrix.tocoo()
    holding = np.bincount(cells.col, (cells.data < 0) | two_sided[cells.row], problem.size)
    uses = np.bincount(cells.col, minlength=problem.size) - 1
    allowed = allowed & is_plain(problem) & (holding == 1) & (1 <= uses) & (uses <= _MOST_USES)
    found, taken, seen = [], np.zeros(problem.size, bool), np.zeros(problem.size, bool)
    for row in nonlinear.tolist():
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        members, values = matrix.indices[span], matrix.data[span]
        under = allowed[members] & ~seen[members] & ((values < 0) | two_sided[row])
        if under.sum() != 1 or taken[members].any():
            continue
        t, depth = members[under][0], -values[under][0]
        if two_sided[row] and problem.row_lower[row] != problem.row_upper[row]:
            continue
        if row in problem.formulas:
            parts = read_sum(times(math.copysign(1, depth), problem.formulas[row]))
            if not parts.is_convex() or any(node[0] not in _KNOWN for _, node in parts.rest):
                continue
        ends = np.where(values > 0, problem.lower[members], problem.upper[members])
        least = values[~under] @ ends[~under] - problem.row_upper[row]
        # A lower bound may mean max(0, body). Over a formula it is more often a habit.
        if row in problem.formulas or least >= depth * problem.lower[t]:
            found.append((row, t, depth))
            taken[t] = seen[members] = True
    rows, columns, depths = np.array(found).reshape(-1, 3).T
    return rows.astype(np.int64), columns.astype(np.int64), depths


def _linear_parts(problem: Problem, rows: Ints, columns: Ints, depths: Floats) -> Problem | None:
    """With t = (row - limit) / depth. None if the rounding falls on a variable with no bounds."""
    size, definitions = problem.size, marked(len(problem.row_upper), rows)
    limits = np.where(definitions, problem.row_upper, 0.0)
    lines = sparse.hstack([with_objective_row(problem), np.r_[-limits, 0.0][:, None]], format="csr")
    others = sparse.diags_array(1.0 - marked(size + 1, columns))
    stacked = sparse.vstack([pruned(lines[rows] @ others), lines], format="csr")
    rough = expand(stacked, columns, depths, (_MOST_USES + 2) * stacked.nnz)
    if rough is None:
        return None
    middle, radius = rough.rows(slice(len(rows), None))
    doubt = radius @ np.append(np.maximum(-problem.lower, problem.upper), 1.0)
    doubt[rows] = 0.0
    if not np.isfinite(doubt).all():
        return None
    shifts = middle[:, [size]].toarray()[:, 0] - doubt
    upper = problem.row_upper - shifts[:-1]
    # A limit that the folded rows' own limits use up must not fall below 0 by their rounding.
    parts = abs(problem.rows[:, columns]) @ np.abs(limits[rows] / depths)
    upper[(upper < 0) & (-upper <= ROW_ROUNDING * parts)] = 0.0
    return replace(
        problem,
        rows=middle[:-1, :size],
        row_upper=upper,
        linear=middle[[-1], :size].toarray()[0],
        constant=problem.constant + shifts[-1],
    )


def _nonlinear_parts(problem: Problem, rows: Ints, uses: Any) -> dict[str, Any]:
    """Column k of `uses` says how many times row rows[k] is added to each owner."""
    entries, height = problem.entries, len(problem.row_upper)
    place = np.full(height + 1, -1)
    place[rows] = np.arange(len(rows))
    moved = np.flatnonzero(place[entries.owner] >= 0)
    copies = uses[:, place[entries.owner[moved]]].tocoo()
    source = np.r_[np.arange(len(entries)), moved[copies.col]]
    owner = np.r_[entries.owner, np.where(copies.row == height, OBJECTIVE, copies.row)]
    weight = entries.weight[source] * np.r_[np.ones(len(entries)), copies.data]
    summands: dict[int, list[Formula]] = {key: [f] for key, f in problem.formulas.items()}
    cells = uses.tocoo()
    for target, row, factor in zip(
        cells.row.tolist(), rows[cells.col].tolist(), cells.data.tolist()
    ):
        if row in problem.formulas:
            added = summands.setdefault(OBJECTIVE if target == height else target, [])
            added.append(times(factor, problem.formulas[row]))
    # A row's own copy, of weight -1, leaves with the row.
    scale, variable = entries.scale[source], entries.variable[source]
    return {
        "entries": Entries(entries.scales, scale, variable, weight, owner.astype(np.int64)),
        "formulas": {key: total(parts) for key, parts in summands.items()},
    }
