"""Tangents of the smooth terms of a separable objective."""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats


class Tangents:
    """s_k >= ridge z^2 + softplus log(1 + exp z), for the k-th smooth variable z."""

    def __init__(self, model: Separable) -> None:
        problem = model.problem
        self.variables = model.smooth
        self._epigraphs = problem.size + len(problem.entries) + np.arange(len(self.variables))
        self._ridge, self._softplus = problem.ridge[self.variables], model.softplus[self.variables]
        self._columns = np.column_stack([self.variables, self._epigraphs])

    def shortfalls(self, point: Floats) -> Floats:
        """How far each epigraph variable lies below its term."""
        return self._values(point[self.variables]) - point[self._epigraphs]

    def at(self, z: Floats, wanted: Bools | None = None) -> list[Cut]:
        """The tangents at z, which has one value for each smooth variable."""
        slopes = 2 * self._ridge * z + self._softplus * np.exp(-np.logaddexp(0, -z))
        bounds = (slopes * z - self._values(z)).tolist()
        coefficients = np.column_stack([slopes, -np.ones(len(z))])
        chosen = range(len(z)) if wanted is None else np.flatnonzero(wanted).tolist()
        return [Cut("tangent", self._columns[k], coefficients[k], bounds[k]) for k in chosen]

    def _values(self, z: Floats) -> Floats:
        return self._ridge * z * z + self._softplus * np.logaddexp(0, z)
