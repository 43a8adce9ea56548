"""A quadratic model in the switches, to which the other variables adjust.

A row that binds counts as one very heavy observation. So every smooth problem looks like least
squares here, and one formula ranks its moves.
"""

from typing import Any

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.quadratic_program import HELD, KktSystem, as_dense
from pyomo_ddnorm.search.points.expansion import Expansion
from pyomo_ddnorm.search.points.patterns import Patterns, Point

_GIVE = 1e-8  # the inverse of a binding row's weight, in scaled units
_TINY = 1e-100


class Face:
    """Moves choose the variables marked `is_chosen`. `jacobian` is that of the rows that bind."""

    def __init__(
        self,
        patterns: Patterns,
        point: Point,
        expansion: Expansion,
        is_chosen: Bools,
        jacobian: Any,
    ) -> None:
        assert point.multipliers is not None and point.slopes is not None
        self.patterns, self.expansion, self.is_chosen = patterns, expansion, is_chosen
        self.work = expansion.smooth.work
        self.x, self.value = point.x, point.value
        self.multipliers, self.slopes = point.multipliers, point.slopes
        self.activities = patterns.activities(point.x)
        problem = patterns.problem
        is_inside = (problem.lower < point.x) & (point.x < problem.upper) & ~problem.integer
        self._adjusting = np.flatnonzero(is_inside & ~is_chosen & ~patterns.is_switch)
        self._jacobian = jacobian
        self.order = len(self._adjusting) + jacobian.shape[0]

    def eliminate(self, chosen: Ints) -> None:
        """Factorise the system of the adjusting variables, in units that suit the chosen too."""
        if not self.order:
            return
        both = np.union1d(self._adjusting, chosen)
        hessian = self.expansion.hessian(both, both, may_be_sparse=True)
        system = KktSystem(hessian, self._jacobian[:, both])
        adjusts, rows = np.isin(both, self._adjusting), np.ones(self._jacobian.shape[0], bool)
        self._solve = system.factor(np.append(np.where(adjusts, _GIVE, HELD), -_GIVE * rows))
        self._scale = system.scale
        self._places = np.flatnonzero(np.append(adjusts, rows))
        self.work.add(system.products, calls=5)

    def hessian(self, rows: Ints, columns: Ints) -> Floats:
        return self._reduced(rows, columns)[0]

    def _reduced(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """A block of the model's Hessian, and what adjusting takes from its columns' curvature."""
        block = self.expansion.hessian(rows, columns)
        if not self.order:
            return block, np.zeros(len(columns))
        across = self._couplings(columns)
        adjustments = self._solve(across)
        down = across if rows is columns else self._couplings(rows)
        self.work.add(across.size * (40 + len(rows) / 10), calls=2)
        return block - down.T @ adjustments, np.einsum("ij,ij->j", across, adjustments)

    def _couplings(self, chosen: Ints) -> Floats:
        couplings = np.zeros((len(self._scale), len(chosen)))
        parts = self.expansion.hessian(self._adjusting, chosen), as_dense(self._jacobian[:, chosen])
        couplings[self._places] = np.vstack(parts) * self._scale[self._places, None]
        return couplings

    def gains(self, used: Ints, groups: list[Ints], candidates: Ints) -> tuple[Floats, Floats]:
        """What dropping each group costs, and what each candidate then gains alone.

        Groups are places in `used`. The last cost and row are for dropping nothing.
        """
        inverse = _inverse(self.hessian(used, used))
        cross, taken = self._reduced(used, candidates)
        regressions = inverse @ cross
        own = self.expansion.diagonal()[candidates] - taken
        left = own - np.einsum("ij,ij->j", cross, regressions)
        bends = np.maximum(left, 1e-12 * np.abs(own)) + _TINY
        slopes, x = self.slopes[candidates], self.x[used]
        lower, upper = (
            self.patterns.problem.lower[candidates],
            self.patterns.problem.upper[candidates],
        )
        costs, gains = np.zeros(len(groups) + 1), np.empty((len(groups) + 1, len(candidates)))
        for g, group in enumerate([*groups, np.zeros(0, np.int64)]):
            stiffness = _inverse(inverse[group[:, None], group])
            pushes = stiffness @ regressions[group]
            slope = slopes - x[group] @ pushes
            bend = bends + np.einsum("ij,ij->j", regressions[group], pushes)
            step = np.clip(-slope / bend, lower, upper)
            costs[g] = x[group] @ stiffness @ x[group] / 2
            gains[g] = -step * (slope + bend * step / 2)
        products = gains.size * (30 + len(used) / 5) + len(used) ** 3
        self.work.add(products, calls=3 + len(groups) / 2)
        return costs, np.nan_to_num(gains, nan=0.0)


def _inverse(matrix: Floats) -> Floats:
    """Of a matrix that is semidefinite but for rounding."""
    shifted = matrix + np.diag(1e-13 * np.abs(matrix.diagonal()) + _TINY)
    try:
        return np.linalg.inv(shifted).astype(float)
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix)
