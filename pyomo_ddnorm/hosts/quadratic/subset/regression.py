"""Recognise best subset, and hold it as a Gram matrix with a unit diagonal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ddnorm.hosts.quadratic.relaxation.objective import SmoothObjective
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.cholesky import is_definite
from pyomo_ddnorm.numerics.dependence import DEPENDENT, Dependence, dependence_in_gram
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_LEAST_PIVOT = 1e-6
_TWINS = 1e-11  # columns whose correlation is this near to 1 are examined
_MOST_WIDE, _MOST_TUPLES = 3000, 1e12


@dataclass(frozen=True, eq=False)
class Regression:
    """Minimise constant - 2 correlation'z + z' gram z + price |S| over z with support in S and
    `always`, for |S| <= limit. z is x times `norms`. Bounds on x are left out, which only relaxes.

    An entry of `gram` errs by `rounding`, and the target counts as a column of `target_length`.
    """

    objective: SmoothObjective
    rounding: float
    target_length: float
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
        used = np.r_[self.always, subset]
        x = np.zeros(len(self.norms))
        if not len(used):
            return x
        factor, failed = linalg.lapack.dpotrf(self.gram[np.ix_(used, used)], lower=True)
        if not failed and factor.diagonal().min() ** 2 > _LEAST_PIVOT:
            x[used] = linalg.cho_solve((factor, True), self.correlation[used]) / self.norms[used]
        else:
            found = _dependence(self.objective, used)
            x[used[found.basis]] = -found.combinations[-1]
        return x


def as_regression(problem: Problem, objective: SmoothObjective) -> Regression | None:
    """None unless all scale terms are one l0 limit and one l0 price on the same variables."""
    entries = problem.entries
    plain = not (problem.integer.any() or problem.rows.nnz)
    plain &= len(problem.row_upper) == len(entries.rows) <= 1 and len(entries) > 0
    if not plain or any(entries.scales[s] != L0() for s in np.unique(entries.scale)):
        return None
    counted = np.unique(entries.variable)
    weights = {}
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
    rounding = 2 * (objective.summands + limit) * UNIT
    correlation = -0.5 * objective.linear / norms
    floor = objective.floor
    if not objective.is_sum_of_squares:
        floor = objective.constant - _most_gain(gram, correlation, rounding, objective.magnitude)
        floor -= rounding * abs(objective.constant)
    if floor == -math.inf:
        return None
    sizes = objective.constant - floor + abs(objective.constant) + objective.magnitude**2
    return Regression(
        objective,
        rounding,
        math.sqrt(max(sizes, 0.0)),
        gram,
        correlation,
        objective.constant,
        float(floor),
        norms,
        always,
        _without_twins(objective, gram, counted[present[counted]]),
        limit,
        weights.get(OBJECTIVE, 0.0),
    )


def _suitable(objective: SmoothObjective, limit: int) -> SmoothObjective | None:
    """The objective as a Gram matrix, unless the relaxation is the better way.

    On wide data it is, unless the ridge is slight and the subsets are few enough to try.
    """
    size = objective.size
    loss = objective.loss
    if loss is None and (objective.rank >= size or not objective.ridge.any()):
        return objective
    few = size <= _MOST_WIDE and limit <= 4 and size**limit <= _MOST_TUPLES
    if not few or objective.has_useful_ridge or (loss and loss.whole.kind != "squared"):
        return None
    return objective if loss is None else objective.with_gram()


def _dependence(objective: SmoothObjective, variables: Ints) -> Dependence:
    """Among some variables' columns, with the negated target as a last one."""
    form_norms = np.r_[objective.form_norms[variables], 0.0]
    moments = objective.extended_moments(variables)
    return dependence_in_gram(*moments, objective.summands, form_norms, len(variables))


def _without_twins(objective: SmoothObjective, gram: Floats, counted: Ints) -> Ints:
    """A multiple of another counted column is never needed."""
    first, second = np.nonzero(np.abs(gram) > 1 - _TWINS)
    pairs = (first < second) & np.isin(first, counted) & np.isin(second, counted)
    later, earliest = np.unique(second[pairs], return_index=True)
    twins = [
        j
        for i, j in zip(first[pairs][earliest], later)
        if _dependence(objective, np.array([i, j])).kinds[1] == DEPENDENT
    ]
    return np.setdiff1d(counted, twins)


def _most_gain(gram: Floats, correlation: Floats, rounding: float, magnitude: float) -> float:
    """The most of 2 correlation'z - z' gram z, rounded up. Infinite unless gram is regular."""
    if not is_definite(gram, np.ones(len(gram)), 4 * rounding):
        return math.inf
    fit = linalg.cho_solve(linalg.cho_factor(gram), correlation)
    return float(correlation @ fit + 2 * rounding * (np.abs(fit).sum() + magnitude) ** 2)
