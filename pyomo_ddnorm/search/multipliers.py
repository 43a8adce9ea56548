"""The multipliers of the smooth problem that is left once a point's discrete choices are fixed.

A point that meets the first-order conditions is optimal for the problem linearised there, and the
duals of that LP are its multipliers. So no threshold has to tell which rows are active.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.lp import Range, solve_lp
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.derivatives import gradient, jacobian
from pyomo_ddnorm.problem.kinks import held_on_kinks
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import descend, restore

_REACH = 0.01  # of a variable's size: how far the LP of a curved problem may move it
_STEP = 1e-6
_ACCURATE, _TOLERATED = 1e-6, 1e-3  # the share of the slopes that multipliers leave unexplained


class Multipliers(NamedTuple):
    """The objective's rate of change with each row's limit, and with each variable, at `point`."""

    rows: Floats
    variables: Floats
    point: Floats
    error: float


def multipliers(problem: Problem, x: Floats, clock: Clock) -> Multipliers | None:
    """None if no point near x is stationary. x is only within the gap, so it may need descent."""
    count, problem = len(problem.row_upper), held_on_kinks(problem, x)
    held = _held(problem, x)
    found = _of_linearisation(problem, x, held, clock)
    if found is None or found.error > _ACCURATE:
        bounds = np.where(held, x, problem.lower), np.where(held, x, problem.upper)
        fixed = replace(problem, lower=bounds[0], upper=bounds[1])
        if (lowest := restore(fixed, fixed.snap(descend(fixed, x, clock)), clock)) is not None:
            again = _of_linearisation(problem, lowest, _held(problem, lowest) | held, clock)
            found = min(filter(None, (found, again)), key=lambda one: one.error, default=None)
    if found is None or found.error > _TOLERATED:
        return None
    return found._replace(rows=found.rows[:count])


def _held(problem: Problem, x: Floats) -> Bools:
    """Integers, zeros that count, and entries on a jump or a corner of their function."""
    entries, held = problem.entries, problem.integer | (problem.lower == problem.upper)
    for counted in (entries.variable, *(group.variables for group in problem.sos)):
        held[counted] |= x[counted] == 0
    before, at, after = (entries.values(x * (1 + step)) for step in (-_STEP, 0, _STEP))
    bent = abs(after - 2 * at + before) > 1e-3 * (after - before) + 1e-14 * at
    held[entries.variable[bent]] = True
    return held


def _of_linearisation(problem: Problem, x: Floats, held: Bools, clock: Clock) -> Multipliers | None:
    slopes, normals, sizes = gradient(problem, x), jacobian(problem, x), _sizes(x)
    lower, upper = np.where(held, x, problem.lower), np.where(held, x, problem.upper)
    signed = problem.entries.variable
    lower[signed] = np.where(x[signed] > 0, np.maximum(lower[signed], 0), lower[signed])
    upper[signed] = np.where(x[signed] < 0, np.minimum(upper[signed], 0), upper[signed])
    down, up = (lower - x) / sizes, (upper - x) / sizes
    reach = np.inf if _is_linear(problem) else _REACH
    units, activities = np.where(held, 0.0, sizes), problem.activities(x)
    solved = _solve(
        slopes * units,
        sparse.csr_array(normals.multiply(units[None, :])),
        (
            np.minimum(problem.row_lower - activities, 0),
            np.maximum(problem.row_upper - activities, 0),
        ),
        (np.maximum(down, -reach), np.minimum(up, reach)),
        clock,
    )
    if solved is None:
        return None
    step, duals = solved
    reduced = slopes - normals.T @ duals
    # A reduced cost that no bound within reach accounts for means that x is not stationary.
    unexplained = np.where(np.where(reduced > 0, -down, up) > reach, abs(reduced), 0.0) @ units
    # Where all slopes vanish, the measure is how they change when x moves a little.
    bend = abs(gradient(problem, x * (1 + _TOLERATED)) - slopes)
    error = unexplained / ((abs(slopes) + bend) @ units) if unexplained else 0.0
    return Multipliers(duals, reduced, x + sizes * step if reach == np.inf else x, float(error))


def _solve(
    cost: Floats, rows: sparse.csr_array, limits: Range, bounds: Range, clock: Clock
) -> tuple[Floats, Floats] | None:
    """The LP's point and the duals of its rows, which are scaled for HiGHS and back."""
    unit = np.abs(cost).max(initial=0.0)
    if not unit:
        return np.zeros(len(cost)), np.zeros(rows.shape[0])
    peaks = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else np.zeros(0)
    peaks[peaks == 0] = 1.0
    scaled = rows.multiply(1 / peaks[:, None])
    limits = limits[0] / peaks, limits[1] / peaks
    solved = solve_lp(cost / unit, scaled, limits, bounds, clock, dual_feasibility_tolerance=1e-10)
    return None if solved is None else (solved.x, solved.duals * unit / peaks)


def _sizes(x: Floats) -> Floats:
    """A variable at or near 0 gets the size that is usual among the others."""
    clear = np.abs(x) > 1e-9 * np.abs(x).max(initial=0.0)
    return np.where(clear, np.abs(x), np.median(np.abs(x[clear])) if clear.any() else 1.0)


def _is_linear(problem: Problem) -> bool:
    straight = all(scale in (L0(), Lp(1.0)) for scale in problem.entries.scales)
    return straight and not (problem.formulas or is_curved(problem))
