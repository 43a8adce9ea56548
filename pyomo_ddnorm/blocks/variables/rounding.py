"""From a mixture of choices to a point near it, and to the variable that loses most by that."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.variables.intervals import Segments, fill_column, segment_at
from pyomo_ddnorm.blocks.variables.pricing import Box, Choices, choose
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

_LEAST_STEP = 1e-3  # a split within one part takes at least this share off the mixture's span
_MARGIN = 0.1  # and any split at a mean takes this share
_SPARE = 2e-14  # the share of a budget by which a sum of weights may pass it, by rounding
_FAINT = 1e-9  # a use counts for this share of a cost, even if it has no price


class Blend(NamedTuple):
    """For each variable: its mean column, the extreme choices in that, and a point."""

    mean: Floats
    span: Floats
    parts: Ints
    target: Floats  # the cheapest choice
    cheapest: Floats  # and its cost
    point: Floats
    scratch: Floats


class Rounded(NamedTuple):
    cost: float  # of the blend's point, or infinite if it overspends
    variable: int  # to split, or -1
    loss: float
    at: float
    leftward: bool  # a lone point at the split goes to the left


@lean_kernel
def round_mixture(
    segments: Segments,
    box: Box,
    choices: Choices,
    blend: Blend,
    weights: Floats,
    prices: Floats,
    limits: Floats,
) -> Rounded:
    """The choices at prices[k] have weights[k], and the last prices are the best.

    If the ties are budgets with `limits`, the point keeps within them. Or else it is the mean.
    """
    _mix(segments, box, choices, blend, weights, prices)
    if len(limits):
        j, loss = _round(segments, choices, blend, prices[-1])
    else:
        j, loss = _at_mean(segments, choices, blend, prices[-1])
    low, high = blend.span[j, 0], blend.span[j, 1]
    t = blend.point[j]
    if not len(limits):  # a mean that lies near one end would peel off sliver after sliver
        t = min(max(t, low + _MARGIN * (high - low)), high - _MARGIN * (high - low))
    if blend.parts[j, 0] == blend.parts[j, 1]:
        t = min(max(t, low + _LEAST_STEP * (high - low)), high - _LEAST_STEP * (high - low))
        j = j if low < t < high else -1
    elif len(limits) and t == blend.target[j]:
        j = -1
    else:
        t = min(max(t, box.right[blend.parts[j, 0]]), box.left[blend.parts[j, 1]])
    cost = -np.inf
    if len(limits):
        _pool_ties(segments, choices, blend)
        cost = _fill_up(segments, box, choices, blend, limits)
    return Rounded(cost, j, loss, t, t < high)


@inner
def _mix(
    segments: Segments, box: Box, choices: Choices, blend: Blend, weights: Floats, prices: Floats
) -> None:
    """The blend's point becomes the mean choice."""
    rows = prices.shape[1]
    span = blend.span
    cheapest = blend.cheapest
    for j in range(len(span)):
        span[j, 0], span[j, 1], cheapest[j] = np.inf, -np.inf, np.inf
        blend.point[j] = 0.0
        for row in range(rows):
            blend.mean[j, row] = 0.0
    for k in range(len(weights)):
        choose(segments, box, choices, prices[k], blend.scratch[0])
        for j in range(len(span)):
            t = choices.t[j]
            blend.point[j] += weights[k] * t
            if t < span[j, 0]:
                span[j, 0] = t
                blend.parts[j, 0] = choices.part[j]
            if t > span[j, 1]:
                span[j, 1] = t
                blend.parts[j, 1] = choices.part[j]
            if choices.columns[j, 0] < cheapest[j]:
                cheapest[j] = choices.columns[j, 0]
                blend.target[j] = t
            for row in range(rows):
                blend.mean[j, row] += weights[k] * choices.columns[j, row]


@inner
def _at_mean(
    segments: Segments, choices: Choices, blend: Blend, prices: Floats
) -> tuple[int, float]:
    """The variable whose mean choice is worth most beyond its mean worth, and that excess."""
    worst, most = 0, -np.inf
    for j in range(len(blend.point)):
        low, high = blend.span[j, 0], blend.span[j, 1]
        t = blend.point[j] = min(max(blend.point[j], low), high)
        if low < high:
            column = choices.columns[j]
            fill_column(segments, segment_at(segments, j, t), t, column)
            loss = 0.0
            for row in range(len(prices)):
                loss += (prices[row] + _FAINT) * (column[row] - blend.mean[j, row])
            if loss > most:
                worst, most = j, loss
    return worst, most


