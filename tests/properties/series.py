"""Short random series with counted changes, for Pyomo and for an enumeration in numpy."""

import itertools
import math
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd
from tests.properties.crossings import LOSSES, dot

KINDS = ("squared", "distances", "logistic", "poisson", "huber", "quantile")
LEVELS = {"one": {}, "channels": {"width": 2}, "lines": {"width": 2, "is_line": True}}
RULES = {
    "price": {},
    "limit": {"limit": 2},
    "least length": {"apart": 3},
    "limit and least length": {"limit": 2, "apart": 2},
}
FAR = 60.0  # no level without bounds needs more
GOLDEN = (math.sqrt(5) - 1) / 2


def least_between(function, low, high):
    """Of a convex function on each of some intervals, by golden sections."""
    kept = low + GOLDEN * (high - low)  # it is nearer to `high`, and the ends may swap
    least = function(kept)
    for _ in range(64):
        tried = low + GOLDEN * (kept - low)
        value = function(tried)
        is_better = value < least
        low, high = np.where(is_better, low, high), np.where(is_better, kept, tried)
        kept, least = np.where(is_better, tried, kept), np.minimum(value, least)
    return least


class Series:
    """Observations have weights, and fall on random times, so some times have none.

    With `is_line`, the two channels are the intercept and the slope of a line.
    """

    def __init__(self, kind, seed, width=1, apart=1, limit=None, is_line=False, times=7):
        self.rng = rng = np.random.default_rng(seed)
        self.loss, self.apart, self.limit, self.is_line = LOSSES[kind], apart, limit, is_line
        self.shape = times, width
        count = 2 * times * width
        self.time = rng.integers(times, size=count)
        self.X = np.eye(width)[rng.integers(width, size=count)] * rng.choice(
            [1, 1, -1, 0.7], (count, 1)
        )
        if is_line:
            self.X = np.c_[np.ones(count), self.time + rng.choice([0, 0.5], count)]
        truth = rng.normal(0, 2, (3, width))[np.sort(rng.integers(3, size=times))]
        truth[:, 1:] /= times if is_line else 1
        fit = (self.X * truth[self.time]).sum(axis=1)
        self.y = self.loss.target(fit + rng.normal(0, 0.5, count))
        self.weights = rng.choice([0.0, 0.5, 1, 1, 3], count)
        self.prices = rng.uniform(0.1, 2, times - 1) * (limit is None or seed % 2)
        self.lower, self.upper = np.full(self.shape, -np.inf), np.full(self.shape, np.inf)
        self.slopes = np.zeros(self.shape)
        if seed % 3 and not is_line:
            self.lower = rng.choice([-4, -4, -1, 0.3], self.shape)
            self.upper = np.maximum(self.lower + 0.5, rng.choice([0.1, 1, 4, 4], self.shape))
            self.slopes = rng.normal(0, 0.3, self.shape) * (seed % 3 == 2)

    def model(self):
        """Variables come in any order, and each difference either way round."""
        m, rng = pyo.ConcreteModel(), self.rng
        cells = list(np.ndindex(self.shape))
        m.x = pyo.Var(cells, bounds=lambda _, t, c: (self.lower[t, c], self.upper[t, c]))
        x = np.array([m.x[cell] for cell in cells]).reshape(self.shape)
        cost = dot(self.slopes.ravel(), x.ravel())
        for i in rng.permutation(len(self.y)):
            own, row, y = list(x[self.time[i]]), self.X[[i]], self.y[[i]]
            if self.loss.separable:
                cost += self.weights[i] * (dot(row[0], own) - y[0]) ** 2
            else:
                cost += self.weights[i] * self.loss.written(row, own, y)
        changes = self._changes(x)
        if self.prices.any():
            cost += dd.l0(changes, weights=self.prices)
        m.cost = pyo.Objective(expr=cost)
        if self.limit is not None:
            m.limit = dd.ScaleConstraint(
                expr=0.5 * dd.l0(self._changes(x)) <= 0.5 * self.limit + 0.1
            )
        if self.apart > 1:
            m.apart = dd.ScaleConstraint(
                range(len(changes) - self.apart + 1),
                rule=lambda _, t: dd.l0(changes[t : t + self.apart]) <= 1,
            )
        return m

    def _changes(self, x):
        """Each call spells them in another way."""
        changes = []
        for before, after in itertools.pairwise(x):
            steps = [float(self.rng.choice([-1, 1, 2])) * (b - a) for a, b in zip(before, after)]
            changes.append(dd.norm(steps, self.rng.choice([1, 2])) if len(steps) > 1 else steps[0])
        return changes

    @cached_property
    def segment_costs(self):
        """By start and end."""
        times, width = self.shape
        starts, ends = np.triu_indices(times + 1, 1)
        inside = (starts[:, None] <= np.arange(times)) & (np.arange(times) < ends[:, None])
        weights, table = inside[:, self.time] * self.weights, np.zeros((times + 1, times + 1))
        if self.is_line:
            table[starts, ends] = self._line_costs(weights)
            return table
        for c in range(width):
            own, slopes = weights * (self.X[:, c] != 0), inside @ self.slopes[:, c]
            low = np.where(inside, self.lower[:, c], -FAR).max(axis=1).clip(-FAR)
            high = np.where(inside, self.upper[:, c], FAR).min(axis=1).clip(None, FAR)

            def cost(level, c=c, own=own, slopes=slopes):
                each = self.loss.each(np.outer(level, self.X[:, c]), self.y)
                return (own * each).sum(axis=1) + slopes * level

            table[starts, ends] += np.where(low <= high, least_between(cost, low, high), np.inf)
        return table

    def _line_costs(self, weights):
        """The best intercept for each slope is a convex function of the slope."""
        centre = weights @ self.X[:, 1] / np.maximum(weights.sum(axis=1), 1e-9)
        times, reach = self.X[:, 1] - centre[:, None], np.full(len(weights), 50 * FAR)

        def with_slope(slope):
            def cost(height):
                fit = height[:, None] + slope[:, None] * times
                held = fit.clip(None, 600)  # beyond it, a straight line that cannot overflow
                return (weights * self.loss.each(held, self.y) * (1 + fit - held)).sum(axis=1)

            return least_between(cost, -reach, reach)

        return least_between(with_slope, -reach, reach)

    def allows(self, changes):
        is_few = self.limit is None or len(changes) <= self.limit
        return is_few and (np.diff(changes) >= self.apart).all()

    def optimum(self, barred=(), forced=()):
        """The least over all sets of the times before which the levels change."""
        times, least = self.shape[0], math.inf
        for chosen in itertools.product([False, True], repeat=times - 1):
            changes = np.flatnonzero(chosen) + 1
            if self.allows(changes) and set(forced) <= set(changes) - set(barred):
                if set(barred).isdisjoint(changes):
                    misfit = self.segment_costs[np.r_[0, changes], np.r_[changes, times]].sum()
                    least = min(least, misfit + self.prices[changes - 1].sum())
        return least

    def worth(self, x):
        """The objective, or infinity if the levels break a constraint."""
        changes = np.flatnonzero(np.diff(x, axis=0).any(axis=1)) + 1
        if not (self.allows(changes) and (self.lower <= x).all() and (x <= self.upper).all()):
            return math.inf
        misfit = self.weights @ self.loss.each((self.X * x[self.time]).sum(axis=1), self.y)
        return misfit + (self.slopes * x).sum() + self.prices[changes - 1].sum()
