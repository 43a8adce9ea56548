"""Newton's method on a convex problem with lengths, which finds where their tangents should touch.

A length |z| is smoothed to sqrt(|z|^2 + e^2) - e, and e falls. The slopes w of the lengths are
unknowns of their own (Chan, Golub and Mulet), so full steps serve. They end as the multipliers,
even of groups that end at 0, and one tangent along each then bounds as well as all would.
Nothing here is proved.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.quadratic_program import minimise
from pyomo_ddnorm.problem.derivatives import smooth_gradient
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.clock import Clock

Length = tuple[Ints, Floats]  # the variables, and their factors

_FALL = 0.25  # of e, after a step that leaves the slopes nearly settled
_SETTLED = 0.2
_CONVERGED = 1e-6
_LEAST_SMOOTHING = 1e-6  # of the longest group
_TO_THE_RIM = 0.99
_MOST_STEPS = 80
_INSIDE = 0.999  # a group whose slopes are shorter than this is 0


class Solution(NamedTuple):
    """`points` come best last. `slopes` has those of each length, in its scaled members."""

    points: list[Floats]
    slopes: list[Floats]


def is_convex_and_smooth(problem: Problem) -> bool:
    """Whether it has no integers, and no terms but costs |x|^p with p > 1."""
    entries = problem.entries
    if problem.integer.any() or len(entries.rows):
        return False
    return all(_power(entries.scales[k]) > 1 for k in np.unique(entries.scale))


def solve_smoothed(relaxed: Problem, lengths: list[Length], clock: Clock) -> Solution | None:
    """The last columns of `relaxed` stand for the lengths. It has no formulas.

    None unless the steps converge.
    """
    newton = _Newton(relaxed, lengths, clock)
    smoothing = 1.0
    longest = 0.0
    for step in range(_MOST_STEPS):
        if (change := newton.step(smoothing)) is None:
            return None
        longest = max(longest, newton.sizes().max()) or 1.0  # all may end at 0
        if not step:
            smoothing = longest
        elif smoothing < _LEAST_SMOOTHING * longest:
            if change < _CONVERGED:
                break
        elif change < _SETTLED:
            smoothing *= _FALL
    else:
        return None
    slopes = np.split(newton.slopes, np.cumsum([len(members) for members, _ in lengths])[:-1])
    points = [newton.x]
    for (members, _), own in zip(lengths, slopes):
        if np.linalg.norm(own) < _INSIDE:
            newton.hold_at_zero(members)
    if newton.step(_LEAST_SMOOTHING * smoothing) is not None:
        points.append(newton.x)
    return Solution(points, slopes)


class _Newton:
    """z = picks @ x holds the scaled members of all groups, and `sums` adds over each group."""

    def __init__(self, problem: Problem, lengths: list[Length], clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        members, factors = map(np.concatenate, zip(*lengths))
        count = len(lengths)
        self._group = np.repeat(np.arange(count), [len(own) for own, _ in lengths])
        every = np.arange(len(members))
        self._picks = sparse.csr_array((factors, (every, members)), (len(every), problem.size))
        self._sums = sparse.csr_array((np.ones(len(every)), (self._group, every)))
        self._own = sparse.eye_array(count, problem.size, k=problem.size - count)
        self._lower = np.r_[problem.lower[:-count], np.full(count, -np.inf)]
        self._upper = problem.upper.copy()
        self.x = problem.snap(np.zeros(problem.size))
        self.slopes = np.zeros(len(members))
        self._prices = np.where(problem.linear[-count:] > 0, problem.linear[-count:], 1.0)

    def sizes(self) -> Floats:
        return np.sqrt(self._sums @ (self._picks @ self.x) ** 2)

    def hold_at_zero(self, variables: Ints) -> None:
        zero = np.clip(0.0, self._lower[variables], self._upper[variables])
        self._lower[variables] = self._upper[variables] = zero

    def step(self, smoothing: float) -> float | None:
        """Returns the greatest change of a slope, or None if there is no step."""
        problem, x, group = self._problem, self.x, self._group
        smoothed = np.hypot(self.sizes(), smoothing)
        normals = self._picks @ x / smoothed[group]
        tangents = self._sums @ sparse.diags_array(normals) @ self._picks
        levels = problem.rows @ x
        misses = self._own @ x - (smoothed - smoothing)
        slopes, curvatures = _derivatives_of_powers(problem, x, smoothing)
        hessian = _smooth_hessian(problem, x) + sparse.diags_array(curvatures)
        found = minimise(
            hessian + self._hessian(tangents, smoothed),
            smooth_gradient(problem, x) + slopes,
            sparse.vstack([problem.rows, tangents - self._own], format="csr"),
            np.r_[self._lower - x, problem.row_lower - levels, misses],
            np.r_[self._upper - x, problem.row_upper - levels, misses],
            self._clock.affords,
        )
        if found is None or self._clock.expired or not np.isfinite(found.step).all():
            return None
        self.x = np.clip(x + found.step, self._lower, self._upper)
        self._prices = np.maximum(found.multipliers[len(levels) :], self._prices / 10)

        turns = self._picks @ found.step - self.slopes * (tangents @ found.step)[group]
        changes = normals + turns / smoothed[group] - self.slopes
        self.slopes = self.slopes + self._shares(changes)[group] * changes
        return float(np.abs(changes).max())

    def _shares(self, changes: Floats) -> Floats:
        """Of each group's change, so that its slopes stay shorter than 1."""
        squares = self._sums @ changes**2
        along = self._sums @ (changes * self.slopes)
        room = np.maximum(1 - self._sums @ self.slopes**2, 0.0)
        reach = np.sqrt(along**2 + squares * room) - along
        return np.minimum(_TO_THE_RIM * reach / np.where(squares > 0, squares, 1.0), 1.0)

    def _hessian(self, tangents: Any, smoothed: Floats) -> Any:
        """The sum over the groups of price / s (I - w z' / s), made symmetric."""
        weights = self._prices / smoothed
        dual = self._sums @ sparse.diags_array(self.slopes) @ self._picks
        crossed = dual.T @ sparse.diags_array(weights) @ tangents
        plain = self._picks.T @ sparse.diags_array(weights[self._group]) @ self._picks
        return plain - (crossed + crossed.T) / 2


