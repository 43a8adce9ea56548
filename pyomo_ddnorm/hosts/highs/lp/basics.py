"""Shrink the domains of basic variables, which reduced costs alone say nothing about.

The basis writes each basic variable as a sum of alpha_k v_k over nonbasic columns and rows. Moving
v_k off its bound costs its reduced cost, and all moves together may cost only the gap. So the
farthest that a basic variable can go is a continuous knapsack problem.
"""

import numpy as np

from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE, Tableau
from pyomo_ddnorm.hosts.highs.lp.columns import COST, LOWER, NONE, UPPER, Columns
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, dot
from pyomo_ddnorm.problem.domain import Domain

_MOST_GROWTH, _MOST_ERROR = 1e6, 1e-10  # of a row of the tableau that is trusted
_MARGIN = 1e-8
START, RATE, ROOM = range(3)  # RATE and ROOM have the sign of the way that v_k can move


@inner
def _describe(moves: Floats, k: int, cost: float, lower: float, upper: float) -> float:
    """Put v_k at its cheaper bound, and return what it costs there. A free one has NaN room."""
    rises = (cost >= 0.0 and lower > -np.inf) or upper == np.inf
    if lower == -np.inf and upper == np.inf:
        moves[START, k], moves[RATE, k], moves[ROOM, k] = 0.0, 0.0, np.nan
        return -np.inf if abs(cost) > _MARGIN else 0.0
    moves[START, k] = lower if rises else upper
    moves[RATE, k] = max(cost, 0.0) if rises else min(cost, 0.0)
    moves[ROOM, k] = upper - lower if rises else lower - upper
    if (cost > _MARGIN and lower == -np.inf) or (cost < -_MARGIN and upper == np.inf):
        return -np.inf
    return moves[RATE, k] * moves[START, k]


@inner
def _farthest(
    alpha: Floats, sign: float, moves: Floats, gap: float, known: float, items: Floats
) -> float:
    """The most that sign * alpha @ v can be, or inf once it is clear that this is above `known`."""
    total, size, count = sign * dot(alpha, moves[START]), 0.0, 0
    for k in range(len(alpha)):
        a, room = sign * alpha[k], moves[ROOM, k]
        size += abs(a * moves[START, k])
        if abs(a) > NOISE and not a * room <= 0.0:
            price, progress = moves[RATE, k] / a, a * room
            if room != room or not (total + progress < known or price * (known - total) > gap):
                return np.inf
            items[0, count], items[1, count] = price, progress
            count += 1
    while count and total < known:  # take the moves with the least cost for each unit of progress
        best = 0
        for k in range(1, count):
            best = k if items[0, k] < items[0, best] else best
        price, progress = items[0, best], items[1, best]
        if price > 0.0 and price * progress >= gap:
            total += gap / price
            break
        total, gap = total + progress, gap - (price * progress if price > 0.0 else 0.0)
        count -= 1
        items[0, best], items[1, best] = items[0, count], items[1, count]
    return total + _MARGIN * (1.0 + size + abs(total)) if total < known else np.inf


@kernel
def shrink_basics(
    columns: Columns, tableau: Tableau, numbers: Floats, duals: Floats, level: float, domain: Domain
) -> None:
    """Keep the points that cost at most `level`, with the bounds and costs of `numbers`."""
    height, width = tableau.matrix.shape
    costs, alpha, items = numbers[COST].copy(), np.empty(width), np.empty((2, width))
    by_variable, moves = np.empty((3, width + height)), np.empty((3, width))
    place, least = np.full(width + height, NONE), 0.0
    for i in range(height):
        limits = tableau.variables[width + i]
        least += _describe(by_variable, width + i, duals[i], limits[LOWER], limits[UPPER])
        if by_variable[RATE, width + i] != 0.0:
            add_multiple(-by_variable[RATE, width + i], tableau.matrix[i], costs)
        place[tableau.basic[i]] = i
    for k in range(width):
        least += _describe(by_variable, k, costs[k], numbers[LOWER, k], numbers[UPPER, k])
    for k, v in enumerate(tableau.nonbasic):
        for field in range(3):
            moves[field, k] = by_variable[field, v]
    gap = max(level - least, 0.0) + _MARGIN * (1.0 + abs(level))
    for j in range(len(domain.lower)):
        own, twin, sign = j, columns.mirror[j], 1.0
        if twin != NONE and place[own] == NONE:
            own, twin, sign = twin, own, -1.0
        row = place[own]
        if row == NONE or (twin != NONE and place[twin] != NONE):
            continue
        trusted = tableau.errors[row] < _MOST_ERROR and tableau.squares[row] < _MOST_GROWTH**2
        if not trusted or domain.lower[j] == domain.upper[j]:
            continue
        for k, v in enumerate(tableau.nonbasic):
            alpha[k] = tableau.cells[row, k] - (v == twin)
        unit, lower, upper = columns.unit[j], domain.lower[j], domain.upper[j]
        domain.upper[j] = min(upper, unit * _farthest(alpha, sign, moves, gap, upper / unit, items))
        domain.lower[j] = max(
            lower, -unit * _farthest(alpha, -sign, moves, gap, -lower / unit, items)
        )
