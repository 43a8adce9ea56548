"""Compiled moves on a quadratic model of some switches: add one, drop one, or swap two.

The Hessian S is kept *swept* on the variables F that are in use. It then holds -inv(S_FF), the
regressions W of the others on F, and their Schur complement. From these follows what any move
gains once F has adjusted to it, and a move updates them in one pass.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, copy
from pyomo_ddnorm.scales.pieces import ScaleTable, piece_beyond, piece_derivatives, scale_value

_DEPENDENT = 1e-13  # of a variable's own curvature
_SETTLING_STEPS, _MOST_FAILURES = 60, 4
NONE = -1


class Charges(NamedTuple):
    """Variable j has the entries first[j]:first[j + 1]. Each costs its `price` times its scale.

    Unless its `budget` is NONE, it also takes `weight` times its scale from that one's room.
    """

    table: ScaleTable
    first: Ints
    scale: Ints
    price: Floats
    budget: Ints
    weight: Floats


class Model(NamedTuple):
    """`gradient` is that of the smooth part at x. Kernels move x, `gradient` and `room`."""

    hessian: Floats
    gradient: Floats
    x: Floats
    lower: Floats
    upper: Floats
    least: Floats  # the smallest size that is not 0
    room: Floats


class Ranking(NamedTuple):
    """Variable j's best move takes it to `target`, and its `partner`, unless NONE, to 0."""

    gain: Floats
    target: Floats
    partner: Ints


class _Tableau(NamedTuple):
    cells: Floats
    is_swept: Bools
    scratch: Floats  # two rows
    products: Floats  # one number: the work so far


@inner
def _charge(charges: Charges, j: int, x: float) -> float:
    total = 0.0
    for e in range(charges.first[j], charges.first[j + 1]):
        total += charges.price[e] * scale_value(charges.table, charges.scale[e], x)
    return total


@inner
def _charge_derivatives(charges: Charges, j: int, x: float) -> tuple[float, float]:
    """The slope, and the second derivative if that is positive."""
    slope = bend = 0.0
    for e in range(charges.first[j], charges.first[j + 1]):
        k = piece_beyond(charges.table, 2 * charges.scale[e] + (x < 0.0), abs(x))
        first, second = piece_derivatives(charges.table.pieces, k, abs(x))
        slope += charges.price[e] * first
        bend += charges.price[e] * second
    return slope if x >= 0.0 else -slope, max(bend, 0.0)


@inner
def _spend(charges: Charges, room: Floats, j: int, old: float, new: float) -> float:
    """Move a variable in the budgets. Returns by how much more they are then broken."""
    worse = 0.0
    for e in range(charges.first[j], charges.first[j + 1]):
        b = charges.budget[e]
        if b != NONE:
            more = scale_value(charges.table, charges.scale[e], new)
            more -= scale_value(charges.table, charges.scale[e], old)
            worse -= max(-room[b], 0.0)
            room[b] -= charges.weight[e] * more
            worse += max(-room[b], 0.0)
    return worse


@inner
def _breaks(charges: Charges, room: Floats, j: int, old: float, new: float) -> float:
    """As `_spend`, but leaves the budgets as they were."""
    worse = _spend(charges, room, j, old, new)
    _spend(charges, room, j, new, old)
    return worse


@inner
def _best_nonzero(charges: Charges, model: Model, j: int, slope: float, bend: float) -> float:
    """The outermost minimum of slope d + bend d^2 / 2 + the charge, for d = x - x[j]."""
    now = model.x[j]
    x = min(max(now - slope / bend, model.lower[j]), model.upper[j])
    for _ in range(8):
        rise, own = _charge_derivatives(charges, j, x)
        if rise == 0.0 or x == 0.0:
            break
        moved = x - (slope + bend * (x - now) + rise) / (bend + own)
        if moved * x <= 0.0 and model.lower[j] <= 0.0 <= model.upper[j]:
            return 0.0
        x = min(max(moved, model.lower[j]), model.upper[j])
    if 0.0 < abs(x) < model.least[j]:
        return model.least[j] if x > 0.0 else -model.least[j]
    return x


@inner
def _gain(charges: Charges, model: Model, j: int, slope: float, bend: float, x: float) -> float:
    step = x - model.x[j]
    saved = _charge(charges, j, model.x[j]) - _charge(charges, j, x)
    return saved - step * (slope + 0.5 * bend * step)


@inner
def _curvature(model: Model, tableau: _Tableau, j: int) -> float:
    """Along a move of j to which the others in use adjust."""
    if tableau.is_swept[j]:
        return -1.0 / tableau.cells[j, j]
    return max(tableau.cells[j, j], _DEPENDENT * abs(model.hessian[j, j]) + 1e-100)


