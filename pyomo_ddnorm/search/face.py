"""Newton's method on the face that a point lies on. Tangents alone reach it only in the limit."""

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.problem.derivatives import smooth_gradient, smooth_hessian
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import ScaleTable, piece_beyond, piece_derivatives

_STEPS = 15
_MOST_UNKNOWNS = 400
_MOST_CELLS = 4_000_000


def stationary_point(
    problem: Problem, x: Floats, lower: Floats, upper: Floats, units: Floats
) -> Floats:
    """Moves the variables that lie strictly inside these bounds. The problem has no formulas."""
    x, free = x.copy(), np.flatnonzero((lower < x) & (x < upper))
    height = len(problem.row_upper) + sum(len(loss.target) for loss in problem.losses)
    if not 0 < len(free) <= _MOST_UNKNOWNS or len(free) * height > _MOST_CELLS:
        return x
    face = _Face(problem, free, units[free])
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            step = face.step(x, (lower[free] < x[free]) & (x[free] < upper[free]))
            if step is None:
                break
            room = np.where(step > 0, upper[free], lower[free]) - x[free]
            shares = np.where(step != 0, room / step, np.inf)
            share = min(shares.min(), 1.0)
            x[free] += np.where(shares <= share, room, share * step)
            x = np.clip(x, lower, upper)
            if share == 1 and (np.abs(step) <= 1e-9 * np.abs(x[free])).all():
                break
    return x


class _Face:
    """Steps in the free variables, in their units. A row that has been reached stays active."""

    def __init__(self, problem: Problem, free: Ints, units: Floats) -> None:
        self._problem, self._free, self._units = problem, free, units
        self._rows = sparse.csr_array(problem.rows)[:, free].toarray() * units
        self._hessian: Floats | None = None
        self._active = np.zeros(len(problem.row_upper), bool)
        self._duals = np.zeros(len(problem.row_upper))

    def step(self, x: Floats, moving: Bools) -> Floats | None:
        problem = self._problem
        slopes, bends = self._term_derivatives(x)
        gradient, hessian = self._smooth_derivatives(x)
        gradient, jacobian = gradient + slopes[OBJECTIVE], (self._rows + slopes[:-1]) * moving
        bend = bends[OBJECTIVE] + self._duals @ bends[:-1]
        activity, size = problem.activities(x), np.abs(jacobian).max(axis=1, initial=0.0)
        above, below = activity - problem.row_upper, problem.row_lower - activity
        self._active |= np.maximum(above, below) > -1e-8 * size
        active = np.flatnonzero(self._active & (size > 0))
        normals = (jacobian[active] / size[active, None])[:, moving]
        misses = np.where(above > below, -above, below)[active] / size[active]
        step = np.zeros(len(moving))
        for curvature in (bend, np.maximum(bend, 0.0)):  # without concavity if it leads uphill
            matrix = (hessian + np.diag(curvature))[np.ix_(moving, moving)]
            solved = _solve_kkt(matrix, normals, gradient[moving], misses)
            if solved is None:
                return None
            step[moving], duals = solved
            if step[moving] @ matrix @ step[moving] >= 0:
                break
        self._duals[active] = np.maximum(duals / size[active], 0.0)
        # Stop at the first row that is not active yet.
        change = jacobian @ step
        shares = np.where(change > 0, -above, below) / change
        return step * self._units * shares[~self._active & (change != 0)].min(initial=1.0)

    def _smooth_derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        problem, free, units = self._problem, self._free, self._units
        if self._hessian is None or any(loss.kind != "squared" for loss in problem.losses):
            self._hessian = smooth_hessian(problem, x, free) * np.outer(units, units)
        return smooth_gradient(problem, x)[free] * units, self._hessian

    def _term_derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """First and second derivatives of the scale terms in each row, and last the objective's."""
        entries = self._problem.entries
        each, summed = (
            np.zeros((2, len(entries))),
            np.zeros((2, len(self._duals) + 1, len(self._free))),
        )
        _entry_derivatives(entries.table, entries.scale, x[entries.variable], each)
        used = np.isin(entries.variable, self._free)
        places = entries.owner[used], np.searchsorted(self._free, entries.variable[used])
        for order in range(2):
            np.add.at(summed[order], places, (entries.weight * each[order])[used])
        return summed[0] * self._units, summed[1] * self._units**2


def _solve_kkt(
    hessian: Floats, normals: Floats, gradient: Floats, misses: Floats
) -> tuple[Floats, Floats] | None:
    """[H N'; N 0] [step; duals] = [-gradient; misses], by least squares: it may be singular."""
    size = np.abs(hessian).max(initial=0.0) or np.abs(gradient).max(initial=0.0) or 1.0
    count = len(gradient)
    system = np.zeros((count + len(misses),) * 2)
    system[:count, :count], system[count:, :count], system[:count, count:] = (
        hessian / size,
        normals,
        normals.T,
    )
    right = np.concatenate([-gradient / size, misses])
    if not count or len(right) > 2 * _MOST_UNKNOWNS or not np.isfinite(system.sum() + right.sum()):
        return None
    solution = linalg.lstsq(system, right, 1e-15, check_finite=False, lapack_driver="gelsy")[0]
    return solution[:count], solution[count:] * size


@lean_kernel
def _entry_derivatives(table: ScaleTable, scales: Ints, x: Floats, out: Floats) -> None:
    for e in range(len(scales)):
        if x[e] != 0.0:
            k = piece_beyond(table, 2 * scales[e] + (x[e] < 0.0), abs(x[e]))
            slope, out[1, e] = piece_derivatives(table.pieces, k, abs(x[e]))
            out[0, e] = slope if x[e] > 0.0 else -slope
