"""What the rounded coefficients of a substitution can cost.

An error e on the coefficient of x_j costs e |x_j|. Only points worth less than a bound can refute
it, and those lie within the variables' bounds, or within an ellipsoid of the curved objective.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.ellipsoid import Ellipsoid
from pyomo_ddnorm.presolve.idle_rows import bounds_from_rows, is_singleton
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem

_HEADROOM = 1e6  # rows are widened for points up to this many times dearer than a first guess


@dataclass(frozen=True, eq=False)
class Allowance:
    """The radii bound the errors of the objective's form and of each loss's rows, over [x, 1].

    `row_errors` hold for every point that is worth at most `ceiling`.
    """

    problem: Problem
    form_radius: Any
    loss_radii: list[Any]
    ellipsoid: Ellipsoid | None
    row_errors: Floats
    ceiling: float = math.inf

    @classmethod
    def of(cls, problem: Problem, form: Any, losses: list[Any], rows: Any) -> "Allowance | None":
        """None if an error falls on a variable that nothing keeps near."""
        if any(
            r is not None and r.nnz and p.kind != "squared" for p, r in zip(problem.losses, losses)
        ):
            return None
        found = cls(problem, form, losses, None, rows @ _own_reach(problem))
        if np.isfinite(found.row_errors).all() and found.true_bound(problem.constant) > -math.inf:
            return found
        if (ellipsoid := Ellipsoid.of(problem)) is None:
            return None
        found = replace(found, ellipsoid=ellipsoid)
        if not np.isfinite(found.row_errors).all():
            ceiling = ellipsoid.least + _HEADROOM * (ellipsoid.depth + _detour(problem, ellipsoid))
            if found.true_bound(ceiling) == -math.inf:
                return None
            found = replace(found, ceiling=ceiling, row_errors=rows @ found._reach(ceiling)[0])
        usable = (
            np.isfinite(found.row_errors).all() and found.true_bound(ellipsoid.least) > -math.inf
        )
        return found if usable else None

    def true_bound(self, bound: float) -> float:
        bound = min(bound, self.ceiling)
        if not math.isfinite(bound):
            return bound
        reach, height = self._reach(bound)
        rim = bound if self.ellipsoid is None else self.ellipsoid.least + 2 * height
        if not 4 * self._charge(reach, rim) <= min(height, 1e300):
            return -math.inf
        return bound - self._charge(reach, bound)

    def _charge(self, reach: Floats, worth: float) -> float:
        """The most that the objective errs within reach, at a point that is truly worth so much."""
        problem = self.problem
        used = np.flatnonzero(errors := self.form_radius @ reach)
        charge = float(errors[used] @ reach[used])
        room = max(worth + charge - problem.constant, 0.0)
        only_squares = not problem.linear.any() and all(p.kind == "squared" for p in problem.losses)
        for loss, radius in zip(problem.losses, self.loss_radii):
            if radius is not None and radius.nnz:  # |r + e|^2 - |r|^2 <= 2 |r| |e| + |e|^2
                counted = loss.weights > 0  # the others may be out of reach
                weights = loss.weights[counted]
                error = math.sqrt(weights @ (radius @ reach)[counted] ** 2)
                if not only_squares:
                    sizes = sparse.csr_array(abs(loss.matrix)) @ reach[loss.columns]
                    sizes = sizes + abs(loss.target) + abs(loss.offset)
                    room = 2 * weights @ sizes[counted] ** 2
                charge += (2 * math.sqrt(room) + error) * error
        return charge

    def _reach(self, bound: float) -> tuple[Floats, float]:
        """Limits on |[x, 1]|, and how far over the least value the ellipsoid's rim lies.

        If the charge is a quarter of that height at most, the rim is truly worth more than `bound`
        and than the centre, and by convexity so is all beyond it.
        """
        reach, shape = _own_reach(self.problem), self.ellipsoid
        if shape is None:
            return reach, math.inf
        height = 4 * max(bound - shape.least, 0.0) + 1e-4 * (shape.depth + abs(shape.least))
        reach[shape.columns] = np.abs(shape.centre[shape.columns]) + shape.radii(2 * height)
        return reach, height


def _own_reach(problem: Problem) -> Floats:
    """From the bounds, and from rows that hold one variable."""
    lower, upper = bounds_from_rows(problem, is_singleton(problem))
    return np.append(2 * np.maximum(np.abs(lower), np.abs(upper)), 1.0)


def _detour(problem: Problem, shape: Ellipsoid) -> float:
    """The most that it costs to mend one row from the centre."""
    rows = problem.rows[:, shape.columns]
    misses = replace(problem, entries=Entries()).misses(shape.centre)
    room = np.asarray(rows.multiply(rows @ shape.inverse).sum(axis=1))
    return float(np.max(misses[room > 0] ** 2 / room[room > 0], initial=0.0))
