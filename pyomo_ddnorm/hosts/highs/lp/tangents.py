"""Tangents of the smooth terms of a separable objective.

A square on a variable with a count t = l0(z) has tangents of its perspective z^2 / t. Only the LP
needs them: the Lagrangian minimises the square and the count together, which is no weaker.
"""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.least_sizes import find_least_sizes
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
        sized = find_least_sizes(problem)
        if perspective:  # a count that has a price or a limit gains more than a least size's own
            is_charged = entries.is_count & ~np.isin(entries.owner, sized.rows)
            for chosen in entries.is_count, is_charged:
                count[entries.variable[chosen]] = np.flatnonzero(chosen)
        self._counted = count[self.variables] >= 0
        self.counts = count[self.variables[self._counted]]
        self._count = problem.size + count[self.variables]
        self._least = sized.signed[self.variables] * self._counted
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
        is_too_small = np.abs(self._least) * (point[self._count] - _EXCESS) > np.abs(z)
        return self.at(at, wanted) + self._switch_cuts(point) + self._least_size_cuts(is_too_small)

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
        """Some for each counted square, or the LP tries the variables one by one."""
        halves = domain.lower[self.variables] / 2, domain.upper[self.variables] / 2
        cuts = self._least_size_cuts(self._counted)
        for place in (*halves, self._least):
            wanted = self._counted & np.isfinite(place) & (place != 0)
            cuts += self.at(np.where(wanted, place, 0.0), wanted)
        return cuts

    def _switch_cuts(self, point: Floats) -> list[Cut]:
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

    def _least_size_cuts(self, wanted: Bools) -> list[Cut]:
        """|least| t <= |z|. Below its least size, z^2 / t is then |least z| or more."""
        columns = np.column_stack([self._count, self.variables])
        cells = np.column_stack([np.abs(self._least), -np.sign(self._least)])
        chosen = np.flatnonzero(wanted & (self._least != 0))
        return [Cut("switch", columns[k], cells[k], 0.0) for k in chosen]

    def _lines(self, z: Floats) -> tuple[Floats, Floats]:
        """Each tangent is slope z - bound."""
        slopes = 2 * self._ridge * z + self._softplus * np.exp(-np.logaddexp(0, -z))
        return slopes, slopes * z - self._ridge * z * z - self._softplus * np.logaddexp(0, z)
