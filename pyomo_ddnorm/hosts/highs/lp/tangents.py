"""Tangents of the smooth terms of a separable objective.

A square on a variable with a count t = l0(z) has tangents of its perspective z^2 / t. Only the LP
needs them: the Lagrangian minimises the square and the count together, which is no weaker.
"""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.structure.switches import find_switches
from pyomo_ddnorm.problem.domain import Domain

_LEAST_COUNT, _EXCESS = 1e-3, 1e-6


class Tangents:
    """s_k >= ridge z^2 + softplus log(1 + exp z), for the k-th smooth variable z.

    `counts` are the entries that the tangents use, which need a column in the LP.
    """

    def __init__(self, model: Separable, perspective: bool) -> None:
        problem = model.problem
        entries = model.problem.entries
        self.variables = model.smooth
        self._epigraphs = problem.size + len(entries) + np.arange(len(self.variables))
        self._ridge = problem.ridge[self.variables]
        self._softplus = model.softplus[self.variables]
        count = np.full(problem.size, -1)
        if perspective:
            count[entries.variable[entries.is_count]] = np.flatnonzero(entries.is_count)
        self._counted = count[self.variables] >= 0
        self.counts = count[self.variables[self._counted]]
        self._count = problem.size + count[self.variables]
        if len(self.counts):
            self._switches = find_switches(problem)

    def broken(self, point: Floats, domain: Domain, least: Floats) -> list[Cut]:
        """The tangents at a point whose epigraph variables are short by more than `least`."""
        z = point[self.variables]
        counted = self._counted
        share = np.where(counted, np.clip(point[self._count], _LEAST_COUNT, 1.0), 1.0)
        ends = domain.lower[self.variables], domain.upper[self.variables]
        at = np.where(counted, np.clip(z / share, *ends), z)
        slopes, bounds = self._lines(at)
        paid = np.where(counted, point[self._count], 1.0) * bounds
        shortfalls = slopes * z - paid - point[self._epigraphs]
        wanted = shortfalls > np.maximum(least, 0.01 * shortfalls.max(initial=0.0))
        return self.at(at, wanted) + self._ceilings(point)

    def at(self, z: Floats, wanted: Bools | None = None) -> list[Cut]:
        """The tangents at z, which has one value for each smooth variable."""
        slopes, bounds = self._lines(z)
        columns = np.column_stack([self.variables, self._epigraphs, self._count])
        cells = np.column_stack([slopes, -np.ones(len(z)), -bounds])
        chosen = range(len(z)) if wanted is None else np.flatnonzero(wanted).tolist()
        return [
            Cut("tangent", columns[k], cells[k], 0.0)
            if self._counted[k]
            else Cut("tangent", columns[k, :2], cells[k, :2], float(bounds[k]))
            for k in chosen
        ]

    def first(self, domain: Domain) -> list[Cut]:
        """One for each side of each counted square, or the LP tries the variables one by one."""
        ends = domain.lower[self.variables], domain.upper[self.variables]
        usable = [self._counted & np.isfinite(end) & (end != 0) for end in ends]
        return [
            cut
            for end, wanted in zip(ends, usable)
            for cut in self.at(np.where(wanted, end / 2, 0.0), wanted)
        ]

    def _ceilings(self, point: Floats) -> list[Cut]:
        """A larger count makes a square cheaper, so the LP must hear that a switch limits it."""
        if not len(self.counts):
            return []
        counts = self._count[self._counted]
        own = self.variables[self._counted]
        binary = self._switches.binary[own]
        on = self._switches.on[own]
        most = np.where(on, point[binary], 1 - point[binary])
        return [
            Cut("switch", np.r_[counts[k], binary[k]], np.r_[1.0, 1 - 2 * on[k]], 1.0 - on[k])
            for k in np.flatnonzero((binary >= 0) & (point[counts] > most + _EXCESS))
        ]

    def _lines(self, z: Floats) -> tuple[Floats, Floats]:
        """Each tangent is slope z - bound."""
        slopes = 2 * self._ridge * z + self._softplus * np.exp(-np.logaddexp(0, -z))
        return slopes, slopes * z - self._ridge * z * z - self._softplus * np.logaddexp(0, z)
