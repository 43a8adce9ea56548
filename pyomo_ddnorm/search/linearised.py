"""A rough local solver for large sparse problems: LPs over tangents, in a shrinking box."""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.lp import solve_lp
from pyomo_ddnorm.presolve.editing import has_curvature
from pyomo_ddnorm.problem.derivatives import gradient, jacobian
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import restore

_STEPS, _SHRINKING = 6, 0.4
_LARGE = 5000  # rows, from which an interior point method is the faster


def solve_linearised(problem: Problem, clock: Clock, steps: int = _STEPS) -> Floats | None:
    """For a problem with no terms. Integers are relaxed, and rows may be left broken."""
    curved = has_curvature(problem)
    curved[problem.objective_tape.variables] = True
    has_linear_cost = not curved.any()
    curved[problem.row_tape.variables] = True
    width = problem.upper - problem.lower
    x = np.clip(0.0, problem.lower, problem.upper)
    if not np.isfinite(problem.objective(x) + problem.activities(x).sum()):
        x = np.clip(x + np.minimum(width / 2, 1.0), problem.lower, problem.upper)
    found = None
    for step in range(steps):
        reach = np.where(width < np.inf, width, 10 * np.maximum(abs(x), 1)) * _SHRINKING**step
        reach[~curved] = np.inf
        lower, upper = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
        if (moved := _step(problem, x, lower, upper, clock)) is None:
            break
        found = x = moved
        if has_linear_cost and not problem.broken_rows(x).any():
            break
    restored = None if found is None or steps == 1 else restore(problem, found, clock)
    return found if restored is None else restored


def _step(problem: Problem, x: Floats, lower: Floats, upper: Floats, clock: Clock) -> Floats | None:
    slopes, costs = jacobian(problem, x), gradient(problem, x)
    shift = slopes @ x - problem.activities(x)
    if clock.expired or not np.isfinite(shift.sum() + costs.sum()):
        return None
    solved = solve_lp(
        costs / (abs(costs).max() or 1.0),
        slopes,
        (problem.row_lower + shift, problem.row_upper + shift),
        (lower, upper),
        clock,
        solver="ipm" if len(shift) > _LARGE else "simplex",
    )
    return None if solved is None else np.clip(solved.x, lower, upper)
