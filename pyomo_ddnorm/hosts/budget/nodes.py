"""One node: its bound, a point near its mixture, a smaller box, and where to split that."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.budget.dual import Master, maximise
from pyomo_ddnorm.hosts.budget.pricing import (
    Box,
    Choices,
    Priced,
    choose,
    inner_minimum,
    prepare,
    priced,
    sizes,
    value_at,
)
from pyomo_ddnorm.hosts.budget.segments import Segments, fill_column, segment_at
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

_LEAST_STEP = 1e-3  # a split within one part takes at least this share off the mixture's span
_SPARE = 2e-14  # the share of a budget by which a sum of weights may pass it, by rounding


class Mixture(NamedTuple):
    """For each variable: the master's mean column, the extreme choices in it, and a point."""

    mean: Floats
    span: Floats
    parts: Ints
    target: Floats  # the cheapest choice
    point: Floats
    scratch: Floats


class Aims(NamedTuple):
    """As `maximise` takes them."""

    radius: float
    cutoff: float
    accuracy: float
    share: float


class Solved(NamedTuple):
    bound: float
    trials: int
    cost: float  # of the mixture's point
    parts: int  # how many are left of the box
    variable: int  # to split, or -1
    at: float
    leftward: bool  # a lone point at the split goes to the left


@lean_kernel
def solve_box(
    segments: Segments,
    box: Box,
    choices: Choices,
    master: Master,
    mixture: Mixture,
    prices: Floats,
    aims: Aims,
) -> Solved:
    """The prices improve and the box shrinks, both in place."""
    radius, cutoff, accuracy, share = aims
    prepare(segments, box, choices)
    bound, trials = maximise(
        segments, box, choices, master, prices, radius, cutoff, accuracy, share
    )
    if bound >= cutoff:
        return Solved(bound, trials, np.inf, 0, -1, 0.0, False)
    _mix(segments, box, choices, master, mixture)
    j = _round(segments, choices, mixture, prices)
    low, high = mixture.span[j, 0], mixture.span[j, 1]
    t = mixture.point[j]
    if mixture.parts[j, 0] == mixture.parts[j, 1]:
        t = min(max(t, low + _LEAST_STEP * (high - low)), high - _LEAST_STEP * (high - low))
        j = j if low < t < high else -1
    elif t == mixture.target[j]:
        j = -1
    else:
        t = min(max(t, box.right[mixture.parts[j, 0]]), box.left[mixture.parts[j, 1]])
    _pool_ties(segments, choices, mixture)
    cost = _fill_up(segments, box, choices, mixture)
    choose(segments, box, choices, prices, mixture.scratch[0])
    count = _tighten(segments, box, choices, prices, cutoff - bound)
    return Solved(bound, trials, cost, count, j, t, t < high)


@inner
def _mix(segments: Segments, box: Box, choices: Choices, master: Master, mixture: Mixture) -> None:
    rows = len(master.basis)
    span = mixture.span
    cheapest = mixture.point
    for j in range(len(span)):
        span[j, 0], span[j, 1], cheapest[j] = np.inf, -np.inf, np.inf
        for row in range(rows):
            mixture.mean[j, row] = 0.0
    for i in range(rows):
        c = master.basis[i]
        weight = master.inverse[i, 0]
        if c < 2 * (rows - 1) or weight <= 0.0:
            continue
        choose(segments, box, choices, master.prices[c], mixture.scratch[0])
        for j in range(len(span)):
            t = choices.t[j]
            if t < span[j, 0]:
                span[j, 0] = t
                mixture.parts[j, 0] = choices.part[j]
            if t > span[j, 1]:
                span[j, 1] = t
                mixture.parts[j, 1] = choices.part[j]
            if choices.columns[j, 0] < cheapest[j]:
                cheapest[j] = choices.columns[j, 0]
                mixture.target[j] = t
            for row in range(rows):
                mixture.mean[j, row] += weight * choices.columns[j, row]


@inner
def _round(segments: Segments, choices: Choices, mixture: Mixture, prices: Floats) -> int:
    """Move each variable to where it uses no more than its mean, of each budget that has a price.

    Returns the variable that lost most by that.
    """
    worst, most = 0, -np.inf
    for j in range(len(mixture.point)):
        low, high = mixture.span[j, 0], mixture.span[j, 1]
        mixture.point[j] = low
        if low < high:
            base = min(max(0.0, low), high)
            column = choices.columns[j]
            for row in range(1, len(prices)):
                if prices[row] == 0.0:
                    mixture.mean[j, row] = np.inf
            mixture.point[j] = _reach(segments, j, base, mixture.target[j], mixture.mean[j], column)
            if column[0] - mixture.mean[j, 0] > most:
                worst, most = j, column[0] - mixture.mean[j, 0]
    return worst


