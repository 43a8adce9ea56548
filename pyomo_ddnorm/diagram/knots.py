"""Cut each domain into segments, on each of which a concave function lies below the cost."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.pieces import ScaleTable, holds_zero, side_floor, side_range

MOST_WHOLE = 32  # an integer with more values counts as continuous
_STEPS = 4  # on each side, for a term that is not concave


class RowTerms(NamedTuple):
    """The cost of layer i is the sum of the weighted scale functions start[i]:start[i + 1]."""

    start: Ints
    scale: Ints
    weight: Floats
    concave: Bools
    integer: Bools  # of each layer


class Knots(NamedTuple):
    """Layer i has the knots start[i]:start[i + 1], and segments from `low` to `high` between them.

    An integer has a knot at each value, and no segment.
    """

    start: Ints
    x: Floats
    cost: Floats
    segment_start: Ints
    low: Floats
    high: Floats
    loose: bool  # some cost is taken in steps, or some integer as continuous


@inner
def segment_cost(
    terms: RowTerms, table: ScaleTable, domain: Domain, i: int, low: float, high: float, x: float
) -> float:
    """Concave terms pay their value at x, and others their least on the segment."""
    negative, total = high <= 0.0, 0.0
    for e in range(terms.start[i], terms.start[i + 1]):
        size = abs(x if terms.concave[e] else high if negative else low)
        if size > 0.0 or domain.hole[i] >= 0.0:
            side = 2 * terms.scale[e] + negative
            total += terms.weight[e] * side_floor(table, side, size, domain.hole[i])
    return total


@kernel
def place_knots(terms: RowTerms, table: ScaleTable, domain: Domain) -> Knots:
    """A knot that two segments share has the cost of the one nearer to zero, which is the lower."""
    layers = len(terms.integer)
    start, segment_start = np.zeros(layers + 1, np.int64), np.zeros(layers + 1, np.int64)
    x, cost = np.empty(layers * MOST_WHOLE), np.empty(layers * MOST_WHOLE)
    low, high = np.empty(2 * _STEPS * layers), np.empty(2 * _STEPS * layers)
    knots, segments, loose = 0, 0, False
    for i in range(layers):
        lower, upper, hole = domain.lower[i], domain.upper[i], domain.hole[i]
        whole, steps = terms.integer[i] and upper - lower < MOST_WHOLE - 1, 1
        for e in range(terms.start[i], terms.start[i + 1]):
            steps = steps if terms.concave[e] else _STEPS
        loose |= not whole and (steps > 1 or terms.integer[i])
        if holds_zero(lower, upper, hole) and (
            whole or terms.start[i] < terms.start[i + 1] or lower == 0.0 or upper == 0.0
        ):
            x[knots], cost[knots], knots = 0.0, 0.0, knots + 1
        elif holds_zero(lower, upper, hole):  # with no cost, zero is no knot
            x[knots], x[knots + 1], cost[knots], cost[knots + 1] = lower, upper, 0.0, 0.0
            low[segments], high[segments], knots, segments = lower, upper, knots + 2, segments + 1
            steps = 0
        for negative in range(2 if steps else 0):
            sign, (near, far) = 1.0 - 2.0 * negative, side_range(lower, upper, hole, negative == 1)
            if near > far:
                continue
            for size in range(max(int(np.ceil(near)), 1), int(far) + 1) if whole else range(0):
                at = x[knots] = sign * size
                cost[knots], knots = segment_cost(terms, table, domain, i, at, at, at), knots + 1
            for step in range(0 if whole else steps):
                inner_end = sign * (near + (far - near) * step / steps)
                outer_end = sign * (
                    far if step == steps - 1 else near + (far - near) * (step + 1) / steps
                )
                left, right = min(inner_end, outer_end), max(inner_end, outer_end)
                low[segments], high[segments], segments = left, right, segments + 1
                for end in range(int(step > 0 or holds_zero(lower, upper, hole)), 2):
                    at = x[knots] = outer_end if end else inner_end
                    cost[knots] = segment_cost(terms, table, domain, i, left, right, at)
                    knots += 1
        start[i + 1], segment_start[i + 1] = knots, segments
    return Knots(
        start, x[:knots], cost[:knots], segment_start, low[:segments], high[:segments], loose
    )
