"""The two bounds of a regular level: what must be dropped, and what can still be gained."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.subset.levels import Levels, Search
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, vectorised


@inner
def dearest(levels: Levels, search: Search, at: int, room: int) -> tuple[int, float, float]:
    """The variable that costs most to drop, that cost, and the least that any completion adds."""
    n, top, kept, leader = levels.undecided[at], search.spare, 0, 0
    for j in range(n):
        cost = levels.fit[at, j] ** 2 / levels.inverse[at, j, j]
        if kept > room and cost <= top[room]:
            continue
        place, kept = min(kept, room), min(kept + 1, room + 1)
        while place > 0 and top[place - 1] < cost:
            top[place], place = top[place - 1], place - 1
        top[place], leader = cost, j if place == 0 else leader
    least = np.inf
    for picks in range(room + 1):
        least = min(least, search.price * picks + (top[picks] if picks < n else 0.0))
    return leader, top[0], least


@inner
def _sum_of_largest(values: Floats, n: int, count: int, top: Floats) -> float:
    for place in range(count):
        top[place] = 0.0
    for j in range(n):
        if values[j] > top[count - 1]:
            place = count - 1
            while place > 0 and top[place - 1] < values[j]:
                top[place], place = top[place - 1], place - 1
            top[place] = values[j]
    total = 0.0
    for place in range(count):
        total += top[place]
    return total


@vectorised
def _coherences(gram: Floats, n: int, units: Floats, peaks: Floats) -> None:
    """Each variable's greatest correlation with another, in size."""
    for i in range(n):
        units[i], peaks[i] = 1.0 / math.sqrt(gram[i, i]), 0.0
    for i in range(n):
        row, peak = gram[i], 0.0
        for k in range(i):
            size = abs(row[k]) * units[k] * units[i]
            peak, peaks[k] = max(peak, size), max(peaks[k], size)
        peaks[i] = peak


@inner
def cannot_gain(levels: Levels, search: Search, at: int, room: int, needed: float) -> bool:
    """Whether no `room` variables gain `needed`. By Gershgorin, they gain at most what each does
    alone, over 1 less its correlations with the others.
    """
    n, gram, b, gains = levels.undecided[at], levels.gram[at], levels.correlation[at], search.gains
    for j in range(n):
        if not (gram[j, j] > 0.0 and b[j] * b[j] < needed * gram[j, j]):
            return False
        gains[j] = b[j] * b[j] / gram[j, j]
    if not _sum_of_largest(gains, n, room, search.spare) < needed:
        return False
    _coherences(gram, n, search.spare, gains)
    search.tally.effort += n * n
    for j in range(n):
        share = 1.0 - (room - 1) * gains[j]
        if not share > 0.01:
            return False
        gains[j] = b[j] * b[j] / (gram[j, j] * share)
    return _sum_of_largest(gains, n, room, search.spare) < needed
