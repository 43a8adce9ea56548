"""Linear rows and their variables get units, powers of two, in which their numbers are near 1."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.units import power_of_two
from pyomo_ddnorm.presolve.editing import is_linear_row, marked
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_TIDY = 14  # a typical number within 2^14 of 1 needs no unit
_FARTHEST = 100


def rescale(problem: Problem) -> Reduction | None:
    """Integers, and variables under any term but l0, keep their unit. So do budgets."""
    linear = is_linear_row(problem) & (np.diff(problem.rows.indptr) > 0)
    if not linear.any() or problem.formulas:
        return None
    limits = np.array([problem.row_lower, problem.row_upper])
    # A range around 0 may be mere rounding, which says nothing of the variables' size.
    centres = np.abs(np.nan_to_num(limits, posinf=0, neginf=0).sum(axis=0))
    centres[(np.sign(limits).sum(axis=0) == 0) & np.isfinite(limits).all(axis=0)] = 0.0
    table = sparse.hstack([abs(problem.rows), centres[:, None]], format="csr")[linear]
    table.eliminate_zeros()
    if np.abs(np.log2(table.data)).max() <= _TIDY:
        return None
    entries = problem.entries
    counts = np.array([scale == L0() for scale in entries.scales], bool)[entries.scale]
    free = ~problem.integer & ~marked(problem.size, entries.variable[~counts])
    unit = _column_units(table, np.append(free, False))[:-1]
    rows = sparse.csr_array(problem.rows @ sparse.diags_array(unit))
    peaks = np.where(linear, abs(rows).max(axis=1).toarray().ravel(), 1.0)
    row_unit = power_of_two(peaks)
    if np.abs(np.log2(np.r_[unit, row_unit])).max() <= _TIDY:
        return None
    scaled = stretched(problem, unit, row_unit)
    changed = np.flatnonzero(unit != 1)
    return Reduction(
        scaled, {"rescaled": 1}, lambda x: x * unit, lambda x: x / unit, changed=changed
    )


def stretched(problem: Problem, unit: Floats, row_unit: Floats) -> Problem:
    """In x / unit, with each row divided by its unit. Terms and formulas are left to the caller."""
    stretch = sparse.diags_array(unit)
    losses = []
    for loss in problem.losses:
        matrix = loss.matrix * unit[loss.columns]
        losses.append(replace(loss, matrix=matrix.tocsc() if sparse.issparse(matrix) else matrix))
    form = problem.quadratic
    return replace(
        problem,
        lower=problem.lower / unit,
        upper=problem.upper / unit,
        linear=problem.linear * unit,
        ridge=problem.ridge * unit**2,
        quadratic=None if form is None else sparse.csr_array(stretch @ form @ stretch),
        losses=tuple(losses),
        rows=sparse.csr_array(sparse.diags_array(1 / row_unit) @ problem.rows @ stretch),
        row_lower=problem.row_lower / row_unit,
        row_upper=problem.row_upper / row_unit,
    )


def _column_units(table: sparse.csr_array, free: Bools) -> Floats:
    """Least squares on log |a_ij| + log unit_j - log size_i (Curtis and Reid)."""
    cells, (height, width) = table.tocoo(), table.shape
    numbers = np.tile(np.arange(cells.nnz), 2)
    signs = np.r_[free[cells.col], -np.ones(cells.nnz)]
    system = sparse.csr_array(
        (signs, (numbers, np.r_[cells.col, width + cells.row])), (cells.nnz, width + height)
    )
    logs = lsmr(system, -np.log2(cells.data), atol=1e-4, btol=1e-4, maxiter=100)[0][:width]
    return np.exp2(np.clip(np.round(logs), -_FARTHEST, _FARTHEST))