@inner
def _toggle(model: Model, tableau: _Tableau, k: int) -> None:
    """Sweep a variable in, unless it depends on those that are, or sweep it out."""
    cells, row = tableau.cells, tableau.scratch[0]
    pivot = cells[k, k]
    if not tableau.is_swept[k] and not pivot > 10 * _DEPENDENT * abs(model.hessian[k, k]):
        return
    copy(cells[k], row)
    for i in range(len(row)):
        add_multiple(-row[i] / pivot, row, cells[i])
    for i in range(len(row)):
        cells[i, k] = cells[k, i] = row[i] / abs(pivot)
    cells[k, k] = -1.0 / pivot
    tableau.is_swept[k] = not tableau.is_swept[k]
    tableau.products[0] += len(row) ** 2


@inner
def _shift(charges: Charges, model: Model, j: int, x: float) -> float:
    """Move one variable alone. Returns the gain."""
    gain = _gain(charges, model, j, model.gradient[j], model.hessian[j, j], x)
    add_multiple(x - model.x[j], model.hessian[j], model.gradient)
    _spend(charges, model.room, j, model.x[j], x)
    model.x[j] = x
    return gain


@inner
def _place(charges: Charges, model: Model, tableau: _Tableau, j: int, x: float) -> float:
    """As `_shift`, and the variable is swept in if it is then free to move both ways."""
    is_free = abs(x) > model.least[j] and model.lower[j] < x < model.upper[j]
    if is_free != tableau.is_swept[j]:
        _toggle(model, tableau, j)
    return _shift(charges, model, j, x)


@inner
def _settle(charges: Charges, model: Model, tableau: _Tableau, least_gain: float) -> float:
    """Newton's method on the variables in use, each under its tangent. Returns the gain.

    One that reaches a bound, its least size or a kink at 0 stays there.
    """
    step, total = tableau.scratch[1], 0.0
    for _ in range(_SETTLING_STEPS):
        step[:] = 0.0
        for j in range(len(step)):
            if tableau.is_swept[j]:
                force = model.gradient[j] + _charge_derivatives(charges, j, model.x[j])[0]
                add_multiple(force, tableau.cells[j], step)
                tableau.products[0] += 2 * len(step) + 200
        length, blocked, edge, has_slopes = 1.0, NONE, 0.0, False
        for j in range(len(step)):
            if tableau.is_swept[j] and step[j] != 0.0:
                end = model.upper[j] if step[j] > 0.0 else model.lower[j]
                has_kink = _charge_derivatives(charges, j, model.x[j])[0] != 0.0
                has_slopes |= has_kink
                if has_kink and step[j] * model.x[j] < 0.0 and end * model.x[j] < 0.0:
                    end = 0.0
                if model.least[j] > 0.0 and step[j] * model.x[j] < 0.0:
                    nearest = model.least[j] if model.x[j] > 0.0 else -model.least[j]
                    end = max(end, nearest) if model.x[j] > 0.0 else min(end, nearest)
                if (end - model.x[j]) / step[j] < length:
                    length, blocked, edge = (end - model.x[j]) / step[j], j, end
        gain = 0.0
        for j in range(len(step)):
            if tableau.is_swept[j] and j != blocked:
                gain += _shift(charges, model, j, model.x[j] + length * step[j])
        if blocked != NONE:
            gain += _place(charges, model, tableau, blocked, edge)
        total += gain
        if blocked == NONE and not (has_slopes and gain > least_gain):
            break
    return total


@inner
def _rank_alone(charges: Charges, model: Model, tableau: _Tableau, ranking: Ranking) -> None:
    """Each variable's best move by itself that keeps the budgets."""
    for j in range(len(model.x)):
        now, slope, bend = model.x[j], model.gradient[j], _curvature(model, tableau, j)
        ranking.gain[j], ranking.target[j], ranking.partner[j] = -np.inf, now, NONE
        for x in (_best_nonzero(charges, model, j, slope, bend), 0.0):
            is_new = x * now <= 0.0 or not tableau.is_swept[j] or abs(x - now) > 0.1 * abs(now)
            if x != now and is_new and model.lower[j] <= x <= model.upper[j]:
                gain = _gain(charges, model, j, slope, bend, x)
                if gain > ranking.gain[j] and _breaks(charges, model.room, j, now, x) <= 0.0:
                    ranking.gain[j], ranking.target[j] = gain, x
    tableau.products[0] += 400 * len(model.x)


