"""The best prices, by cutting planes in a moving box (the boxstep method).

The master problem mixes the solutions found so far so that they meet the budgets. It has a row for
each budget and one for the weights, and a few pivots solve it again after each new solution.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.budget.pricing import Box, Choices, choose
from pyomo_ddnorm.hosts.budget.segments import Segments
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import sum_error

_PIVOT = 1e-11


class Master(NamedTuple):
    """Row 0 is the weights' row. The first columns are the box: a slack and a surplus a budget."""

    columns: Floats
    costs: Floats
    prices: Floats  # at which each column was found
    basis: Ints
    inverse: Floats  # its column 0 holds the basic weights
    duals: Floats
    work: Floats

    @classmethod
    def with_room(cls, budgets: int) -> "Master":
        rows, room = budgets + 1, 60 + 60 * budgets
        columns, prices = np.zeros((2, room, rows))
        for b in range(budgets):
            columns[2 * b : 2 * b + 2, b + 1] = 1.0, -1.0
        basis, inverse = np.zeros(rows, np.int64), np.zeros((rows, rows))
        return cls(columns, np.zeros(room), prices, basis, inverse, *np.zeros((2, rows)))


@inner
def maximise(
    segments: Segments,
    box: Box,
    choices: Choices,
    master: Master,
    prices: Floats,
    radius: float,
    cutoff: float,
    accuracy: float,
    share: float,
) -> tuple[float, int]:
    """Improve `prices`. Returns their bound, and the number of trials.

    It stops at the cutoff, or within `accuracy` plus a `share` of the way to the cutoff.
    """
    limit, rows = segments.limit, len(prices)
    first, best, highest, origin = 2 * (rows - 1), -np.inf, -np.inf, 0.0
    for row in range(rows):
        master.prices[first, row] = prices[row]
    for c in range(first, len(master.costs)):
        trial, column = master.prices[c], master.columns[c]
        choose(segments, box, choices, trial, column)
        cost = value = size = column[0]
        column[0], moved = 1.0, 0.0
        for row in range(1, rows):
            value += trial[row] * (column[row] - limit[row - 1])
            size += trial[row] * (column[row] + limit[row - 1])
            column[row] = column[row] / limit[row - 1] - 1.0
            moved = max(moved, abs(trial[row] - prices[row]) * limit[row - 1])
        rounding = sum_error(len(choices.t) + 256, size)
        if c == first:
            origin = cost
            _start(master, c)
        master.costs[c] = cost - origin
        if value > highest:
            highest, best = value, value - rounding
            radius *= 2.0 if moved > 0.99 * radius else 1.0
            for row in range(rows):
                prices[row] = trial[row]
        if best >= cutoff:
            break
        enough = max(accuracy + share * (cutoff - best), 0.01 * rounding)
        for _ in range(20):
            for b in range(rows - 1):
                master.costs[2 * b] = -max(prices[b + 1] * limit[b] - radius, 0.0)
                master.costs[2 * b + 1] = prices[b + 1] * limit[b] + radius
            hope, confined = _solve(master, c + 1, 1e-3 * enough)
            if origin + hope - highest > enough or not confined:
                break
            radius *= 4.0
        if origin + hope - highest <= enough or c + 1 == len(master.costs):
            break
        master.prices[c + 1, 0] = 1.0
        for row in range(1, rows):
            master.prices[c + 1, row] = max(-master.duals[row], 0.0) / limit[row - 1]
    return best, c + 1 - first


@inner
def _start(master: Master, c: int) -> None:
    """The basis of one solution, and for each budget its slack or its surplus."""
    rows, inverse = len(master.basis), master.inverse
    for i in range(rows):
        for k in range(rows):
            inverse[i, k] = 0.0
    master.basis[0], inverse[0, 0] = c, 1.0
    for i in range(1, rows):
        excess = master.columns[c, i]
        master.basis[i] = 2 * (i - 1) + (excess > 0.0)
        inverse[i, 0], inverse[i, i] = abs(excess), -1.0 if excess > 0.0 else 1.0


@inner
def _solve(master: Master, count: int, tolerance: float) -> tuple[float, bool]:
    """The primal simplex method. Returns the value, and whether the box has a say in it."""
    rows, inverse, duals, way = len(master.basis), master.inverse, master.duals, master.work
    for _ in range(20 * rows):
        for k in range(rows):
            duals[k] = 0.0
            for i in range(rows):
                duals[k] += master.costs[master.basis[i]] * inverse[i, k]
        entering, least = -1, -tolerance
        for c in range(count):
            reduced = master.costs[c]
            for k in range(rows):
                reduced -= duals[k] * master.columns[c, k]
            if reduced < least:
                entering, least = c, reduced
        if entering < 0:
            break
        leaving, step = -1, np.inf
        for i in range(rows):
            way[i] = 0.0
            for k in range(rows):
                way[i] += inverse[i, k] * master.columns[entering, k]
            if way[i] > _PIVOT and max(inverse[i, 0], 0.0) / way[i] < step:
                leaving, step = i, max(inverse[i, 0], 0.0) / way[i]
        if leaving < 0 or master.basis[leaving] == entering:
            break
        for k in range(rows):
            scaled = inverse[leaving, k] / way[leaving]
            for i in range(rows):
                inverse[i, k] -= way[i] * scaled
            inverse[leaving, k] = scaled
        master.basis[leaving] = entering
    confined = False
    for i in range(rows):
        c = master.basis[i]
        confined |= c < 2 * (rows - 1) and master.costs[c] != 0.0 and inverse[i, 0] > 1e-13
    return duals[0], confined
