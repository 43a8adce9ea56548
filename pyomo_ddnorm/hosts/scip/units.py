"""The units in which SCIP sees a problem. Its tolerances are absolute, so they suit numbers near 1.

SCIP's objective is `gain` times ours, and each of its variables is ours divided by a unit.
"""

import math

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, COEF
from pyomo_ddnorm.search.settings import Settings

_ORDINARY = 1e3  # numbers within this factor of 1 are left as they are
_RESOLVED = 1e-3  # the size, in SCIP's units, at which a gap is far above its tolerances


def first_gain(problem: Problem) -> float:
    """A gain from the objective's coefficients, before anything is known of its value."""
    at_zero = sum(loss.value(np.zeros(problem.size)) for loss in problem.losses)
    if at_zero > 0:
        return _power_of_two(100 / at_zero)
    penalised = problem.entries.owner == OBJECTIVE
    near_one = problem.snap(np.ones(problem.size))
    sizes = [problem.linear, curvature(problem), problem.entries.values(near_one)[penalised]]
    if OBJECTIVE in problem.formulas:
        sizes.append(np.array([problem.objective(near_one) - problem.constant]))
    largest = max(abs(part[np.isfinite(part)]).max(initial=0) for part in sizes)
    if (
        largest == 0
        or 1 <= largest <= _ORDINARY**2
        or OBJECTIVE in problem.formulas
        and largest > 1
    ):
        return 1.0
    return _power_of_two((1 if largest < 1 else _ORDINARY) / largest)


def gain_for(value: float, settings: Settings) -> float:
    """The gain at which SCIP can tell apart what the settings ask for, around this value."""
    tolerance = max(settings.tolerance(value), 1e-7 * abs(value))
    return _power_of_two(_RESOLVED / (tolerance or 1e-9))


def counting_entries(problem: Problem) -> Bools:
    """The entries that are worth 1 at any nonzero, and whose epigraph variable is thus binary."""
    pieces, first = problem.entries.table
    is_one = (pieces[:, C0 : COEF + 1] == [1, 0, 0, 0, 0]).all(axis=1)
    side_counts = (np.diff(first) == 1) & is_one[first[:-1]]
    return side_counts.reshape(-1, 2).all(axis=1)[problem.entries.scale]


def column_units(problem: Problem, gain: float) -> Floats:
    """The unit of each variable, and then of each entry's epigraph variable."""
    return np.r_[_variable_units(problem, gain), _epigraph_units(problem, gain)]


def _variable_units(problem: Problem, gain: float) -> Floats:
    """Curvature says best how far a variable moves. Failing that, its coefficients do."""
    bending = gain * curvature(problem)
    pull = gain * abs(problem.linear)
    np.maximum.at(pull, problem.rows.indices, abs(problem.rows.data) / _row_sizes(problem))
    extent = np.maximum(abs(problem.lower), abs(problem.upper))
    with np.errstate(divide="ignore"):
        units = np.where(bending > 0, bending**-0.5, np.where(pull > 0, 1 / pull, 1.0))
    units = np.where(extent > 0, np.minimum(units, extent), 1.0)
    ordinary = problem.integer | ((1 / _ORDINARY < units) & (units < _ORDINARY))
    return np.where(ordinary, 1.0, np.exp2(np.round(np.log2(units))))


def _row_sizes(problem: Problem) -> Floats:
    """For each coefficient, the geometric mean of those in its row."""
    rows = problem.rows
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    logs = np.log(np.where(rows.data != 0, abs(rows.data), 1.0))
    means = np.exp(np.bincount(owner, logs)[owner] / np.bincount(owner)[owner])
    return np.minimum(means, 1.0)


def _epigraph_units(problem: Problem, gain: float) -> Floats:
    """One unit of an entry is one of the objective, or a tenth of its budget."""
    budget = abs(problem.row_upper)
    alone = (np.diff(problem.rows.indptr) == 0) & (budget > 0) & np.isfinite(budget)
    alone[[row for row in problem.formulas if row != OBJECTIVE]] = False
    owner_units = np.append(np.where(alone, budget / 10, 1.0), 1 / gain)
    units = owner_units[problem.entries.owner] / problem.entries.weight
    return np.where(counting_entries(problem), 1.0, np.exp2(np.round(np.log2(units))))


def curvature(problem: Problem) -> Floats:
    """The size of the objective's second derivative along each variable."""
    sizes = abs(problem.ridge)
    if problem.quadratic is not None:
        sizes += abs(problem.quadratic).max(axis=1).toarray().ravel()
    for loss in problem.losses:
        squares = loss.matrix.power(2) if sparse.issparse(loss.matrix) else loss.matrix**2
        sizes[loss.columns] += squares.T @ loss.weights
    return sizes


def _power_of_two(number: float) -> float:
    """Scaling by a power of two rounds nothing."""
    return 2.0 ** round(math.log2(number))
