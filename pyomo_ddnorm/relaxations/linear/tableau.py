"""Shrink the domains of basic variables, which reduced costs alone say nothing about.

The basis writes each basic variable as a sum of alpha_k v_k over nonbasic columns and rows. Moving
v_k off its bound costs its reduced cost, and all moves together may cost only the gap. So the
farthest that a basic variable can go is a continuous knapsack problem.
"""

import numpy as np

from pyomo_ddnorm.arrays import Floats, Ints
from pyomo_ddnorm.jit import inner, kernel, vectorised
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.relaxations.linear.columns import COST, LOWER, NONE, UPPER, Columns

MOST_CELLS = 60_000  # of an LP whose dense tableau costs less than a solve
_LEAST_PIVOT = 1e-5
_MOST_GROWTH = 1e6
_NOISE = 1e-13
_MARGIN = 1e-8
START, RATE, ROOM = range(3)  # RATE and ROOM have the sign of the way that v_k can move


@vectorised
def _add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]


@inner
def _describe(moves: Floats, k: int, cost: float, lower: float, upper: float) -> float:
    """Put v_k at its cheaper bound, and return what it costs there."""
    rises = (cost >= 0.0 and lower > -np.inf) or upper == np.inf
    moves[START, k] = lower if rises else upper
    moves[RATE, k] = max(cost, 0.0) if rises else min(cost, 0.0)
    moves[ROOM, k] = upper - lower if rises else lower - upper
    if (cost > _MARGIN and lower == -np.inf) or (cost < -_MARGIN and upper == np.inf):
        return -np.inf
    return moves[RATE, k] * moves[START, k] if moves[RATE, k] != 0.0 else 0.0


@inner
def _exchange(tableau: Floats, row: int, column: int) -> None:
    """Solve a row for one of its columns, whose place the row's own variable takes."""
    inverse = 1.0 / tableau[row, column]
    tableau[row, column] = -1.0
    for k in range(tableau.shape[1]):
        tableau[row, k] *= -inverse
    for other in range(len(tableau)):
        factor = tableau[other, column]
        if other != row and factor != 0.0:
            tableau[other, column] = 0.0
            _add_multiple(tableau[other], factor, tableau[row])


@inner
def _farthest(alpha: Floats, sign: float, moves: Floats, gap: float, items: Floats) -> float:
    """The most that sign * alpha @ v can be, or inf if the row is not to be trusted."""
    total, size, count = 0.0, 0.0, 0
    for k in range(len(alpha)):
        a = sign * alpha[k]
        if abs(a) > _NOISE:
            if abs(a) > _MOST_GROWTH or abs(moves[START, k]) == np.inf:
                return np.inf
            total, size = total + a * moves[START, k], size + abs(a * moves[START, k])
            if a * moves[ROOM, k] > 0.0:
                items[0, count], items[1, count] = moves[RATE, k] / a, a * moves[ROOM, k]
                count += 1
    while count:  # take the moves with the least cost for each unit of progress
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
    return total + _MARGIN * (1.0 + size + abs(total))


@kernel
def shrink_basics(
    columns: Columns,
    matrix: Floats,
    limits: Floats,
    numbers: Floats,
    duals: Floats,
    basis: Ints,
    level: float,
    domain: Domain,
) -> None:
    """Keep the points of the LP (matrix, limits, numbers) that cost at most `level`."""
    height, width = matrix.shape
    costs, moves, items = numbers[COST].copy(), np.empty((3, width)), np.empty((2, width))
    row_moves, basic = np.empty((3, height)), np.zeros(width + height, np.bool_)
    for b in basis:
        if b >= -height:
            basic[b if b >= 0 else width - 1 - b] = True
    tableau, source, count = np.empty((height, width)), np.empty(height, np.int64), 0
    least = 0.0
    for i in range(height):
        least += _describe(row_moves, i, duals[i], limits[0, i], limits[1, i])
        _add_multiple(costs, -row_moves[RATE, i], matrix[i])
        if not basic[width + i]:
            for k in range(width):
                tableau[count, k] = matrix[i, k]
            source[count], count = i, count + 1
    for k in range(width):
        least += _describe(moves, k, costs[k], numbers[LOWER, k], numbers[UPPER, k])
    gap = max(level - least, 0.0) + _MARGIN * (1.0 + abs(level))
    solved = np.empty(count, np.int64)
    for row in range(count):
        best, size = NONE, _LEAST_PIVOT
        for k in range(width):
            if basic[k] and abs(tableau[row, k]) > size:
                best, size = k, abs(tableau[row, k])
        solved[row] = best
        if best != NONE:
            _exchange(tableau[:count], row, best)
            basic[best] = False
            for field in range(3):
                moves[field, best] = row_moves[field, source[row]]
    place = np.full(width, NONE)
    for row in range(count):
        if solved[row] != NONE:
            place[solved[row]] = row
    for j in range(len(domain.lower)):
        own, twin, sign = j, columns.mirror[j], 1.0
        if twin != NONE and place[own] == NONE:
            own, twin, sign = twin, own, -1.0
        if place[own] == NONE or (twin != NONE and place[twin] != NONE):
            continue
        alpha = tableau[place[own]]
        if twin != NONE:
            alpha[twin] -= 1.0
        unit = columns.unit[j]
        domain.upper[j] = min(domain.upper[j], unit * _farthest(alpha, sign, moves, gap, items))
        domain.lower[j] = max(domain.lower[j], -unit * _farthest(alpha, -sign, moves, gap, items))
