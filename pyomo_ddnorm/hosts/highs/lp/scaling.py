"""Units in which an LP's numbers are near 1, so that its absolute tolerances mean something."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.units import power_of_two
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE

_SWEEPS = 6
_UNFELT = 1e-9  # of its row's limit: a cell that can add no more has no say in the units
_WIDEST_ROW, _MOST_BITS = 60, 200  # powers of two: decaying cells and long chains must not overflow
_OBJECTIVE_SIZE = 100.0  # of a good point's value, in the LP
_STEEPEST_COST = 1e6
_LEAST_RESIDUAL = 1e-9  # of the sum of squares at zero: a perfect fit must not shrink the units


class Units(NamedTuple):
    """The size of each variable, entry (without its weight) and row, and of the objective."""

    variable: Floats
    entry: Floats
    row: Floats
    objective: float


def choose_units(model: Separable, domain: Domain, value: float) -> Units:
    """`value` is the size that the objective has near the optimum, or 0 if that is unknown."""
    problem = model.problem
    entries = model.problem.entries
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
        power_of_two(entry / entries.weight),
        power_of_two(np.where(row > 0, row, 1.0)),
        float(power_of_two(objective / _OBJECTIVE_SIZE)),
    )


def _variable_units(
    model: Separable, cells: sparse.coo_array, domain: Domain, value: float
) -> Floats:
    """Geometric scaling: fit log |a_ij| + log unit_j = log size_i, which leaves a common factor.

    That is set by the rows' limits, or by what the squares may cost, whichever is smaller.
    """
    problem = model.problem
    reach = np.maximum(-domain.lower, domain.upper)
    limits = np.nan_to_num([problem.row_lower, problem.row_upper], posinf=0, neginf=0)
    limits = np.abs(limits).max(axis=0)
    most = np.abs(cells.data) * reach[cells.col]
    felt = (most == 0) | (most >= _UNFELT * limits[cells.row])
    cells = sparse.coo_array((cells.data[felt], (cells.row[felt], cells.col[felt])), cells.shape)
    logs = np.log2(np.abs(cells.data))
    height = len(problem.row_upper)
    own_rows = len(problem.row_upper) - len(model.offset)
    column = np.zeros(problem.size)
    largest = np.full(height, -np.inf)
    np.maximum.at(largest, cells.row, logs)
    logs = np.maximum(logs, largest[cells.row] - _WIDEST_ROW)
    for _ in range(_SWEEPS):
        row = _means(cells.row, logs + column[cells.col], height)
        column = _means(cells.col, row[cells.row] - logs, problem.size)
    sized = np.intersect1d(np.flatnonzero(limits[:own_rows]), cells.row)
    natural = _natural_units(model, value)
    in_rows = np.isin(np.arange(problem.size), cells.col)
    smooth = model.smooth[in_rows[model.smooth] & (natural[model.smooth] < np.inf)]
    estimates = np.log2(limits[sized]) - row[sized], np.log2(natural[smooth]) - column[smooth]
    shift = min(
        (np.median(each) for each in estimates if len(each)),
        default=-column.sum() / max(len(column), 1),
    )
    units = np.where(
        in_rows,
        np.minimum(np.exp2(np.clip(column + shift, -_MOST_BITS, _MOST_BITS)), natural),
        natural,
    )
    units = np.where(units < np.inf, units, 1.0)
    units[problem.integer] = 1.0
    nearest = np.abs(np.clip(0.0, domain.lower, domain.upper))
    return power_of_two(np.clip(units, nearest, np.where(reach > 1e-9 * units, reach, np.inf)))


def _natural_units(model: Separable, value: float) -> Floats:
    """The size at which a smooth term is worth its share of the objective, and inf for others."""
    ridge = model.problem.ridge
    squared = (ridge > 0) & (value > 0)
    natural = np.where(model.softplus > 0, 1.0, np.inf)
    at_zero = float(ridge[len(ridge) - len(model.offset) :] @ model.offset**2)
    value = max(value, _LEAST_RESIDUAL * at_zero)
    natural[squared] = np.sqrt(value / max(squared.sum(), 1) / ridge[squared])
    return natural


def _means(groups: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, None, count), 1)
