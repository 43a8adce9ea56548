"""Units in which an LP's numbers are near 1, so that its absolute tolerances mean something."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.relaxations.linear.separable import Separable

_SWEEPS = 6
_OBJECTIVE_SIZE = 100.0  # of a good point's value, in the LP
_STEEPEST_COST = 1e6


class Units(NamedTuple):
    """The size of each variable, entry (without its weight) and row, and of the objective."""

    variable: Floats
    entry: Floats
    row: Floats
    objective: float


def choose_units(model: Separable, domain: Domain, value: float) -> Units:
    """`value` is the size that the objective has near the optimum, or 0 if that is unknown."""
    problem, entries = model.problem, model.problem.entries
    cells = sparse.coo_array(problem.rows)
    cells.eliminate_zeros()
    variable = _variable_units(model, cells, domain, value)
    entry = np.maximum(entries.values(variable), entries.values(-variable))
    entry = np.where((entry > 0) & (entry < np.inf), entry, entries.weight)
    in_rows = entries.owner != OBJECTIVE
    row, terms = np.zeros((2, len(problem.row_upper)))
    np.maximum.at(row, cells.row, np.abs(cells.data) * variable[cells.col])
    np.maximum.at(terms, entries.owner[in_rows], entry[in_rows])
    row = np.maximum(row, np.clip(np.abs(problem.row_upper), 1e-3 * terms, terms))
    costs = [np.abs(problem.linear) * variable, problem.ridge * variable**2, model.softplus]
    steepest = float(np.concatenate([*costs, entry[~in_rows]]).max(initial=0.0)) or 1.0
    objective = np.clip(
        value or steepest, steepest * _OBJECTIVE_SIZE / _STEEPEST_COST, 1e4 * steepest
    )
    return Units(
        variable,
        _power_of_two(entry / entries.weight),
        _power_of_two(np.where(row > 0, row, 1.0)),
        float(objective) / _OBJECTIVE_SIZE,
    )


def _variable_units(
    model: Separable, cells: sparse.coo_array, domain: Domain, value: float
) -> Floats:
    """Geometric scaling: fit log |a_ij| + log unit_j = log size_i, with sizes near the limits."""
    problem = model.problem
    limits = np.abs(np.nan_to_num([problem.row_lower, problem.row_upper], posinf=0, neginf=0))
    limits = limits.max(axis=0) * (np.diff(problem.rows.indptr) > 0)
    sized, logs = np.flatnonzero(limits), np.log2(np.abs(cells.data))
    # A square should be worth a fair share of the objective, and the others have a natural unit.
    squared = (problem.ridge > 0) & (value > 0)
    known = np.flatnonzero(squared | problem.integer | (model.softplus > 0))
    natural = 0.5 * np.log2(np.where(squared, value / (1 + squared.sum()), 1.0))
    natural -= 0.5 * np.log2(np.where(squared, problem.ridge, 1.0))
    column = np.zeros(problem.size)
    for _ in range(_SWEEPS):
        row = _means(cells.row, logs + column[cells.col], len(limits))
        column = _means(cells.col, row[cells.row] - logs, problem.size)
    misses = np.log2(limits[sized]) - row[sized] if len(sized) else (natural - column)[known]
    column += (np.median(misses) if len(misses) else 0.0) * (
        np.bincount(cells.col, None, problem.size) > 0
    )
    column[known] = natural[known]
    reach = np.maximum(-domain.lower, domain.upper)
    nearest = np.abs(np.clip(0.0, domain.lower, domain.upper))
    return _power_of_two(
        np.clip(2.0**column, nearest, np.where(reach > 1e-9 * 2.0**column, reach, np.inf))
    )


def _means(groups: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, None, count), 1)


def _power_of_two(sizes: Floats) -> Floats:
    """Scaling by these adds no rounding error."""
    return np.exp2(np.round(np.log2(sizes)))
