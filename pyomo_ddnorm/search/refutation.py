"""Whether a point under a bound shows the bound to be false, or only that it uses tolerances."""

import math

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING, ROW_TOLERANCE
from pyomo_ddnorm.problem.derivatives import gradient, jacobian
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import whole_form
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import least_norm, restore

_SUMS = 1e-9  # of the objective's value: what a long sum, or the search for a root, may lose
_ACTIVE = 1e-9  # of its parts: a row this close to its limit may have a multiplier


class RefutedBoundWarning(RuntimeWarning):
    """A feasible point is worth less than a bound that a host reported."""


def refutes(problem: Problem, point: Floats, bound: float, if_inexact: bool = False) -> bool:
    """Whether the point stays under the bound once its rows are made to hold exactly.

    If they cannot be, the answer is `if_inexact`.
    """
    value = problem.objective(point)
    if bound <= value + _SUMS * abs(value):
        return False
    exact = restore(problem, point, Clock(), relative=0.0)
    if exact is None:  # its support may be feasible only within the tolerance
        return if_inexact
    return bound == math.inf or bound > problem.objective(exact) + _rounding(problem, exact)


def _rounding(problem: Problem, x: Floats) -> float:
    """What rounding can change in the objective, directly and through the rows' multipliers."""
    size, slopes = np.abs(x), gradient(problem, x)
    total = abs(problem.constant) + (np.abs(problem.linear) + np.abs(slopes)) @ size
    total += np.abs(problem.ridge) @ size**2
    if problem.quadratic is not None:
        total += size @ (abs(problem.quadratic) @ size)
    for loss in problem.losses:
        spread = abs(loss.matrix) @ size[loss.columns] + np.abs(loss.offset) + np.abs(loss.target)
        reach = np.sqrt(loss.weights @ spread**2)
        total += reach * (np.sqrt(abs(loss.value(x))) + ROW_ROUNDING * reach)
    parts, activities = problem.parts(x), problem.activities(x)
    room = np.minimum(activities - problem.row_lower, problem.row_upper - activities)
    active = np.flatnonzero(room <= _ACTIVE * parts)
    free = np.flatnonzero((problem.lower < x) & (x < problem.upper) & (x != 0) & ~problem.integer)
    if len(active) and len(free):
        normals = sparse.csr_array(jacobian(problem, x)[active][:, free].T)
        total += np.abs(least_norm(normals, slopes[free])) @ parts[active]
    flat = _rise_from_flat(problem, _drift(problem, parts, active[parts[active] > 0]))
    return float(2 * ROW_ROUNDING * total + flat + _SUMS * abs(problem.objective(x)))


def _drift(problem: Problem, parts: Floats, rows: Ints) -> Floats:
    """How far each variable can move within the rounding of all of these rows that hold it.

    It is capped, or a faint coefficient would excuse any bound.
    """
    if not len(rows):
        return np.zeros(problem.size)
    shares = sparse.diags_array(1 / parts[rows]) @ abs(problem.rows[rows])
    largest = shares.max(axis=0).toarray().ravel()
    drift = np.divide(ROW_ROUNDING, largest, np.zeros(problem.size), where=largest > 0)
    return np.minimum(drift, ROW_TOLERANCE)


def _rise_from_flat(problem: Problem, drift: Floats) -> float:
    """At a perfect fit the squares have no slope, so that rounding counts in the second order."""
    rise = drift @ (abs(whole_form(problem)) @ drift)
    for loss in problem.losses:
        rise += loss.weights @ (abs(loss.matrix) @ drift[loss.columns]) ** 2
    return float(rise)
