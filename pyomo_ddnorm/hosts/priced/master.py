"""The master problem of the boxstep method, which mixes solutions so that they meet the ties.

It has a row for each tie and one for the weights. Its duals are the next prices, and columns that
stand for a box keep them near the best so far. A few pivots solve it again after each solution.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

_PIVOT = 1e-11


class Master(NamedTuple):
    """Row 0 is the weights' row. The first columns are the box: a slack and a surplus for a tie."""

    columns: Floats
    costs: Floats
    basis: Ints
    inverse: Floats  # its column 0 holds the basic weights
    duals: Floats
    work: Floats
    units: Floats  # in which each tie is measured. A price is the same multiple larger.
    least: Floats  # that each price may be
    most: Floats

    @classmethod
    def with_room(cls, solutions: int, units: Floats, least: Floats, most: Floats) -> "Master":
        ties = len(units)
        rows, room = ties + 1, 2 * ties + solutions
        columns = np.zeros((room, rows))
        columns[: 2 * ties, 1:] = np.kron(np.eye(ties), [[1.0], [-1.0]])
        basis, inverse = np.zeros(rows, np.int64), np.zeros((rows, rows))
        duals, work = np.zeros((2, rows))
        return cls(columns, np.zeros(room), basis, inverse, duals, work, units, least, most)


@lean_kernel
def add_solution(
    master: Master,
    k: int,
    cost: float,
    excess: Floats,
    centre: Floats,
    radius: float,
    target: float,
    tolerance: float,
    prices: Floats,
) -> tuple[float, float, bool]:
    """The k-th solution joins, and `prices` become the most hopeful within the box.

    Returns what they can be worth, the box's radius, and whether it holds them back. The box
    grows for as long as it alone keeps that worth under the target.
    """
    ties, units = len(excess), master.units
    c = 2 * ties + k
    master.costs[c], master.columns[c, 0] = cost, 1.0
    for i in range(ties):
        master.columns[c, i + 1] = excess[i] / units[i]
    if k == 0:
        _start(master, c)
    hope = np.inf
    for _ in range(20):
        for i in range(ties):
            master.costs[2 * i] = -max(centre[i] * units[i] - radius, master.least[i])
            master.costs[2 * i + 1] = min(centre[i] * units[i] + radius, master.most[i])
        hope = _solve(master, c + 1, tolerance)
        if hope > target or not _is_confined(master):
            break
        radius *= 4.0
    for i in range(ties):
        prices[i] = min(max(-master.duals[i + 1], master.least[i]), master.most[i]) / units[i]
    return hope, radius, _is_confined(master)


@inner
def _is_confined(master: Master) -> bool:
    """Whether the box has a say, beyond the signs of the prices.

    The price of a tie that is met exactly lies on the box too, but would gain nothing beyond it.
    """
    for i in range(len(master.basis)):
        c = master.basis[i]
        if c < 2 * len(master.least) and master.inverse[i, 0] > 1e-13:
            limit = master.most[c // 2] if c % 2 else -master.least[c // 2]
            if master.costs[c] != limit:
                return True
    return False


@inner
def _start(master: Master, c: int) -> None:
    """The basis of one solution, and for each tie its slack or its surplus."""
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
def _solve(master: Master, count: int, tolerance: float) -> float:
    """The primal simplex method. Returns the value."""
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
    return duals[0]
