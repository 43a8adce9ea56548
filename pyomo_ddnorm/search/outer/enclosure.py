"""A box around the best point's shared variables, outside which no point is better.

Let the objective be C + T: a convex part that is at least `floor`, and terms. The segment from the
best point b to a point x outside the box crosses a face at some z. No term falls away from 0, so
T(z) <= T(x) + T(b), and C(z) <= max(C(x), C(b)). So, with each budget raised by what b uses,

    the objective at x >= its least on the faces - (the best value - floor).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.editing import is_linear_row
from pyomo_ddnorm.presolve.structure.shared import Shared
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.boxes import Box
from pyomo_ddnorm.search.outer.corners import Corners
from pyomo_ddnorm.search.outer.rounds import Run

_GROWTH = 3.0
_MOST_SIZES = 8
_MOST_BOXES = 2000  # on the faces of one size
_SPARE = 1.01  # for the last digits, to which the best point meets its rows


def smooth_floor(problem: Problem) -> float:
    """A value that the objective never falls below, even without its terms."""
    if problem.quadratic is not None:
        return -math.inf
    linear, ridge = problem.linear, problem.ridge + 0.0  # a -0.0 would turn the slope round
    with np.errstate(all="ignore"):
        x = np.clip(np.where(linear == 0, 0.0, -linear / (2 * ridge)), problem.lower, problem.upper)
    if not np.isfinite(x).all():
        return -math.inf
    parts = np.r_[problem.constant, linear * x, ridge * x * x]
    return math.fsum(parts) - LIMIT_MARGIN * float(np.abs(parts).sum())


def enclose(ledger: Ledger, shared: Shared, whole: Box, host: Run) -> tuple[Box, float] | None:
    """A box within the whole, and a bound on the points outside it. None if no size will do."""
    problem, best, point = shared.problem, ledger.best, ledger.point
    height = _SPARE * (best - smooth_floor(problem))
    curvatures = shared.curvature.diagonal()
    if point is None or not 0 < height < math.inf or not curvatures.all():
        return None
    if problem.broken_rows(point, LIMIT_MARGIN).any():
        return None
    corners = Corners(ledger, replace(shared, problem=_with_room(problem, point)), host)
    centre = point[shared.columns]
    is_integer = problem.integer[shared.columns]
    for size in range(1, _MOST_SIZES + 1):
        radii = _GROWTH**size * np.sqrt(height / curvatures)
        radii = np.where(is_integer, np.ceil(radii), radii)
        box = Box(np.maximum(centre - radii, whole.lower), np.minimum(centre + radii, whole.upper))
        if _are_above(list(_inner_faces(box, whole)), best + height, corners, ledger):
            return box, best
        if ledger.done or corners.has_stalled:
            break
    return None


def _with_room(problem: Problem, point: Floats) -> Problem:
    """It holds each point between this one and any other feasible one."""
    is_budget = ~is_linear_row(problem)
    has_linear_part = np.diff(problem.rows.indptr) > 0
    room = np.where(has_linear_part, np.inf, problem.activities(point) * (1 + LIMIT_MARGIN))
    upper = problem.row_upper + np.where(is_budget, room, 0.0)
    return replace(problem, row_upper=upper, integer=np.zeros(problem.size, bool))


def _inner_faces(box: Box, whole: Box) -> Iterator[Box]:
    for ends, limits in zip(box, whole):
        for k in np.flatnonzero(ends != limits).tolist():
            yield box.with_side(k, ends[k], ends[k])


def _are_above(boxes: list[Box], level: float, corners: Corners, ledger: Ledger) -> bool:
    """Whether the objective is proved to be at least the level on all the boxes."""
    for _ in range(_MOST_BOXES):
        if not boxes or ledger.done:
            break
        box = boxes.pop(0)
        if any(corners.least_at(corner) < level for corner in box.corners()):
            return False
        if corners.bound(box) < level:
            if not (halves := corners.halves(box)):
                return False
            boxes += halves
    return not boxes
