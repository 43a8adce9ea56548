"""The smooth part of an objective, as a Gram matrix or, if wide or not quadratic, as its data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.quadratic.relaxation.moments import bordered_gram
from pyomo_ddnorm.hosts.quadratic.relaxation.streamed import StreamedLoss
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.extended import EXTENDED_COST, plain_two_sum
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.convexity import coupled_form, sparse_form
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock

MOST_GRAM_COLUMNS = 6000
FEW_COLUMNS = 600  # their Gram matrix is cheap, whatever it is for
_USEFUL_RIDGE = 0.01  # as a share of a variable's own curvature
_MOST_EXTENDED_PRODUCTS = 1e10
_CHUNK = 4e9  # products between two looks at the clock


class OutOfTime(Exception):
    """The time ran out while a Gram matrix was being formed."""


@dataclass(frozen=True, eq=False)
class SmoothObjective:
    """constant + linear'x + x' gram x + sum ridge x^2 + loss, which is at least `floor`.

    `magnitude` is the norm of the targets folded into `constant`, and `rank` bounds gram's rank.
    It is a sum of squares if all of `linear` comes from those targets. Variable j is the variable
    kept[j] of `source`, from which the Gram matrix can be formed again in twice the precision.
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
    source: Problem
    kept: Ints

    @property
    def size(self) -> int:
        return len(self.linear)

    def restricted(self, kept: Ints) -> "SmoothObjective":
        """The objective with every other variable at zero."""
        gram = None if self.gram is None else self.gram[np.ix_(kept, kept)]
        part = replace(
            self, gram=gram, ridge=self.ridge[kept], linear=self.linear[kept], kept=self.kept[kept]
        )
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

    @property
    def summands(self) -> int:
        """No sum that makes a value or a slope has more terms."""
        samples = sum(len(loss.target) for loss in self.source.losses)
        return samples + self.size + len(self.source.row_upper) + 8

    @cached_property
    def form_norms(self) -> Floats:
        """The square roots of the diagonal of the part of `gram` that was given by its entries."""
        if self.source.quadratic is None:
            return np.zeros(self.size)
        (coupled, form), diagonal = sparse_form(self.source), np.zeros(self.source.size)
        diagonal[coupled] = form.diagonal()
        return np.sqrt(diagonal[self.kept])

    def _squared_losses(self) -> list[Loss]:
        """Those inside `gram`."""
        streamed = self.loss is not None and self.loss.whole.kind == "squared"
        return [loss for loss in self.source.losses if loss.kind == "squared" and not streamed]

    def affords_rests(self, clock: Clock, count: int | None = None) -> bool:
        """Whether there is time for `extended_moments` of so many variables, or of all."""
        count = self.size if count is None else count
        cells = sum(loss.matrix.size / max(len(loss.columns), 1) for loss in self._squared_losses())
        products = cells * count**2
        if "_all_moments" in vars(self):
            return True
        return products <= _MOST_EXTENDED_PRODUCTS and clock.affords(EXTENDED_COST * products)

    def extended_moments(self, variables: Ints) -> tuple[Floats, Floats]:
        """[[gram + ridge, linear / 2], [linear' / 2, constant]] on some variables, and its rest."""
        if "_all_moments" in vars(self) or len(variables) == self.size:
            cells = np.ix_(*[np.r_[variables, self.size]] * 2)
            total, rest = (part[cells] for part in self._all_moments)
        else:
            total, rest = self._moments_of(variables)
        total, lost = plain_two_sum(total, np.diag(np.r_[self.ridge[variables], 0.0]))
        return plain_two_sum(total, rest + lost)

    @cached_property
    def _all_moments(self) -> tuple[Floats, Floats]:
        return self._moments_of(np.arange(self.size))

    def _moments_of(self, variables: Ints) -> tuple[Floats, Floats]:
        return bordered_gram(self.source, self._squared_losses(), self.kept[variables])

    @cached_property
    def rests(self) -> Floats:
        """What rounding left out of [[2 gram, linear], [linear', 2 constant]]."""
        assert self.gram is not None
        total, rest = self._all_moments
        half = 0.5 * self.linear[:, None]
        rounded = np.block([[self.gram, half], [half.T, self.constant]])
        return np.ascontiguousarray(2 * ((total - rounded) + rest))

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
        """Each variable's coefficient of x^2, at the typical curvature of the loss."""
        curvature = self.ridge + (0 if self.gram is None else self.gram.diagonal())
        return np.maximum(curvature + (0 if self.loss is None else self.loss.curvature), 0)


def is_wide(problem: Problem) -> bool:
    samples = sum(len(loss.target) for loss in problem.losses)
    size = problem.size
    return size > MOST_GRAM_COLUMNS or size > max(2 * samples, FEW_COLUMNS)


def needs_gram(problem: Problem) -> bool:
    """Whether some of the objective can only be held as a dense matrix."""
    return problem.quadratic is not None or len({loss.kind for loss in problem.losses}) > 1


def smooth_objective(
    problem: Problem, memory: dict[str, Any], expired: Callable[[], bool], stream: bool
) -> SmoothObjective:
    """`memory` keeps Gram matrices from one solve to the next. `stream` asks that none be made."""
    gram = None
    ridge = problem.ridge.copy()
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
        problem,
        np.arange(problem.size),
    )
    squared = [loss for loss in problem.losses if loss.kind == "squared"]
    streamed = [loss for loss in problem.losses if loss.kind != "squared"]
    if not needs_gram(problem) and (stream or is_wide(problem)):
        squared, streamed = [], streamed + squared
    known = memory.get("moments", [])
    remembered = []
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
    slope = problem.linear[pulled]
    bend = ridge[pulled]
    with np.errstate(divide="ignore"):
        x = np.clip(
            -slope / (2 * np.maximum(bend, 0)), problem.lower[pulled], problem.upper[pulled]
        )
    if not np.isfinite(x).all():
        return -math.inf
    return float(x @ (slope + bend * x) - 2 * (len(x) + 2) * UNIT * np.abs(slope) @ np.abs(x))


def _same_data(a: Loss, b: Loss) -> bool:
    parts = (a.target, b.target), (a.weights, b.weights), (a.offset, b.offset)
    return a.matrix is b.matrix and all(np.array_equal(*pair) for pair in parts)


def _moments(loss: Loss, expired: Callable[[], bool]) -> tuple[Floats, Floats, float]:
    """X'WX, X'Wy and y'Wy."""
    matrix = loss.matrix
    weights = loss.weights
    target = loss.target - loss.offset
    samples, columns = matrix.shape
    if sparse.issparse(matrix):
        products = (matrix.T @ (sparse.diags_array(weights) @ matrix)).toarray()
    else:
        uniform = samples > 0 and (weights == weights[0]).all()
        products = np.zeros((columns, columns))
        step = max(int(_CHUNK / (columns**2 + 1)), 256)
        for begin in range(0, samples, step):
            if begin and expired():
                raise OutOfTime
            part = matrix[begin : begin + step]
            part = part if uniform else part * np.sqrt(weights[begin : begin + step, None])
            products += part.T @ part
        products *= weights[0] if uniform else 1.0
    return products, matrix.T @ (weights * target), float(weights @ target**2)
