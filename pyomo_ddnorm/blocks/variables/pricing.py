"""The Lagrangian: with a price on each tie, every variable chooses for itself."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.variables.intervals import Segments, atom_value, fill_column
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel


class Box(NamedTuple):
    """What is left at a node: a part of each of some segments, in order."""

    segment: Ints
    left: Floats
    right: Floats


class Choices(NamedTuple):
    ends: Floats  # the column at both ends of each part
    curved: Bools  # at some prices, the part may have a minimum inside
    part: Ints  # each variable's choice
    t: Floats
    value: Floats  # of the Lagrangian
    columns: Floats


class Priced(NamedTuple):
    """One segment's Lagrangian in s = |t|: its cost about `at`, and its terms about 0."""

    at: float
    slope: float
    curve: float
    constant: float
    linear: float
    square: float
    weight: float
    atom: float


@lean_kernel
def prepare(segments: Segments, box: Box, choices: Choices) -> None:
    """What `choose` needs of a box at any prices."""
    for i in range(len(box.segment)):
        k = box.segment[i]
        fill_column(segments, k, box.left[i], choices.ends[i, 0])
        fill_column(segments, k, box.right[i], choices.ends[i, 1])
        curved = segments.cost[segments.variable[k], 3] > 0.0 or segments.atom[k] > 1.0
        for row in range(segments.terms.shape[1]):
            curved |= segments.terms[k, row, 2] > 0.0
        choices.curved[i] = curved and box.left[i] < box.right[i]


@lean_kernel
def least_of(
    segments: Segments, box: Box, choices: Choices, ties: Floats, prices: Floats, out: Floats
) -> tuple[float, float, float]:
    """The cost of the best choices, their priced value, and the size of its parts.

    The rows of `ties` are their signs, offsets and sizes that a sum does not show. Those of `out`
    become 1 and the signed prices, and the cost and the uses.
    """
    signed, total = out[0], out[1]
    signed[0] = 1.0
    for i in range(len(prices)):
        signed[i + 1] = ties[0, i] * prices[i]
    choose(segments, box, choices, signed, total)
    value, size = total[0], abs(total[0])
    for i in range(len(prices)):
        size += abs(prices[i]) * (abs(total[i + 1]) + ties[2, i])
        total[i + 1] = ties[0, i] * (total[i + 1] + ties[1, i])
        value += prices[i] * total[i + 1]
    return total[0], value, size


@inner
def choose(segments: Segments, box: Box, choices: Choices, prices: Floats, total: Floats) -> None:
    """prices[0] is 1. `total` becomes the cost of all choices, and their use of each tie."""
    ends = choices.ends
    last = -1
    for i in range(len(box.segment)):
        k = box.segment[i]
        j = segments.variable[k]
        at_left = 0.0
        at_right = 0.0
        for row in range(len(prices)):
            at_left += prices[row] * ends[i, 0, row]
            at_right += prices[row] * ends[i, 1, row]
        if j != last:
            choices.value[j] = np.inf
            last = j
        side = 1 if at_right < at_left else 0
        if min(at_left, at_right) < choices.value[j]:
            choices.value[j] = min(at_left, at_right)
            choices.part[j] = i
            choices.t[j] = box.right[i] if side else box.left[i]
            for row in range(len(prices)):
                choices.columns[j, row] = ends[i, side, row]
        if choices.curved[i]:
            sign, near, far = sizes(box, i)
            h = priced(segments, k, sign, prices)
            s = inner_minimum(h, near, far)
            if near < s < far and value_at(h, s) < choices.value[j]:
                choices.value[j] = value_at(h, s)
                choices.part[j] = i
                choices.t[j] = sign * s
                fill_column(segments, k, sign * s, choices.columns[j])
    for row in range(len(prices)):
        amount = 0.0
        for j in range(len(choices.t)):
            amount += choices.columns[j, row]
        total[row] = amount


@inner
def sizes(box: Box, i: int) -> tuple[float, float, float]:
    """A part's sign, and its least and its largest size."""
    if box.left[i] < 0.0:
        return -1.0, abs(box.right[i]), -box.left[i]
    return 1.0, box.left[i], box.right[i]


@inner
def priced(segments: Segments, k: int, sign: float, prices: Floats) -> Priced:
    cost = segments.cost[segments.variable[k]]
    terms = segments.terms
    constant = cost[1]
    linear = 0.0
    square = 0.0
    weight = 0.0
    for row in range(len(prices)):
        constant += prices[row] * terms[k, row, 0]
        linear += prices[row] * terms[k, row, 1]
        square += prices[row] * terms[k, row, 2]
        weight += prices[row] * terms[k, row, 3]
    atom = segments.atom[k] if weight > 0.0 else 0.0
    return Priced(sign * cost[0], sign * cost[2], cost[3], constant, linear, square, weight, atom)


@inner
def value_at(h: Priced, s: float) -> float:
    terms = h.constant + s * (h.linear + s * h.square) + h.weight * atom_value(h.atom, s)
    return terms + (s - h.at) * (h.slope + (s - h.at) * h.curve)


@inner
def _derivatives(h: Priced, s: float) -> tuple[float, float]:
    slope = h.slope + 2.0 * h.curve * (s - h.at) + h.linear + 2.0 * h.square * s
    bend = 2.0 * (h.curve + h.square)
    if h.atom < 0.0:
        return slope + h.weight / (s - h.atom), bend - h.weight / (s - h.atom) ** 2
    s = max(s, 1e-150)
    rise = h.weight * h.atom * atom_value(h.atom, s) / s
    return slope + rise, bend + rise * (h.atom - 1.0) / s


@inner
def inner_minimum(h: Priced, near: float, far: float) -> float:
    """The one local minimum inside an interval, or an end. The curvature changes sign only once."""
    square = h.curve + h.square
    a = h.atom
    if a == 0.0:
        if square <= 0.0:
            return near
        return min(max((h.curve * h.at - 0.5 * (h.slope + h.linear)) / square, near), far)
    low, high = near, far
    if a < 1.0 and square <= 0.0:
        return near
    if a < 0.0:
        low = max(low, math.sqrt(0.5 * h.weight / square) + a)
    elif a < 1.0 or square < 0.0:
        turn = (-2.0 * square / (h.weight * a * (a - 1.0))) ** (1.0 / (a - 2.0))
        low, high = (low, min(high, turn)) if 1.0 < a < 2.0 else (max(low, turn), high)
    if not (low < high and _derivatives(h, low)[0] < 0.0 < _derivatives(h, high)[0]):
        return near
    s = 0.5 * (low + high)
    for _ in range(200):
        slope, bend = _derivatives(h, s)
        low, high = (s, high) if slope < 0.0 else (low, s)
        step = s - slope / bend if bend > 0.0 else np.inf
        if abs(step - s) <= 1e-14 * s:
            break
        s = step if low < step < high else 0.5 * (low + high)
    return s