@inner
def _rank_swaps(charges: Charges, model: Model, tableau: _Tableau, ranking: Ranking) -> None:
    """With i held at 0, j's slope is g_j + W_ij x_i / T_ii, and its bend T_jj - W_ij^2 / T_ii."""
    for i in range(len(model.x)):
        if model.x[i] == 0.0 or not model.lower[i] <= 0.0 <= model.upper[i]:
            continue
        own = _curvature(model, tableau, i)
        dropped = _gain(charges, model, i, model.gradient[i], own, 0.0)
        _spend(charges, model.room, i, model.x[i], 0.0)
        for j in range(len(model.x)):
            if model.x[j] != 0.0 or model.lower[j] == model.upper[j]:
                continue
            cross = tableau.cells[i, j]
            slope, bend = model.gradient[j] - cross * model.x[i], _curvature(model, tableau, j)
            if tableau.is_swept[i]:
                slope = model.gradient[j] - cross * own * model.x[i]
                bend += cross * cross * own
            if dropped + 0.5 * slope * slope / bend > ranking.gain[j]:
                x = _best_nonzero(charges, model, j, slope, bend)
                gain = dropped + _gain(charges, model, j, slope, bend, x)
                if x != 0.0 and gain > ranking.gain[j]:
                    if _breaks(charges, model.room, j, 0.0, x) <= 0.0:
                        ranking.gain[j], ranking.target[j], ranking.partner[j] = gain, x, i
        _spend(charges, model.room, i, 0.0, model.x[i])
        tableau.products[0] += 40 * len(model.x)


@inner
def _rank_drops(charges: Charges, model: Model, tableau: _Tableau, ranking: Ranking) -> bool:
    """The gain of each drop for what it frees of the broken budgets. False if none frees any."""
    found = False
    for j in range(len(model.x)):
        now = model.x[j]
        ranking.gain[j], ranking.target[j], ranking.partner[j] = -np.inf, 0.0, NONE
        if now != 0.0 and model.lower[j] <= 0.0 <= model.upper[j]:
            freed = -_breaks(charges, model.room, j, now, 0.0)
            if freed > 0.0:
                bend = _curvature(model, tableau, j)
                ranking.gain[j] = _gain(charges, model, j, model.gradient[j], bend, 0.0) / freed
                found |= ranking.gain[j] > -np.inf  # or it has overflowed, and is never the best
    return found


@inner
def _best(gains: Floats, barred: Bools) -> int:
    best = NONE
    for j in range(len(gains)):
        if not barred[j] and gains[j] > -np.inf and (best == NONE or gains[j] > gains[best]):
            best = j
    return best


@inner
def _next_move(
    charges: Charges, model: Model, tableau: _Tableau, ranking: Ranking, barred: Bools, least: float
) -> int:
    """Swaps take longer to rank, so they wait until no move of one variable gains."""
    _rank_alone(charges, model, tableau, ranking)
    j = _best(ranking.gain, barred)
    if j == NONE or ranking.gain[j] <= least:
        for i in range(len(barred)):
            ranking.gain[i] = max(ranking.gain[i], least)
        _rank_swaps(charges, model, tableau, ranking)
        j = _best(ranking.gain, barred)
    return j if j != NONE and ranking.gain[j] > least else NONE


@kernel
def descend(
    charges: Charges, model: Model, ranking: Ranking, least_gain: float, most_products: float
) -> tuple[float, float]:
    """Meet the budgets, then make the best move until none gains. Returns the gain and the work.

    With no products to spend, it only ranks the first moves.
    """
    size = len(model.x)
    is_swept, barred = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    tableau = _Tableau(model.hessian.copy(), is_swept, np.zeros((2, size)), np.zeros(1))
    for j in range(size):
        _place(charges, model, tableau, j, model.x[j])
    if most_products == 0.0:
        if not _rank_drops(charges, model, tableau, ranking):
            _rank_alone(charges, model, tableau, ranking)
            _rank_swaps(charges, model, tableau, ranking)
        return 0.0, tableau.products[0]
    total = _settle(charges, model, tableau, least_gain)
    while _rank_drops(charges, model, tableau, ranking):
        _place(charges, model, tableau, _best(ranking.gain, barred), 0.0)
        _settle(charges, model, tableau, least_gain)
    before, failures = np.empty(size), 0
    while tableau.products[0] < most_products and failures < _MOST_FAILURES:
        j = _next_move(charges, model, tableau, ranking, barred, least_gain)
        if j == NONE:
            break
        copy(model.x, before)
        gain = 0.0
        if ranking.partner[j] != NONE:
            gain += _place(charges, model, tableau, ranking.partner[j], 0.0)
        gain += _place(charges, model, tableau, j, ranking.target[j])
        gain += _settle(charges, model, tableau, least_gain)
        if not gain > least_gain:  # a bound or a kink was in the way
            barred[j] = True
            failures += 1
            for i in range(size):
                if model.x[i] != before[i]:
                    _place(charges, model, tableau, i, before[i])
        else:
            total += gain
    return total, tableau.products[0]
