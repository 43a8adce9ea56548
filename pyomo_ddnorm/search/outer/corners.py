"""A bound on a box of shared variables g, from the optima of the rest at its corners.

Let f(g) be the optimum of the rest, and |g|^2 = g'Hg for the objective's greatest curvature H in g.
For any p, f(g) - |g - p|^2 is a least of concave functions. So on a box it is least at a corner v:

    f(g) >= the least over v of f(v) - |v - p|^2.

Rows on g are added with multipliers. A small quadratic program proposes those and p, and the bound
does not rest on it.
"""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.quadratic_program import minimise
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.structure.shared import Shared
from pyomo_ddnorm.problem.derivatives import smooth_gradient, smooth_hessian
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.boxes import Box
from pyomo_ddnorm.search.outer.rounds import INNER_GAP, Aside, Run, run_inside

_NEVER_STEEPER = (
    "squared",
    "huber",
    "logistic",
)  # their `curvature` is the greatest that they have
_ROUNDING_SHARE = 1e-4  # of the gap allowed, which pays for the rounding of the shifted fits
_LEAST_SHARE = 1e-14
_NEGLIGIBLE = 1e-3  # of the gap allowed: a box that hides less than this is not split


def has_greatest_curvature(shared: Shared) -> bool:
    holding = (
        loss for loss in shared.problem.losses if np.isin(loss.columns, shared.columns).any()
    )
    return all(loss.kind in _NEVER_STEEPER for loss in holding)


class Corners:
    """Solves the rest once at each corner. The ledger gets the points that this leads to."""

    def __init__(self, ledger: Ledger, shared: Shared, host: Run) -> None:
        self._ledger = ledger
        self._shared = shared
        self._host = host
        self._known: dict[bytes, float] = {}
        self.has_stalled = False  # the host gave up on some corner

    def least_at(self, values: Floats) -> float:
        """A bound on f."""
        key = values.tobytes()
        if key not in self._known:
            self._known[key] = self._solve(values)
        return self._known[key]

    def bound(self, box: Box) -> float:
        corners = box.corners()
        heights = np.array([self.least_at(corner) for corner in corners])
        if not np.isfinite(heights).all():  # the rest is feasible at every g, or at none
            return float(heights.min())
        shared = self._shared
        form = shared.curvature
        centre, multipliers = self._aim(corners, heights)
        steps = corners - centre
        drops = ((steps @ form) * steps).sum(axis=1)
        lower, upper = shared.limits
        sides = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))
        rises = (corners @ shared.normals.T - sides) @ multipliers
        sizes = np.abs(heights) + ((np.abs(steps) @ np.abs(form)) * np.abs(steps)).sum(axis=1)
        margins = (np.abs(corners) @ np.abs(shared.normals).T + np.abs(sides)) @ np.abs(multipliers)
        return float((heights - drops + rises - LIMIT_MARGIN * (sizes + margins)).min())

    def halves(self, box: Box) -> list[Box]:
        """Across the side that can hide the most."""
        shared, ledger = self._shared, self._ledger
        hidden = shared.curvature.diagonal() * box.widths**2
        k = int(hidden.argmax())
        if not len(shared.rows) and hidden[k] <= _NEGLIGIBLE * ledger.settings.tolerance(
            ledger.best
        ):
            return []
        middle = (box.lower[k] + box.upper[k]) / 2
        return box.split(k, middle, shared.problem.integer[shared.columns[k]])

    def _aim(self, corners: Floats, heights: Floats) -> tuple[Floats, Floats]:
        """p and the multipliers, from the mix of corners with the least mean less variance."""
        shared = self._shared
        count = len(corners)
        middle = corners.mean(axis=0)
        steps = corners - middle
        products = steps @ shared.curvature @ steps.T
        lower, upper = shared.limits
        level = shared.normals @ middle
        found = minimise(
            2 * products,
            heights - heights.min() - products.diagonal(),
            np.vstack([np.ones(count), shared.normals @ steps.T]),
            np.r_[np.zeros(count), 1.0, lower - level],
            np.r_[np.full(count, np.inf), 1.0, upper - level],
        )
        if found is None or not np.isfinite(np.r_[found.step, found.multipliers]).all():
            return middle, np.zeros(len(level))
        multipliers = found.multipliers[1:]
        has_side = np.isfinite(np.where(multipliers > 0, upper, lower))
        return middle + found.step @ steps, np.where(has_side, multipliers, 0.0)

    def _solve(self, values: Floats) -> float:
        ledger, shared = self._ledger, self._shared
        settings = ledger.settings
        rest = Aside(
            ledger,
            shared.at(values, max(_ROUNDING_SHARE * settings.rel_gap, _LEAST_SHARE)),
            rel_gap=INNER_GAP * settings.rel_gap,
            abs_gap=INNER_GAP * max(settings.abs_gap, settings.tolerance(ledger.best)),
            record_tree=False,
        )
        run_inside(rest, self._host, None)
        self.has_stalled |= rest.proved < settings.cutoff(rest.best) and not rest.done
        self.has_stalled |= rest.proved == -math.inf
        if rest.point is not None:
            x = rest.point.copy()
            x[shared.columns] = values
            if not ledger.offer(self._refitted(x)):
                ledger.offer(x)
        return rest.proved

    def _refitted(self, x: Floats) -> Floats:
        """x after a step in the shared variables, which for squares goes to their best values."""
        shared = self._shared
        problem, columns = shared.problem, shared.columns
        if has_greatest_curvature(shared):
            hessian = 2 * shared.curvature
        else:
            hessian = smooth_hessian(problem, x, columns)
        lower, upper = shared.limits
        levels = np.r_[x[columns], shared.normals @ x[columns]]
        found = minimise(
            hessian,
            smooth_gradient(problem, x)[columns],
            shared.normals,
            np.r_[problem.lower[columns], lower] - levels,
            np.r_[problem.upper[columns], upper] - levels,
        )
        x = x.copy()
        if found is not None and np.isfinite(found.step).all():
            x[columns] += found.step
        return x
