"""The split for a block whose domains are boxes: where the points of a mixture disagree."""

import numpy as np

from pyomo_ddnorm.blocks.base import Mixture, Part, Split
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.domain import Domain

_MARGIN = 0.1  # a split takes at least this share off the span of the mixture's values


def split_pattern(
    part: Part, prices: Floats, domain: Domain, mixture: Mixture, is_held: Bools
) -> Split | None:
    """At the variable whose terms cost more at the mixture's mean than they do on average.

    The block must be able to keep the domains of the variables that are `is_held`. One that loses
    most by its counts becomes 0 in one half, and gets a hole at 0 in the other.
    """
    if len(mixture.minima) < 2:
        return None
    problem, entries = part.problem, part.problem.entries
    points = np.array([minimum.point for minimum in mixture.minima])
    low, high = points.min(axis=0), points.max(axis=0)
    mean = np.clip(mixture.weights @ points, low, high)
    paid = mixture.weights @ np.array([entries.values(point) for point in points])
    shares = part.weights(prices) / entries.weight

    def by_variable(amounts: Floats) -> Floats:
        return np.bincount(entries.variable, amounts, problem.size).astype(float)

    # A count with no price yet must still be decided, for the mean to be a point of its pattern.
    shares = np.maximum(shares, 1e-9 * (shares.max(initial=0.0) or 1.0))
    used = mixture.weights @ (points != 0)
    undecided = (domain.hole < 0) & (points == 0).any(axis=0) & (points != 0).any(axis=0)
    counts = by_variable(shares * entries.weight * entries.is_count)
    counts *= np.minimum(used, 1 - used) * undecided
    curves = by_variable(shares * (entries.values(mean) - paid) * ~entries.is_count)
    curves += np.maximum(-problem.ridge, 0.0) * (mixture.weights @ (points - mean) ** 2)
    fractions = np.abs(mean - np.round(mean)) * problem.integer
    curves += fractions * (np.abs(problem.linear) + np.abs(part.slopes(prices)[0]) + 1e-9)
    losses = np.maximum(counts, curves) * (is_held & (low < high))
    j = int(losses.argmax())
    if not losses[j] > 0:
        return None
    first, second = domain.copy(), domain.copy()
    if counts[j] >= curves[j]:
        first.lower[j], first.upper[j] = max(first.lower[j], 0.0), min(first.upper[j], 0.0)
        second.hole[j] = 0.0
        leans_on = used[j] > 0.5
    else:
        margin = _MARGIN * (high[j] - low[j])
        at = min(max(mean[j], low[j] + margin), high[j] - margin)
        at = 0.0 if low[j] < 0 < high[j] else at
        first.upper[j] = np.floor(at) if problem.integer[j] else at
        second.lower[j] = np.floor(at) + 1 if problem.integer[j] else at
        leans_on = mixture.weights @ (points[:, j] > at) > 0.5
    return Split(float(losses[j]), (first, second) if leans_on else (second, first))
