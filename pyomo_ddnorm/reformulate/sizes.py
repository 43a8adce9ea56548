"""How large each variable is, judged by its bounds, by the rows and by the best point so far.

Loose bounds and rows that never bind are common, so they only limit a size. What raises it is a
bound away from zero, the point, or a row in which the variable would else be negligible.
"""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.units import power_of_two
from pyomo_ddnorm.problem.derivatives import gradient, jacobian
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_ORDINARY = 16.0  # sizes within this factor of 1 are left as they are
_GROWTH, _STEPS = 4.0, 60  # small steps, because slopes change on the way
_FAINT = 1e-4  # of the objective, for one unit of a variable
_ABOVE_POLE = 1e5  # SCIP keeps divisors 1e-9 from zero, so a positive bound must stay above that


def variable_units(problem: Problem, box: Domain, point: Floats | None) -> Floats:
    """Powers of two. `box` has the implied bounds, and `point` is feasible."""
    given, extent = np.maximum(-problem.lower, problem.upper), np.maximum(-box.lower, box.upper)
    extent = np.where(extent > 1e-9, extent, np.where(given > 0, given, 1.0))
    nearest = np.maximum(np.maximum(box.lower, -box.upper), 0.0)
    at = np.clip(0.0, box.lower, box.upper) if point is None else point
    curved = np.isin(np.arange(problem.size), _formula_variables(problem))
    with np.errstate(all="ignore"):
        fitted = _fitted_sizes(problem)
        is_fitted = np.isfinite(fitted) & ~(curved & (fitted > 1))
        least = np.where(is_fitted, fitted, np.minimum(extent, 1.0))
        sizes = np.where(problem.integer, 1.0, np.minimum(np.maximum(least, abs(at)), extent))
        known = problem.integer | is_fitted
        most = extent if point is None else np.minimum(extent, abs(at).max(initial=1.0))
        most = np.where(known, sizes, np.maximum(most, sizes))
        sizes = _grown(problem, box, at, sizes, most, known)
        sizes = _shrunk(problem, box, at, sizes, ~known & np.isinf(extent))
    safe = np.where(curved & (nearest > 0), np.maximum(_ABOVE_POLE * nearest, abs(at)), np.inf)
    sizes = np.minimum(sizes, np.maximum(safe, 1.0))
    ordinary = (1 / _ORDINARY < sizes) & (sizes < _ORDINARY)
    return np.where(ordinary, 1.0, power_of_two(sizes))


def probe(box: Domain, sizes: Floats) -> Floats:
    """A point of the box with about these sizes."""
    return np.clip(np.where(box.upper >= -box.lower, sizes, -sizes), box.lower, box.upper)


def curvature(problem: Problem) -> Floats:
    """The size of the objective's second derivative along each variable, but for its formula."""
    sizes = abs(problem.ridge)
    if problem.quadratic is not None:
        sizes += abs(problem.quadratic).max(axis=1).toarray().ravel()
    for loss in problem.losses:
        squares = loss.matrix.power(2) if sparse.issparse(loss.matrix) else loss.matrix**2
        sizes[loss.columns] += squares.T @ loss.weights
    return sizes


def loss_at_zero(problem: Problem) -> float:
    return sum(loss.value(np.zeros(problem.size)) for loss in problem.losses)


def _formula_variables(problem: Problem) -> Floats:
    return np.append(problem.row_tape.variables, problem.objective_tape.variables)


def _fitted_sizes(problem: Problem) -> Floats:
    """At which a variable explains a hundredth of the losses, or infinity if they do not say."""
    at_zero = loss_at_zero(problem)
    return (
        np.sqrt(at_zero / 100 / curvature(problem))
        if at_zero > 0
        else np.full(problem.size, np.inf)
    )


def _grown(
    problem: Problem, box: Domain, at: Floats, sizes: Floats, most: Floats, known: Bools
) -> Floats:
    """Raise each size until the variable matters in a row whose size is known, row after row.

    A variable of the objective's formula must not be faint there either: SCIP would take its slope
    for 0, however far it can go. One that levels off, as under a log, may never come to matter. It
    gets the last size that doubled its weight.
    """
    slopes = sparse.coo_array(jacobian(problem, at))
    row_sizes = np.nan_to_num(abs(problem.misses(at)), posinf=0.0)
    np.maximum.at(row_sizes, slopes.row, abs(slopes.data * at[slopes.col]))
    worth = abs(problem.objective(at) - problem.constant) or np.inf
    in_objective = np.isin(np.arange(problem.size), problem.objective_tape.variables)
    first_sizes = useful = sizes
    weight = np.zeros(problem.size)
    for _ in range(_STEPS):
        x, was_known = probe(box, sizes), known
        slopes = sparse.coo_array(jacobian(problem, x))
        parts = abs(slopes.data) * sizes[slopes.col]
        np.maximum.at(row_sizes, slopes.row, np.where(known[slopes.col], parts, 0.0))
        shares = np.where(row_sizes[slopes.row] > 0, parts / row_sizes[slopes.row], 0.0)
        share = np.zeros(problem.size)
        np.maximum.at(share, slopes.col, shares)
        effect = abs(gradient(problem, x)) * sizes / worth
        weight, last_weight = np.fmax(share, effect), weight
        useful = np.where(weight >= 2 * last_weight, sizes, useful)
        matters = weight >= 1 / _GROWTH
        is_faint = in_objective & (0 < effect) & (effect < _FAINT)
        waiting = ~known & ((share > 0) | is_faint)
        known = known | in_objective & (sizes > first_sizes) & ~waiting
        if not waiting.any() and not (known & ~was_known).any():
            return sizes
        known = known | waiting & (matters | (sizes >= most))
        sizes = np.where(waiting & ~known, np.minimum(_GROWTH * sizes, most), sizes)
    return np.where(waiting & ~known, useful, sizes)


def _shrunk(problem: Problem, box: Domain, at: Floats, sizes: Floats, free: Bools) -> Floats:
    """Lower the size of a free variable that outweighs all else in each of its rows."""
    slopes = sparse.coo_array(jacobian(problem, probe(box, sizes)))
    parts = abs(slopes.data) * sizes[slopes.col]
    sides = np.nan_to_num(abs(np.array([problem.row_lower, problem.row_upper])), posinf=0.0)
    totals = np.bincount(slopes.row, parts, len(problem.row_upper)) + sides.max(axis=0)
    room = np.zeros(problem.size)
    np.fmax.at(room, slopes.col, totals[slopes.row] / parts - 1)
    return np.where(free & (0 < room) & (room < 1e-3), np.maximum(room * sizes, abs(at)), sizes)
