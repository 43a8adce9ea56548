"""The ellipsoids that hold the good points of a strictly convex quadratic objective."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import has_curvature
from pyomo_ddnorm.problem.derivatives import smooth_gradient, smooth_hessian
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem

_LEAST_CURVATURE = 1e-11  # of a Hessian with a unit diagonal, whose inverse is then good to 1e-3
_MARGIN = 1e-4  # of the values that set a height. With 1% on a radius, it covers that error.


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """Without its terms, the objective is at least least + (x - centre)' H (x - centre)."""

    columns: Ints
    centre: Floats
    inverse: Floats  # of H
    least: float

    @classmethod
    def of(cls, problem: Problem, most_columns: int = 1000) -> "Ellipsoid | None":
        columns = np.flatnonzero(has_curvature(problem))
        if not 0 < len(columns) <= most_columns or OBJECTIVE in problem.formulas:
            return None
        if any(loss.kind != "squared" for loss in problem.losses):
            return None
        zero = np.zeros(problem.size)
        form = smooth_hessian(problem, zero, columns) / 2
        if not (form.diagonal() > 0).all():
            return None
        units = np.sqrt(form.diagonal())
        values, axes = linalg.eigh(form / np.outer(units, units))
        if values[0] < _LEAST_CURVATURE * values[-1]:
            return None
        axes, pull = axes / units[:, None], -smooth_gradient(problem, zero)[columns] / 2
        centre = np.where(problem.linear > 0, problem.lower, problem.upper)
        centre[problem.linear == 0] = 0.0
        centre[columns] = axes @ (pull @ axes / values)
        if not np.isfinite(centre).all():
            return None
        least = replace(problem, entries=Entries()).objective(centre)
        return cls(columns, centre, (axes / values) @ axes.T, least)

    @property
    def depth(self) -> float:
        """Roughly how far the least value lies under that of 0."""
        return float(np.sum(self.centre[self.columns] ** 2 / self.inverse.diagonal()))

    def radii(self, height: float) -> Floats:
        """How far each column gets from the centre, at this height over the least value."""
        return np.sqrt(height * self.inverse.diagonal())


def within_ellipsoid(problem: Problem, box: Domain, cutoff: float) -> Domain:
    """A copy of the box, narrowed to the points under a cutoff if a curved variable is free."""
    box = box.copy()
    if cutoff < np.inf and np.isinf(box.upper - box.lower)[has_curvature(problem)].any():
        if shape := Ellipsoid.of(replace(problem, lower=box.lower, upper=box.upper), 500):
            values = np.array([cutoff, shape.least, problem.objective(0 * shape.centre)])
            size = np.abs(values).sum() + np.abs(problem.linear) @ np.abs(shape.centre)
            radii = 1.01 * shape.radii(max(cutoff - shape.least, 0.0) + _MARGIN * size)
            centre = shape.centre[shape.columns]
            box.narrow(shape.columns, Domain.box(centre - radii, centre + radii))
    return box
