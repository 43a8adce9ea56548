"""A local minimum over a few variables, by sequential quadratic programming in scaled units."""

import warnings

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.derivatives import curved_slopes, gradient
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock

_STEPS = 40


def local_minimum(
    problem: Problem,
    x: Floats,
    free: Ints,
    lower: Floats,
    upper: Floats,
    units: Floats,
    clock: Clock,
) -> Floats:
    """The bounds and units are those of the `free` variables. Rows may end slightly broken."""
    from scipy.optimize import Bounds, minimize

    linear, column = problem.rows[:, free].toarray(), np.full(problem.size, -1)
    column[free] = np.arange(len(free))

    def placed(y: Floats) -> Floats:
        if clock.expired or not np.isfinite(y).all():
            raise StopIteration
        point = x.copy()
        point[free] = np.clip(y * units, lower, upper)
        return point

    def slopes(point: Floats) -> Floats:
        rows, variables, values = curved_slopes(problem, point)
        matrix, used = linear.copy(), column[variables] >= 0
        np.add.at(matrix, (rows[used], column[variables[used]]), values[used])
        return matrix * units

    def held(kind: str, below: Bools, above: Bools) -> dict:
        rows = np.r_[np.flatnonzero(below), np.flatnonzero(above)]
        limits = np.r_[problem.row_lower[below], problem.row_upper[above]]
        factors = np.r_[1 / sizes[below], -1 / sizes[above]]
        return {
            "type": kind,
            "fun": lambda y: factors * (problem.activities(placed(y))[rows] - limits),
            "jac": lambda y: factors[:, None] * slopes(placed(y))[rows],
        }

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        sizes = abs(slopes(x)).max(axis=1)
        worth = max(abs(problem.objective(x)), 1e-3 * abs(gradient(problem, x)[free] * units).max())
        worth = worth or 1.0
        equal = (sizes > 0) & (problem.row_lower == problem.row_upper)
        if equal.sum() > len(free):  # SLSQP cannot solve it, and writes past its workspace
            return x
        sides = [
            (sizes > 0) & ~equal & np.isfinite(side)
            for side in (problem.row_lower, problem.row_upper)
        ]
        groups = [("eq", equal, np.zeros_like(equal)), ("ineq", sides[0], sides[1])]
        try:
            outcome = minimize(
                lambda y: problem.objective(placed(y)) / worth,
                x[free] / units,
                jac=lambda y: gradient(problem, placed(y))[free] * units / worth,
                bounds=Bounds(lower / units, upper / units),
                constraints=[held(*group) for group in groups if (group[1] | group[2]).any()],
                method="SLSQP",
                options={"maxiter": _STEPS, "ftol": 1e-12},
            )
            return placed(outcome.x)
        except StopIteration:
            return x
