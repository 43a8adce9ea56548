"""Recognise best subset, and hold it as a Gram matrix with a unit diagonal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ddnorm.hosts.quadratic.relaxation.objective import SmoothObjective
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_LEAST_PIVOT = 1e-6
_MOST_GREEDY_PICKS = 300
_MOST_WIDE, _MOST_TUPLES = 3000, 1e12


@dataclass(frozen=True, eq=False)
class Regression:
    """Minimise constant - 2 correlation'z + z' gram z + price |S| over z with support in S and
    `always`, for |S| <= limit. z is x times `norms`. Bounds on x are left out, which only relaxes.
    """

    gram: Floats
    correlation: Floats
    constant: float
    floor: float
    norms: Floats
    always: Ints
    counted: Ints
    limit: int
    price: float

    def fit(self, subset: Ints) -> Floats:
        """The best x on a support."""
        used, x = np.r_[self.always, subset], np.zeros(len(self.norms))
        if len(used):
            x[used] = linalg.lstsq(self.gram[np.ix_(used, used)], self.correlation[used])[0]
        return x / self.norms

    def forward_selection(self) -> Ints:
        """A first subset: add the variable that gains most, while there is room and it pays."""
        steps = len(self.always) + min(self.limit, _MOST_GREEDY_PICKS)
        basis, picks = np.zeros((steps, len(self.norms))), []
        rest, pivots = self.correlation.copy(), self.gram.diagonal().copy()
        for step in range(steps):
            if step < len(self.always):
                j = self.always[step]
            else:
                usable = self.counted[pivots[self.counted] > _LEAST_PIVOT]
                gains = rest[usable] ** 2 / pivots[usable]
                if gains.max(initial=0) <= self.price:
                    break
                picks.append(j := usable[gains.argmax()])
            basis[step] = (self.gram[j] - basis[:step, j] @ basis[:step]) / math.sqrt(pivots[j])
            rest -= basis[step] * rest[j] / math.sqrt(pivots[j])
            pivots -= basis[step] ** 2
        return np.array(picks, np.int64)


def as_regression(problem: Problem, objective: SmoothObjective) -> Regression | None:
    """None unless all scale terms are one l0 limit and one l0 price on the same variables."""
    entries = problem.entries
    plain = not (problem.integer.any() or problem.rows.nnz)
    plain &= len(problem.row_upper) == len(entries.rows) <= 1 and len(entries) > 0
    if not plain or any(entries.scales[s] != L0() for s in np.unique(entries.scale)):
        return None
    counted, weights = np.unique(entries.variable), {}
    for owner in np.unique(entries.owner):
        own = entries.select(entries.owner == owner)
        if not np.array_equal(np.sort(own.variable), counted) or np.ptp(own.weight):
            return None
        weights[owner] = float(own.weight[0])
    limit = len(counted)
    if len(entries.rows):
        limit = math.floor(min(problem.row_upper[0] / weights[0] * (1 + 1e-9), limit))
    if limit < 0 or (problem.lower >= 0).any() or (problem.upper <= 0).any():
        return None
    if (suitable := _suitable(objective, limit)) is None or suitable.gram is None:
        return None
    objective = suitable
    own_curvature = objective.own_curvature()
    present = own_curvature > 0
    norms = np.sqrt(np.where(present, own_curvature, 1.0))
    gram = suitable.gram / norms
    gram /= norms[:, None]
    np.fill_diagonal(gram, present)
    always = np.setdiff1d(np.flatnonzero(present), counted)
    if len(always) and linalg.eigvalsh(gram[np.ix_(always, always)])[0] < _LEAST_PIVOT:
        return None
    correlation, floor = -0.5 * objective.linear / norms, objective.floor
    if not objective.is_sum_of_squares:
        floor = objective.constant - _most_gain(gram, correlation)
    if floor == -math.inf:
        return None
    return Regression(
        gram,
        correlation,
        objective.constant,
        floor,
        norms,
        always,
        counted[present[counted]],
        limit,
        weights.get(OBJECTIVE, 0.0),
    )


def _suitable(objective: SmoothObjective, limit: int) -> SmoothObjective | None:
    """The objective as a Gram matrix, unless the relaxation is the better way.

    On wide data it is, unless the ridge is slight and the subsets are few enough to try.
    """
    size, loss = objective.size, objective.loss
    if loss is None and (objective.rank >= size or not objective.ridge.any()):
        return objective
    few = size <= _MOST_WIDE and limit <= 4 and size**limit <= _MOST_TUPLES
    if not few or objective.has_useful_ridge or (loss and loss.whole.kind != "squared"):
        return None
    return objective if loss is None else objective.with_gram()


def _most_gain(gram: Floats, correlation: Floats) -> float:
    """The most of 2 correlation'z - z' gram z, rounded up. Infinite unless gram is regular."""
    factor, failed = linalg.lapack.dpotrf(gram, lower=True)
    if failed or factor.diagonal().min() < _LEAST_PIVOT**0.75:
        return math.inf
    fit = linalg.cho_solve((factor, True), correlation)
    return float(correlation @ fit + 2e-15 * np.abs(fit).sum() ** 2)