def _derivatives_of_powers(problem: Problem, x: Floats, smoothing: float) -> tuple[Floats, Floats]:
    """Of the terms, in each variable, with |x| smoothed to sqrt(x^2 + e^2).

    Newton's steps on |x|^1.5 swing about 0 for ever. So a variable that may have either sign gets
    at least the curvature of the secant.
    """
    entries = problem.entries
    powers = np.array([_power(scale) for scale in entries.scales])[entries.scale]
    own = x[entries.variable]
    sizes = np.hypot(own, smoothing)
    secants = entries.weight * powers * sizes ** (powers - 2)
    bends = np.where(problem.lower[entries.variable] >= 0, powers - 2, np.maximum(powers - 2, 0))
    curvatures = secants * (1 + bends * (own / sizes) ** 2)
    return (
        np.bincount(entries.variable, secants * own, problem.size).astype(float),
        np.bincount(entries.variable, curvatures, problem.size).astype(float),
    )


def _power(scale: Scale) -> float:
    return scale.p if isinstance(scale, Lp) else 0.0


def _smooth_hessian(problem: Problem, x: Floats) -> Any:
    total = sparse.diags_array(2 * problem.ridge)
    if problem.quadratic is not None:
        total = total + 2 * problem.quadratic
    for loss in problem.losses:
        products = (loss.matrix.T * loss.derivatives(loss.fit(x))[1]) @ loss.matrix
        places = sparse.eye_array(problem.size, format="csr")[loss.columns]
        total = total + places.T @ sparse.csr_array(products) @ places
    return total
