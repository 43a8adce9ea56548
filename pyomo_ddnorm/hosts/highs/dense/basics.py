"""Shrink the domains of basic variables, which reduced costs alone say nothing about.

The basis writes each basic variable as a sum of alpha_k v_k over nonbasic columns and rows. Moving
v_k off its bound costs its reduced cost, and all moves together may cost only the gap. So the
farthest that a basic variable can go is a continuous knapsack problem.

The tableau only proposes. Its row is added up again from the LP's own rows, and each cell's error
is paid for over the whole reach of its variable.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE, Tableau
from pyomo_ddnorm.hosts.highs.lp.columns import NONE, Columns, Numbers
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel, vectorised
from pyomo_ddnorm.numerics.rounding import sum_error
from pyomo_ddnorm.problem.domain import Domain

_MARGIN = 1e-8  # for the rounding of the chords, and of the knapsack's own sums
_FARTHEST = 1e9


class _Moves(NamedTuple):
    """For each variable. `rate` and `room` have the sign of the way that it can move."""

    start: Floats
    rate: Floats
    room: Floats


@inner
def _describe(moves: _Moves, v: int, cost: float, lower: float, upper: float) -> float:
    """Put a variable at its cheaper bound, and return the cost there. A free one has NaN room."""
    rises = (cost >= 0.0 and lower > -np.inf) or upper == np.inf
    if lower == -np.inf and upper == np.inf:
        moves.start[v], moves.rate[v], moves.room[v] = 0.0, 0.0, np.nan
        return 0.0
    moves.start[v] = lower if rises else upper
    moves.rate[v] = max(cost, 0.0) if rises else min(cost, 0.0)
    moves.room[v] = upper - lower if rises else lower - upper
    return moves.rate[v] * moves.start[v]


@vectorised
def _subtract(factor: float, row: Floats, target: Floats, sizes: Floats) -> None:
    for k in range(len(row)):
        target[k] -= factor * row[k]
        sizes[k] += abs(factor * row[k])


@inner
def _charge(misses: Floats, sizes: Floats, count: int, reach: Floats) -> float:
    """The most that a sum over the columns can be, if its cells are computed as `misses`."""
    total = 0.0
    for k in range(len(misses)):
        error = abs(misses[k]) + sum_error(count, sizes[k])
        total += error * reach[k] if error != 0.0 else 0.0
    return 1.01 * total


@inner
def _farthest(
    alpha: Floats,
    sign: float,
    tableau: Tableau,
    moves: _Moves,
    gap: float,
    known: float,
    items: Floats,
) -> float:
    """The most that sign * alpha @ v can be, or inf once it is clear that this is above `known`."""
    prices, gains, total, size, count = items[0], items[1], 0.0, 0.0, 0
    for k, v in enumerate(tableau.nonbasic):
        total += sign * alpha[k] * moves.start[v]
        size += abs(alpha[k] * moves.start[v])
    for k, v in enumerate(tableau.nonbasic):
        a, room = sign * alpha[k], moves.room[v]
        if a != 0.0 and not a * room <= 0.0:
            price, gain = moves.rate[v] / a, a * room
            if room != room or not (total + gain < known or price * (known - total) > gap):
                return np.inf
            prices[count], gains[count] = price, gain
            count += 1
    while count and total < known:  # take the moves with the least cost for each unit of progress
        best = 0
        for k in range(1, count):
            best = k if prices[k] < prices[best] else best
        price, gain = prices[best], gains[best]
        if price > 0.0 and price * gain >= gap:
            total += gap / price
            break
        total, gap = total + gain, gap - (price * gain if price > 0.0 else 0.0)
        count -= 1
        prices[best], gains[best] = prices[count], gains[count]
    return total + _MARGIN * (1.0 + size + abs(total)) if total < known else np.inf


@inner
def _row_error(
    tableau: Tableau, alpha: Floats, own: int, twin: int, reach: Floats, work: Floats
) -> float:
    """How far v[own] - v[twin] can be from alpha @ nonbasic variables."""
    width, count, misses, sizes = len(alpha), 2, work[0], work[1]
    for k in range(width):
        misses[k] = 1.0 * (k == own) - 1.0 * (k == twin)
        sizes[k] = abs(misses[k])
    for k, v in enumerate(tableau.nonbasic):
        if v < width:
            misses[v], sizes[v] = misses[v] - alpha[k], sizes[v] + abs(alpha[k])
        elif alpha[k] != 0.0:
            _subtract(alpha[k], tableau.matrix[v - width], misses, sizes)
            count += 1
    return _charge(misses, sizes, count, reach)


@kernel
def shrink_basics(
    columns: Columns,
    tableau: Tableau,
    numbers: Numbers,
    duals: Floats,
    level: float,
    domain: Domain,
) -> None:
    """Keep the points that cost at most `level`, with the bounds and costs of `numbers`."""
    (height, width), variables = tableau.matrix.shape, tableau.variables
    costs, sizes, reach, alpha = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    moves = _Moves(np.empty(width + height), np.empty(width + height), np.empty(width + height))
    place, work, least, size = np.full(width + height, NONE), np.empty((2, width)), 0.0, 0.0
    for k in range(width):
        costs[k], sizes[k] = numbers.cost[k], abs(numbers.cost[k])
        reach[k] = max(-numbers.lower[k], numbers.upper[k])
    for v in range(width, width + height):
        part = _describe(moves, v, duals[v - width], variables.lower[v], variables.upper[v])
        least, size = least + part, size + abs(part)
        if moves.rate[v] != 0.0:
            _subtract(moves.rate[v], tableau.matrix[v - width], costs, sizes)
        place[tableau.basic[v - width]] = v - width
    for k in range(width):
        part = _describe(moves, k, costs[k], numbers.lower[k], numbers.upper[k])
        least, size, costs[k] = least + part, size + abs(part), costs[k] - moves.rate[k]
        error = sum_error(height, sizes[k])
        if reach[k] == np.inf and abs(moves.rate[k]) > error:  # it pays from its own rate
            moves.rate[k] -= np.sign(moves.rate[k]) * error
            least, sizes[k] = least - error * abs(moves.start[k]), 0.0
    least -= _charge(costs, sizes, height, reach) + sum_error(width + height, size)
    gap = max(level - least, 0.0) + _MARGIN * (1.0 + abs(level))
    for k in range(width):
        if moves.rate[k] != 0.0:
            reach[k] = min(reach[k], abs(moves.start[k]) + gap / abs(moves.rate[k]))
    for j in range(len(domain.lower) if least > -np.inf else 0):
        own, twin, sign = j, columns.mirror[j], 1.0
        if twin != NONE and place[own] == NONE:
            own, twin, sign = twin, own, -1.0
        row, unit = place[own], columns.unit[j]
        lower, upper = domain.lower[j], domain.upper[j]
        if row == NONE or (twin != NONE and place[twin] != NONE) or lower == upper:
            continue
        for k, v in enumerate(tableau.nonbasic):
            cell = tableau.cells[row, k] - (v == twin)
            alpha[k] = cell if abs(cell) > NOISE else 0.0
        high = _farthest(alpha, sign, tableau, moves, gap, min(upper / unit, _FARTHEST), work)
        low = _farthest(alpha, -sign, tableau, moves, gap, min(-lower / unit, _FARTHEST), work)
        if high * unit < upper or -low * unit > lower:
            error = _row_error(tableau, alpha, own, twin, reach, work)
            if error < _FARTHEST:
                domain.upper[j] = min(upper, unit * (high + error))
                domain.lower[j] = max(lower, -unit * (low + error))