@inner
def _round(segments: Segments, choices: Choices, blend: Blend, prices: Floats) -> tuple[int, float]:
    """Move each variable to where it uses no more than its mean, of each budget that has a price.

    Returns the variable that lost most by that, and its loss.
    """
    worst, most = 0, -np.inf
    for j in range(len(blend.point)):
        low, high = blend.span[j, 0], blend.span[j, 1]
        blend.point[j] = low
        if low < high:
            base = min(max(0.0, low), high)
            column = choices.columns[j]
            for row in range(1, len(prices)):
                if prices[row] == 0.0:
                    blend.mean[j, row] = np.inf
            blend.point[j] = _reach(segments, j, base, blend.target[j], blend.mean[j], column)
            if column[0] - blend.mean[j, 0] > most:
                worst, most = j, column[0] - blend.mean[j, 0]
    return worst, most


@inner
def _pool_ties(segments: Segments, choices: Choices, blend: Blend) -> None:
    """Tied variables all get the same mixture, and each loses by being rounded on its own.

    Where they outnumber the budgets, each takes a whole choice or passes its share to the next.
    """
    columns, mean = choices.columns, blend.mean
    size, rows = columns.shape
    most, tied = 0.0, 0
    for j in range(size):
        most = max(most, columns[j, 0] - mean[j, 0])
    for j in range(size):
        tied += columns[j, 0] - mean[j, 0] > 0.5 * most
    if tied < rows:
        return
    share = blend.scratch[1]
    for row in range(rows):
        share[row] = 0.0
    for j in range(size):
        if columns[j, 0] - mean[j, 0] <= 0.5 * most:
            continue
        t = blend.target[j]
        fill_column(segments, segment_at(segments, j, t), t, columns[j])
        fits = True
        for row in range(1, rows):
            share[row] += mean[j, row]
            fits &= columns[j, row] <= share[row]
        if not fits:
            t = min(max(0.0, blend.span[j, 0]), blend.span[j, 1])
            fill_column(segments, segment_at(segments, j, t), t, columns[j])
        blend.point[j] = t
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
def _fill_up(segments: Segments, box: Box, choices: Choices, blend: Blend, limits: Floats) -> float:
    """Spend what is left of the budgets. Returns the point's cost, or infinity if it overspends."""
    left = blend.scratch[0]
    allowed = blend.scratch[1]
    column = blend.scratch[2]
    columns = choices.columns
    rows = len(left)
    left[0] = 0.0
    for row in range(1, rows):
        left[row] = limits[row - 1] * (1.0 + _SPARE)
    for j in range(len(columns)):
        for row in range(rows):
            left[row] -= columns[j, row]
    for j in range(len(columns)):
        low, high = blend.span[j, 0], blend.span[j, 1]
        if low < high:
            short = False
            for row in range(rows):
                allowed[row] = columns[j, row] + left[row]
                short |= row > 0 and left[row] < 0.0
            t = _reach(segments, j, min(max(0.0, low), high), blend.target[j], allowed, column)
            if short or column[0] < columns[j, 0]:
                _move(j, t, column, columns, left, blend.point)
    for i in range(len(box.segment)):
        j = segments.variable[box.segment[i]]
        for side in range(2):
            end = choices.ends[i, side]
            fits = end[0] < columns[j, 0]
            for row in range(1, rows):
                fits &= end[row] - columns[j, row] <= left[row]
            if fits:
                _move(j, box.right[i] if side else box.left[i], end, columns, left, blend.point)
    for row in range(1, rows):
        if left[row] < -_SPARE * limits[row - 1]:
            return np.inf
    return -left[0]


@inner
def _move(j: int, t: float, column: Floats, columns: Floats, left: Floats, point: Floats) -> None:
    point[j] = t
    for row in range(len(column)):
        left[row] += columns[j, row] - column[row]
        columns[j, row] = column[row]
