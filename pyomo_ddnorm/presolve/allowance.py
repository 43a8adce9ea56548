"""What the rounded coefficients of a substitution can cost.

An error e on the coefficient of x_j costs e |x_j|. Only points worth less than a bound can refute
it, and those lie within the variables' bounds, or within an ellipsoid of the curved objective.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import is_coupled, is_linear_row
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem

_MOST_COLUMNS = 1000
_LEAST_CURVATURE = 1e-11  # of a Hessian with a unit diagonal, whose inverse is then good to 1e-3
_HEADROOM = 1e6  # rows are widened for points up to this many times dearer than a first guess


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """Without its terms, the objective is at least least + (x - centre)' H (x - centre)."""

    columns: Ints
    centre: Floats
    inverse: Floats  # of H
    least: float

    @classmethod
    def of(cls, problem: Problem) -> "Ellipsoid | None":
        curved = is_coupled(problem) | (problem.ridge != 0)
        columns = np.flatnonzero(curved)
        if len(columns) > _MOST_COLUMNS or any(loss.kind != "squared" for loss in problem.losses):
            return None
        form, pull = np.diag(problem.ridge[columns]), -problem.linear[columns] / 2
        if problem.quadratic is not None:
            form += problem.quadratic[columns][:, columns].toarray()
        for loss in problem.losses:
            places, weighted = np.searchsorted(columns, loss.columns), loss.matrix.T * loss.weights
            products = weighted @ loss.matrix
            form[np.ix_(places, places)] += (
                products.toarray() if sparse.issparse(products) else products
            )
            pull[places] += weighted @ (loss.target - loss.offset)
        if not (len(columns) and (form.diagonal() > 0).all()):
            return None
        units = np.outer(form.diagonal(), form.diagonal()) ** 0.5
        values, vectors = linalg.eigh(form / units)
        if values[0] < _LEAST_CURVATURE * values[-1]:
            return None
        inverse = (vectors / values) @ vectors.T / units
        centre = np.where(problem.linear > 0, problem.lower, problem.upper)
        centre[problem.linear == 0] = 0.0
        centre[columns] = inverse @ pull
        if not np.isfinite(centre).all():
            return None
        return cls(columns, centre, inverse, replace(problem, entries=Entries()).objective(centre))

    @property
    def depth(self) -> float:
        """Roughly how far the least value lies under that of 0."""
        return float(np.sum(self.centre[self.columns] ** 2 / self.inverse.diagonal()))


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
                error = math.sqrt(loss.weights @ (radius @ reach) ** 2)
                if not only_squares:
                    sizes = sparse.csr_array(abs(loss.matrix)) @ reach[loss.columns]
                    room = 2 * loss.weights @ (sizes + abs(loss.target) + abs(loss.offset)) ** 2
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
        far = np.abs(shape.centre[shape.columns]) + np.sqrt(2 * height * shape.inverse.diagonal())
        reach[shape.columns] = far
        return reach, height


def _own_reach(problem: Problem) -> Floats:
    """From the bounds, and from rows that hold one variable."""
    lower, upper, matrix = problem.lower.copy(), problem.upper.copy(), problem.rows
    rows = np.flatnonzero(is_linear_row(problem) & (np.diff(matrix.indptr) == 1))
    j, a = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    least, most = np.sort(np.array([problem.row_lower[rows], problem.row_upper[rows]]) / a, axis=0)
    np.maximum.at(lower, j, least)
    np.minimum.at(upper, j, most)
    return np.append(2 * np.maximum(np.abs(lower), np.abs(upper)), 1.0)


def _detour(problem: Problem, shape: Ellipsoid) -> float:
    """The most that it costs to mend one row from the centre."""
    rows = problem.rows[:, shape.columns]
    misses = replace(problem, entries=Entries()).misses(shape.centre)
    room = np.asarray(rows.multiply(rows @ shape.inverse).sum(axis=1))
    return float(np.max(misses[room > 0] ** 2 / room[room > 0], initial=0.0))