@inner
def _pool_ties(segments: Segments, choices: Choices, mixture: Mixture) -> None:
    """Tied variables all get the same mixture, and each loses by being rounded on its own.

    Where they outnumber the budgets, each takes a whole choice or passes its share to the next.
    """
    columns, mean = choices.columns, mixture.mean
    size, rows = columns.shape
    most, tied = 0.0, 0
    for j in range(size):
        most = max(most, columns[j, 0] - mean[j, 0])
    for j in range(size):
        tied += columns[j, 0] - mean[j, 0] > 0.5 * most
    if tied < rows:
        return
    share = mixture.scratch[1]
    for row in range(rows):
        share[row] = 0.0
    for j in range(size):
        if columns[j, 0] - mean[j, 0] <= 0.5 * most:
            continue
        t = mixture.target[j]
        fill_column(segments, segment_at(segments, j, t), t, columns[j])
        fits = True
        for row in range(1, rows):
            share[row] += mean[j, row]
            fits &= columns[j, row] <= share[row]
        if not fits:
            t = min(max(0.0, mixture.span[j, 0]), mixture.span[j, 1])
            fill_column(segments, segment_at(segments, j, t), t, columns[j])
        mixture.point[j] = t
        for row in range(1, rows):
            share[row] -= columns[j, row]


@inner
def _reach(
    segments: Segments, j: int, base: float, target: float, allowed: Floats, column: Floats
) -> float:
    """The point nearest to `target` that uses no more than is allowed, and its column."""
    t = target
    for _ in range(44):
        fill_column(segments, segment_at(segments, j, t), t, column)
        fits = True
        for row in range(1, len(column)):
            fits &= column[row] <= allowed[row]
        if fits and t == target:
            return t
        base, target = (t, target) if fits else (base, t)
        t = 0.5 * (base + target)
    fill_column(segments, segment_at(segments, j, base), base, column)
    return base


@inner
def _fill_up(segments: Segments, box: Box, choices: Choices, mixture: Mixture) -> float:
    """Spend what is left of the budgets. Returns the point's cost, or infinity if it overspends."""
    left = mixture.scratch[0]
    allowed = mixture.scratch[1]
    column = mixture.scratch[2]
    columns = choices.columns
    rows = len(left)
    left[0] = 0.0
    for row in range(1, rows):
        left[row] = segments.limit[row - 1] * (1.0 + _SPARE)
    for j in range(len(columns)):
        for row in range(rows):
            left[row] -= columns[j, row]
    for j in range(len(columns)):
        low, high = mixture.span[j, 0], mixture.span[j, 1]
        if low < high:
            short = False
            for row in range(rows):
                allowed[row] = columns[j, row] + left[row]
                short |= row > 0 and left[row] < 0.0
            t = _reach(segments, j, min(max(0.0, low), high), mixture.target[j], allowed, column)
            if short or column[0] < columns[j, 0]:
                _move(j, t, column, columns, left, mixture.point)
    for i in range(len(box.segment)):
        j = segments.variable[box.segment[i]]
        for side in range(2):
            end = choices.ends[i, side]
            fits = end[0] < columns[j, 0]
            for row in range(1, rows):
                fits &= end[row] - columns[j, row] <= left[row]
            if fits:
                _move(j, box.right[i] if side else box.left[i], end, columns, left, mixture.point)
    for row in range(1, rows):
        if left[row] < -_SPARE * segments.limit[row - 1]:
            return np.inf
    return -left[0]


@inner
def _move(j: int, t: float, column: Floats, columns: Floats, left: Floats, point: Floats) -> None:
    point[j] = t
    for row in range(len(column)):
        left[row] += columns[j, row] - column[row]
        columns[j, row] = column[row]


@inner
def _tighten(segments: Segments, box: Box, choices: Choices, prices: Floats, gap: float) -> int:
    """Drop whatever costs a variable over `gap` more than its choice: reduced-cost fixing."""
    count = 0
    for i in range(len(box.segment)):
        k = box.segment[i]
        j = segments.variable[k]
        sign, near, far = sizes(box, i)
        h = priced(segments, k, sign, prices)
        most = choices.value[j] * (1.0 + 1e-13) + gap
        dip = inner_minimum(h, near, far) if choices.curved[i] else near
        first, last = np.inf, -np.inf
        for s in (near, dip, far):
            if value_at(h, s) <= most or (choices.part[j] == i and abs(choices.t[j]) == s):
                first, last = min(first, s), max(last, s)
        if first <= last:
            a, b = sign * _edge(h, first, near, most), sign * _edge(h, last, far, most)
            box.segment[count] = k
            box.left[count] = min(a, b)
            box.right[count] = max(a, b)
            count += 1
    return count


@inner
def _edge(h: Priced, good: float, bad: float, most: float) -> float:
    """A point past which h stays above `most` all the way to `bad`."""
    if good == bad:
        return bad
    for _ in range(5):
        s = 0.5 * (good + bad)
        good, bad = (s, bad) if value_at(h, s) <= most else (good, s)
    return bad
