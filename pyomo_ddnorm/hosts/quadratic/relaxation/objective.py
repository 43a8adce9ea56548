"""The smooth part of an objective, as a Gram matrix or, if it is wide or logistic, as its data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.quadratic.relaxation.streamed import StreamedLoss
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.convexity import coupled_form
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.problem import Problem

MOST_GRAM_COLUMNS = 6000
FEW_COLUMNS = 600  # their Gram matrix is cheap, whatever it is for
_USEFUL_RIDGE = 0.01  # as a share of a variable's own curvature
_CHUNK = 4e9  # products between two looks at the clock


class OutOfTime(Exception):
    """The time ran out while a Gram matrix was being formed."""


@dataclass(frozen=True, eq=False)
class SmoothObjective:
    """constant + linear'x + x' gram x + sum ridge x^2 + loss, which is at least `floor`.

    `magnitude` is the norm of the targets folded into `constant`, and `rank` bounds gram's rank.
    It is a sum of squares if all of `linear` comes from those targets.
    """

    gram: Floats | None
    ridge: Floats
    linear: Floats
    constant: float
    magnitude: float
    loss: StreamedLoss | None
    floor: float
    rank: int
    is_sum_of_squares: bool

    @property
    def size(self) -> int:
        return len(self.linear)

    def restricted(self, kept: Ints) -> "SmoothObjective":
        """The objective with every other variable at zero."""
        gram = None if self.gram is None else self.gram[np.ix_(kept, kept)]
        part = replace(self, gram=gram, ridge=self.ridge[kept], linear=self.linear[kept])
        return part if self.loss is None else replace(part, loss=self.loss.restricted(kept))

    def with_gram(self) -> "SmoothObjective":
        """The same objective, with its streamed squared loss as a Gram matrix."""
        assert self.loss is not None
        loss = self.loss.part(np.arange(self.size))
        return replace(self, loss=None).plus_squares(loss, _moments(loss, lambda: False))

    def plus_squares(self, loss: Loss, moments: tuple[Floats, Floats, float]) -> "SmoothObjective":
        products, correlations, total = moments
        if self.gram is None and np.array_equal(loss.columns, np.arange(self.size)):
            gram = products
        else:
            gram = np.zeros((self.size, self.size)) if self.gram is None else self.gram.copy()
            gram[np.ix_(loss.columns, loss.columns)] += products
        linear = self.linear.copy()
        linear[loss.columns] -= 2 * correlations
        return replace(
            self,
            gram=gram,
            linear=linear,
            constant=self.constant + total,
            magnitude=math.hypot(self.magnitude, math.sqrt(total)),
            rank=self.rank + len(loss.target),
        )

    def gradient(self, x: Floats) -> Floats:
        slopes = self.linear + 2 * self.ridge * x + (0 if self.gram is None else 2 * self.gram @ x)
        return slopes if self.loss is None else slopes + self.loss.gradient(x)

    @property
    def samples(self) -> int:
        """With more variables than this, only the ridge has curvature to lend."""
        return self.rank + (0 if self.loss is None else len(self.loss.whole.target))

    @property
    def has_useful_ridge(self) -> bool:
        return bool(np.mean(self.ridge > _USEFUL_RIDGE * self.own_curvature()) >= 0.9)

    def own_curvature(self) -> Floats:
        """Each variable's coefficient of x^2, or for a logistic loss the most it can be."""
        curvature = self.ridge + (0 if self.gram is None else self.gram.diagonal())
        return np.maximum(curvature + (0 if self.loss is None else self.loss.curvature), 0)


def is_wide(problem: Problem) -> bool:
    samples, size = sum(len(loss.target) for loss in problem.losses), problem.size
    return size > MOST_GRAM_COLUMNS or size > max(2 * samples, FEW_COLUMNS)


def needs_gram(problem: Problem) -> bool:
    """Whether some of the objective can only be held as a dense matrix."""
    return problem.quadratic is not None or len({loss.kind for loss in problem.losses}) > 1


def smooth_objective(
    problem: Problem, memory: dict[str, Any], expired: Callable[[], bool], stream: bool
) -> SmoothObjective:
    """`memory` keeps Gram matrices from one solve to the next. `stream` asks that none be made."""
    gram, ridge = None, problem.ridge.copy()
    if problem.quadratic is not None:  # it may be convex only together with its ridge
        coupled, form = coupled_form(problem)
        gram = np.zeros((problem.size, problem.size))
        gram[np.ix_(coupled, coupled)], ridge[coupled] = form, 0.0
    rank = 0 if gram is None else problem.size
    floor = problem.constant + _separable_minimum(problem, ridge)
    objective = SmoothObjective(
        gram,
        ridge,
        problem.linear,
        problem.constant,
        0.0,
        None,
        floor,
        rank,
        not problem.linear.any(),
    )
    squared = [loss for loss in problem.losses if loss.kind == "squared"]
    streamed = [loss for loss in problem.losses if loss.kind == "logistic"]
    if not needs_gram(problem) and (stream or is_wide(problem)):
        squared, streamed = [], streamed + squared
    known, remembered = memory.get("moments", []), []
    for loss in squared:
        found = [moments for old, moments in known if _same_data(old, loss)]
        remembered.append((loss, found[0] if found else _moments(loss, expired)))
        objective = objective.plus_squares(*remembered[-1])
    memory["moments"] = remembered
    if not streamed:
        return objective
    return replace(objective, loss=StreamedLoss.of(stack_losses(streamed), problem.size))


def _separable_minimum(problem: Problem, ridge: Floats) -> float:
    """The least of linear'x + sum ridge x^2 within the bounds, less its rounding error."""
    pulled = np.flatnonzero(problem.linear)
    slope, bend = problem.linear[pulled], ridge[pulled]
    with np.errstate(divide="ignore"):
        x = np.clip(
            -slope / (2 * np.maximum(bend, 0)), problem.lower[pulled], problem.upper[pulled]
        )
    if not np.isfinite(x).all():
        return -math.inf
    return float(x @ (slope + bend * x) - 4e-16 * np.abs(slope) @ np.abs(x))


def _same_data(a: Loss, b: Loss) -> bool:
    parts = (a.target, b.target), (a.weights, b.weights), (a.offset, b.offset)
    return a.matrix is b.matrix and all(np.array_equal(*pair) for pair in parts)


def _moments(loss: Loss, expired: Callable[[], bool]) -> tuple[Floats, Floats, float]:
    """X'WX, X'Wy and y'Wy."""
    matrix, weights, target = loss.matrix, loss.weights, loss.target - loss.offset
    samples, columns = matrix.shape
    if sparse.issparse(matrix):
        products = (matrix.T @ (sparse.diags_array(weights) @ matrix)).toarray()
    else:
        uniform = samples > 0 and (weights == weights[0]).all()
        products, step = np.zeros((columns, columns)), max(int(_CHUNK / (columns**2 + 1)), 256)
        for begin in range(0, samples, step):
            if begin and expired():
                raise OutOfTime
            part = matrix[begin : begin + step]
            part = part if uniform else part * np.sqrt(weights[begin : begin + step, None])
            products += part.T @ part
        products *= weights[0] if uniform else 1.0
    return products, matrix.T @ (weights * target), float(weights @ target**2)
