"""Find separable problems: a cost for each variable alone, under a few budgets that they share."""

from dataclasses import dataclass

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.structure.budgets import read_budgets
from pyomo_ddnorm.presolve.structure.forms import Forms, once, short_forms
from pyomo_ddnorm.presolve.structure.sites import (
    Costs,
    Placement,
    column_costs,
    site_blurs,
    site_costs,
    site_ranges,
)
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import FORM, PARAM, POLYNOMIAL, POWER, reach

MOST_BUDGETS = 12


@dataclass(frozen=True, eq=False)
class Separable:
    """In t = x - origin, each variable's use of each budget rises with |t|.

    Entry e adds weight * scale(factor * t[variable]) to budget `owner`, or to OBJECTIVE.
    """

    forms: Forms
    origin: Floats
    costs: Costs  # of x
    variable: Ints
    factor: Floats
    weight: Floats
    owner: Ints
    linear: Floats  # each budget's coefficients
    limit: Floats


@once
def find_separable(problem: Problem) -> Separable | None:
    entries = problem.entries
    if not 0 < len(entries.rows) <= MOST_BUDGETS or problem.quadratic is not None:
        return None
    if problem.formulas or problem.sos or problem.integer.any():
        return None
    forms = short_forms(problem)
    if forms is None or (forms.lengths != 1).any() or len(forms.long_rows) > MOST_BUDGETS:
        return None
    size = len(forms.vertices)
    rows = forms.long_rows
    placed = Placement(forms.matrix.indices.astype(np.int64), forms.matrix.data, forms.offset)
    variable, factor, shift = placed.of(entries.variable)
    origin = np.zeros(size)
    origin[variable] = -shift / factor
    if (origin[variable] != -shift / factor).any() or _mixes_atoms(problem, variable, factor):
        return None

    below = problem.row_upper[rows] < np.inf
    if (below & (problem.row_lower[rows] > -np.inf)).any():
        return None
    sign = np.where(below, 1.0, -1.0)
    matrix = problem.rows[rows]
    linear = sign[:, None] * (matrix @ forms.matrix[: problem.size]).toarray()
    rest = forms.columns(origin, problem.size)
    budgets = read_budgets(problem, rows)
    pure = np.isin(rows, forms.budgets)
    given = np.where(below, problem.row_upper[rows], -problem.row_lower[rows])
    used = sign * (matrix @ rest) - 8 * UNIT * size * (abs(matrix) @ np.abs(rest))
    limit = np.where(pure, budgets.limit, given + ROW_ROUNDING * np.abs(given) - used)
    weight = np.where(np.r_[pure, False][budgets.owner], budgets.weight, entries.weight)

    lower, upper = site_ranges(forms, placed, size)
    near = np.abs(np.clip(origin, lower, upper) - origin) <= site_blurs(forms, placed, size)
    lower[near], upper[near] = np.minimum(lower, origin)[near], np.maximum(upper, origin)[near]
    falls = (linear > 0) & (lower < origin) | (linear < 0) & (upper > origin)
    if falls.any() or not np.all((0 < limit) & (limit < np.inf)):
        return None
    polynomial, squares = column_costs(problem, placed, forms.squares, size)
    with np.errstate(divide="ignore"):
        spare = limit[:, None] / linear * (1 + 8 * UNIT)
    least, most = np.where(linear < 0, spare, -np.inf), np.where(linear > 0, spare, np.inf)
    least, most = least.max(axis=0), most.min(axis=0)
    flat = np.bincount(squares.form, None, size) + polynomial.ridge <= 0
    endless = flat & np.isinf(upper - lower)
    for e in np.flatnonzero(endless[variable] & (budgets.owner != OBJECTIVE)):
        ends = reach(entries.table, entries.scale[e], limit[budgets.owner[e]] / weight[e])
        j, (low, high) = variable[e], sorted(end / factor[e] for end in ends)
        least[j], most[j] = max(least[j], low), min(most[j], high)
    lower = np.where(endless, np.maximum(lower, origin + least), lower)
    upper = np.where(endless, np.minimum(upper, origin + most), upper)
    rounded = bool(not forms.exact or placed.shift.any() or (np.abs(placed.factor) != 1).any())
    if (costs := site_costs(polynomial, squares, rounded, lower, upper)) is None:
        return None
    return Separable(forms, origin, costs, variable, factor, weight, budgets.owner, linear, limit)


def _mixes_atoms(problem: Problem, variable: Ints, factor: Floats) -> bool:
    """Whether a variable has two kinds of power or logarithm, and so may have many minima."""
    table = problem.entries.table
    pieces = table.pieces[table.first[2 * problem.entries.scale]]  # an atom stands alone
    curved = pieces[:, FORM] != POLYNOMIAL
    form, parameter = pieces[curved, FORM], pieces[curved, PARAM]
    kind = np.where(form == POWER, parameter, -parameter / np.abs(factor[curved]))
    kinds = np.zeros(problem.size)
    kinds[variable[curved]] = kind
    return bool((kinds[variable[curved]] != kind).any())
