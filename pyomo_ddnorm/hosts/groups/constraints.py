"""The best fit with one set of groups, under the bounds and rows that the search leaves out.

With those as C x >= d, and any multipliers m >= 0, the fit is worth at least the least of
loss(x) - m'(C x - d). That is one more triangular solve with the set's Cholesky factor. Nonnegative
least squares proposes m (Lawson and Hanson's least distance), and the bound does not rest on it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import lapack

from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE
from pyomo_ddnorm.presolve.groups import Groups
from pyomo_ddnorm.problem.derivatives import smooth_hessian
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import as_loss_matrix
from pyomo_ddnorm.search.clock import Clock

MECHANISM = "bounds/constrained_fits"
_HEAVY = 100.0  # an equation as an observation, against the data along the same direction
_FARTHEST = 1e6  # squared, in lengths of the target: rows that cannot be met count as this far off


def with_equations_observed(groups: Groups) -> Groups:
    """Each equation is also a heavy observation. That costs a feasible point nothing."""
    rest = groups.rest
    is_equation = (rest.row_lower == rest.row_upper) & (np.diff(rest.rows.indptr) > 0)
    if not is_equation.any():
        return groups
    rows = rest.rows[np.flatnonzero(is_equation)]
    data = as_loss_matrix(rows)
    curvatures = smooth_hessian(rest, np.zeros(rest.size), data["columns"]).diagonal() / 2
    spreads = rows[:, data["columns"]].power(2) @ (1 / np.where(curvatures > 0, curvatures, np.inf))
    weights = _HEAVY / np.where(spreads > 0, spreads, np.inf)
    sides = rest.row_upper[is_equation]
    loss = Loss("squared", **data, target=sides, weights=weights, offset=np.zeros(len(sides)))
    return replace(groups, rest=replace(rest, losses=(*rest.losses, loss)))


class ConstrainedFits:
    """In units in which each column has length 1, and so have the targets together."""

    def __init__(self, groups: Groups, design: Design, clock: Clock) -> None:
        """May raise `OutOfTime`."""
        rest = groups.rest
        self._rest = rest
        self._design = design
        width = len(design.label)
        gram = np.zeros((design.table.shape[1],) * 2)
        for block, weights in design.blocks(np.arange(len(gram)), clock):
            gram += (block.T * weights) @ block
        self._size = float(gram.diagonal()[width:].sum())
        self._length = math.sqrt(self._size) or 1.0
        squares = gram.diagonal()[:width]
        norms = np.sqrt(np.where(squares > 0, squares, 1.0))
        self._units = self._length / norms
        self._gram = gram[:width, :width] / np.outer(norms, norms)
        self._pulls = gram[width:, :width] / (self._length * norms)

        variables = design.variables.ravel()
        own = sparse.eye_array(len(variables))
        rows = sparse.vstack([own, rest.rows[:, variables]], format="csr")
        lower = np.r_[rest.lower[variables], rest.row_lower]
        upper = np.r_[rest.upper[variables], rest.row_upper]
        sides = np.r_[lower, -upper]
        held = np.flatnonzero(np.isfinite(sides))
        scaling = sparse.diags_array(np.tile(self._units, len(design.variables)))
        self._normals = sparse.csc_array(sparse.vstack([rows, -rows], format="csr")[held] @ scaling)
        self._sides = sides[held]

    def best(self, chosen: Ints, is_constrained: bool = True) -> tuple[float, Floats | None]:
        """A bound on the fit, and its point. There is none if the columns are nearly dependent."""
        design = self._design
        used = design.columns_of(np.r_[ALWAYS, chosen])
        responses, width = design.variables.shape
        normals = self._normals[:, (width * np.arange(responses)[:, None] + used).ravel()].toarray()
        is_held = normals.any(axis=1)
        if (self._sides[~is_held] > 0).any():
            return math.inf, None
        if not len(used):
            return design.constant + self._size * (1 - self._shift(0)), self._point(used, used)
        normals, sides = normals[is_held], self._sides[is_held]
        shift = self._shift(normals.shape[1])
        lowered = self._gram[np.ix_(used, used)] - shift * np.eye(len(used))
        factor, failed = lapack.dpotrf(np.kron(np.eye(responses), lowered), lower=True)
        if failed:
            return design.constant, None
        pulls = self._pulls[:, used].ravel()
        whitened = lapack.dtrtrs(factor, np.c_[pulls, normals.T], lower=True)[0]
        multipliers = np.zeros(len(sides))
        if is_constrained:
            multipliers = _multipliers(whitened[:, 1:], sides - whitened[:, 0] @ whitened[:, 1:])

        gains = lapack.dtrtrs(factor, pulls + multipliers @ normals / 2, lower=True)[0]
        pushes = multipliers @ np.abs(normals)
        parts = 1 + multipliers @ np.abs(sides) + gains @ gains + pushes @ pushes
        least = multipliers @ sides - gains @ gains - shift * parts
        loss = max(0.0, self._size + self._length**2 * least)
        solution = lapack.dtrtrs(factor, gains, lower=True, trans=True)[0]
        return design.constant + loss, self._point(used, solution)

    def _shift(self, count: int) -> float:
        """As in `bases`, it exceeds all errors of a matrix of this order, and of its solves."""
        return 4 * (count + 1) * (len(self._design.weights) + len(self._sides) + count + 10) * UNIT

    def _point(self, used: Ints, solution: np.ndarray) -> Floats:
        design = self._design
        solution = np.where(np.abs(solution) > POINT_NOISE, solution, 0.0)
        coefficients = np.zeros(design.variables.shape)
        coefficients[:, used] = solution.reshape(len(coefficients), len(used)) * self._units[used]
        return self._rest.snap(design.point(self._rest, coefficients))


def _multipliers(normals: Floats, needs: Floats) -> Floats:
    """Of the least |w|^2 with normals' w >= needs."""
    if (needs <= 0).all():
        return np.zeros(len(needs))
    lengths = np.linalg.norm(normals, axis=0)
    system = np.vstack([normals, needs]) / lengths
    try:
        weights = optimize.nnls(system, np.r_[np.zeros(len(normals)), 1.0])[0] / lengths
    except (RuntimeError, ValueError):
        return np.zeros(len(needs))
    return 2 * weights / max(1 - needs @ weights, 1 / _FARTHEST)
