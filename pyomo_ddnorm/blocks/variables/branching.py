"""Splitting a box, for one variable and for all that it dominates.

Variables with the same range, curvature and terms can swap values, and that never costs anything
if the one whose cost falls faster takes the larger. So some optimum has them in that order. Without
this, a budget with equal weights would be searched through every subset of near ties.
"""

import copy
import math

import numpy as np

from pyomo_ddnorm.blocks.variables.pricing import Box
from pyomo_ddnorm.blocks.variables.separable import Separable, Uses
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.problem.entries import Entries


class Order:
    """Variable j has a place, among the places first[j]:stop[j] of its like. Values fall there."""

    def __init__(self, found: Separable, entries: Entries, uses: Uses) -> None:
        costs = found.costs
        size = len(found.origin)
        rows = len(uses.linear) + 1
        row = uses.owner + 1
        terms = np.zeros((3, rows, size))
        terms[:, row, found.variable] = entries.scale, found.factor, uses.weight
        several = (
            np.bincount(found.variable * rows + row, None, size * rows).reshape(size, rows) > 1
        )
        alone = np.where(several.any(axis=1) | found.is_curved, np.arange(size), -1)
        ranges = costs.lower - found.origin, costs.upper - found.origin
        traits = np.vstack([alone, *ranges, costs.curve, uses.linear, terms.reshape(-1, size)])
        slope = costs.slope + 2 * costs.curve * (found.origin - costs.at)
        order = np.lexsort(np.vstack([slope, traits]))
        traits = traits[:, order]
        starts = np.flatnonzero(np.r_[True, (traits[:, 1:] != traits[:, :-1]).any(axis=0), True])
        self.place = np.argsort(order)
        kind = np.searchsorted(starts, self.place, side="right")
        self.first, self.stop = starts[kind - 1], starts[kind]

    def of(self, variables: Ints) -> "Order":
        some = copy.copy(self)
        some.place = self.place[variables]
        some.first = self.first[variables]
        some.stop = self.stop[variables]
        return some

    def halves(self, box: Box, variables: Ints, j: int, t: float, leftward: bool) -> list[Box]:
        """The boxes in which variable j ends at t, and starts there, if they are not empty.

        `variables` are those of the box's parts. A lone point of j at t goes to one side only.
        """
        place = self.place[variables]
        here = self.place[j]
        own = variables == j
        lone = (box.left == t) & (box.right == t)
        later, earlier = (here <= place) & (place < self.stop[j]), place <= here
        sides = (
            (later, box.left - t, leftward, -math.inf, t),
            (earlier & (self.first[j] <= place), t - box.right, not leftward, t, math.inf),
        )
        halves = []
        for cut, outside, takes_lone, low, high in sides:
            keep = np.where(own, (outside < 0) | lone & takes_lone, ~cut | (outside <= 0))
            left = variables[keep]
            if len(left) and np.count_nonzero(left[1:] != left[:-1]) + 1 == len(self.place):
                ends = (np.where(cut, np.minimum(np.maximum(x, low), high), x) for x in box[1:])
                halves.append(Box(box.segment[keep], *(x[keep] for x in ends)))
        return halves
