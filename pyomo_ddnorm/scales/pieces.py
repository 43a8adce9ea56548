"""The one form in which kernels see every scale function.

Each side of a function is a list of pieces in t = |x|. A piece covers (START, END] and is worth

    C0 + C1 t + C2 t^2 + COEF atom(t),    atom(t) = t^PARAM or log(1 + t / PARAM).

Closing pieces on the right makes a rising function lower semicontinuous.

A domain is an interval [lower, upper] with a hole: |x| >= hole, where a point on the hole's rim
pays the limit from outside. So hole = 0 means "pays as if nonzero". NO_HOLE is no hole.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

START, END, C0, C1, C2, FORM, COEF, PARAM = range(8)
POLYNOMIAL, POWER, LOGARITHM = 0.0, 1.0, 2.0
NO_HOLE = -1.0


class ScaleTable(NamedTuple):
    """Scale s owns rows first[2s]:first[2s+1] for x > 0, and first[2s+1]:first[2s+2] for x < 0."""

    pieces: Floats
    first: Ints


def piece(
    start: float,
    end: float,
    constant: float = 0.0,
    linear: float = 0.0,
    square: float = 0.0,
    atom: tuple[float, float] = (POLYNOMIAL, 0.0),
) -> list[float]:
    """One row of a table. `atom` is (POWER, p) or (LOGARITHM, eps)."""
    form, parameter = atom
    return [start, end, constant, linear, square, form, float(form != POLYNOMIAL), parameter]


@inner
def piece_value(rows: Floats, k: int, t: float) -> float:
    value = rows[k, C0]
    if rows[k, C1] != 0.0 or rows[k, C2] != 0.0:
        value += t * (rows[k, C1] + t * rows[k, C2]) if t < np.inf else np.inf
    if rows[k, FORM] == POWER:
        p = rows[k, PARAM]
        value += rows[k, COEF] * (math.sqrt(t) if p == 0.5 else t**p)
    elif rows[k, FORM] == LOGARITHM:
        value += rows[k, COEF] * math.log1p(t / rows[k, PARAM])
    return value


@inner
def piece_derivatives(rows: Floats, k: int, t: float) -> tuple[float, float]:
    """The first and second derivative in t."""
    slope, bend = rows[k, C1] + 2.0 * rows[k, C2] * t, 2.0 * rows[k, C2]
    if rows[k, FORM] == POWER:
        p, t = rows[k, PARAM], max(t, 1e-150)
        rise = rows[k, COEF] * p * (1.0 / math.sqrt(t) if p == 0.5 else t ** (p - 1.0))
        return slope + rise, bend + rise * (p - 1.0) / t
    if rows[k, FORM] == LOGARITHM:
        rise = rows[k, COEF] / (t + rows[k, PARAM])
        return slope + rise, bend - rise / (t + rows[k, PARAM])
    return slope, bend


@inner
def piece_beyond(table: ScaleTable, side: int, t: float) -> int:
    """The piece that holds the sizes just above t. `side` is 2s for x > 0 and 2s + 1 for x < 0."""
    k, last = table.first[side], table.first[side + 1] - 1
    while k < last:
        middle = (k + last) // 2
        k, last = (middle + 1, last) if table.pieces[middle, END] <= t else (k, middle)
    return k


@inner
def side_value(table: ScaleTable, side: int, t: float) -> float:
    if t <= 0.0:
        return 0.0
    k = piece_beyond(table, side, t)
    return piece_value(table.pieces, k - (table.pieces[k, START] == t), t)


@inner
def scale_value(table: ScaleTable, scale: int, x: float) -> float:
    return side_value(table, 2 * scale + (x < 0.0), abs(x))


@inner
def side_range(lower: float, upper: float, hole: float, negative: bool) -> tuple[float, float]:
    """The sizes that a domain allows on one side. There are none if the first is the larger."""
    near, far = (-upper, -lower) if negative else (lower, upper)
    if far <= hole or far <= 0.0:  # the rim alone belongs to the sibling that has no hole
        return 1.0, 0.0
    return max(near, hole, 0.0), far


@inner
def holds_zero(lower: float, upper: float, hole: float) -> bool:
    return hole < 0.0 and lower <= 0.0 <= upper


@inner
def side_floor(table: ScaleTable, side: int, near: float, hole: float) -> float:
    """The least that a nonzero point of size `near` or more pays."""
    if near > hole and near > 0.0:
        return side_value(table, side, near)
    return piece_value(table.pieces, piece_beyond(table, side, near), near)


@inner
def least_value(table: ScaleTable, scale: int, lower: float, upper: float, hole: float) -> float:
    """The least that a domain pays: infinite if it is empty."""
    if holds_zero(lower, upper, hole):
        return 0.0
    least = np.inf
    for negative in range(2):
        near, far = side_range(lower, upper, hole, negative == 1)
        if near <= far:
            least = min(least, side_floor(table, 2 * scale + negative, near, hole))
    return least


@inner
def side_reach(table: ScaleTable, side: int, budget: float) -> float:
    """The largest size that costs at most `budget`, rounded up: a level set's edge."""
    rows = table.pieces
    for k in range(table.first[side], table.first[side + 1]):
        if piece_value(rows, k, rows[k, END]) <= budget:
            continue
        spare = budget - piece_value(rows, k, rows[k, START])
        if spare < 0.0:
            return rows[k, START]
        if rows[k, FORM] == POWER:  # an atom stands alone in its piece
            t = (budget / rows[k, COEF]) ** (1.0 / rows[k, PARAM])
            t = max(t, 1e-300) if budget > 0.0 else t  # underflow must not fix a variable at 0
        elif rows[k, FORM] == LOGARITHM:
            t = rows[k, PARAM] * math.expm1(budget / rows[k, COEF])
        else:
            slope = rows[k, C1] + 2.0 * rows[k, C2] * rows[k, START]
            root = math.sqrt(max(slope * slope + 4.0 * rows[k, C2] * spare, 0.0))
            t = rows[k, START] + (2.0 * spare / (slope + root) if spare > 0.0 else 0.0)
        return min(t * (1.0 + 1e-12), rows[k, END])
    return np.inf


@lean_kernel
def fill_values(table: ScaleTable, scales: Ints, x: Floats, out: Floats) -> None:
    """out[i] = scale number scales[i], at x[i]."""
    for i in range(len(x)):
        out[i] = scale_value(table, scales[i], x[i])


@lean_kernel
def reach(table: ScaleTable, scale: int, budget: float) -> tuple[float, float]:
    """An interval that holds every x that costs at most `budget`."""
    return -side_reach(table, 2 * scale + 1, budget), side_reach(table, 2 * scale, budget)
