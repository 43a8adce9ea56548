"""A loss read through the columns of its matrix: its value, its gradient and its Hessian."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Data, Work
from pyomo_ddnorm.losses.table import SQUARED, sample
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import (
    add_gathered,
    add_multiple,
    copy,
    dot,
    four_dots,
    gathered_dot,
)


@kernel
def _row_products(first: Floats, second: Floats, products: Floats) -> None:
    """first @ second.T, which is large enough for BLAS."""
    np.dot(first, second.T, products)


@inner
def _add_column(data: Data, j: int, factor: float, target: Floats) -> None:
    if len(data.indices) == 0:
        add_multiple(factor, data.values[data.begin[j] : data.end[j]], target)
    else:
        for k in range(data.begin[j], data.end[j]):
            target[data.indices[k]] += factor * data.values[k]


@inner
def _column_dot(data: Data, j: int, vector: Floats) -> float:
    if len(data.indices) == 0:
        return dot(data.values[data.begin[j] : data.end[j]], vector)
    begin, end = data.begin[j], data.end[j]
    return gathered_dot(data.values[begin:end], data.indices[begin:end], vector)


@inner
def _add_products(data: Data, variables: Ints, vector: Floats, totals: Floats) -> None:
    """Add each variable's column times the vector. Four dense columns stream faster than one."""
    dense = len(data.indices) == 0 and len(data.values) > 0
    grouped = len(variables) - len(variables) % 4 if dense else 0
    for k in range(0, grouped, 4):
        a, b, c, d = variables[k], variables[k + 1], variables[k + 2], variables[k + 3]
        values, begin = data.values, data.begin
        rest = values[begin[a] :], values[begin[b] :], values[begin[c] :], values[begin[d] :]
        products = four_dots(vector, *rest)
        for i in range(4):
            j = variables[k + i]
            totals[j] += products[i] if begin[j] < data.end[j] else 0.0
    for j in variables[grouped:]:
        totals[j] += _column_dot(data, j, vector)


@inner
def loss_at_fit(data: Data, work: Work) -> tuple[float, float, float]:
    """The loss at work.fit, by how much that may exceed its tangent there, and the length of its
    slopes. Sets each sample's pull and bend.
    """
    value, slack, pressure, leeway, steepest = 0.0, 0.0, 0.0, np.inf, 0.0
    for i in range(len(work.fit)):
        weight, fit = data.weights[i], work.fit[i]
        own = sample(data.kind, fit, work.fit_rest[i], data.target[i], data.parameter)
        value, slack = value + weight * own.value, slack + weight * own.slack
        pressure += weight * own.slope * own.slope
        work.pull[i], work.bend[i] = weight * own.slope, math.sqrt(weight * own.steering)
        work.safe_bend[i] = work.bend[i]
        if own.curvature != own.steering:
            work.safe_bend[i] = math.sqrt(weight * own.curvature)
        if work.safe_bend[i] > 0.0:  # a step of length s moves this fit by at most s / bend
            leeway = min(leeway, own.leeway * work.safe_bend[i])
            steepest = max(steepest, own.curvature)
    work.tally.leeway, work.tally.steepness = leeway, max(steepest / data.curvature, 1.0)
    work.tally.effort += 100.0 * len(work.fit)
    return value, slack, math.sqrt(pressure)


@inner
def add_loss(data: Data, x: Floats, work: Work, focus: Ints) -> tuple[float, float, float]:
    """Add the loss's gradient for the variables in focus. Returns what `loss_at_fit` does."""
    effort = 0.0
    for i in range(len(work.fit)):
        work.fit[i], work.fit_rest[i] = data.offset[i], 0.0
    for j in focus:
        effort += 2.0 * (data.end[j] - data.begin[j])
        if x[j] != 0.0:
            _add_column(data, j, x[j], work.fit)
    found = loss_at_fit(data, work)
    _add_products(data, focus, work.pull, work.gradient)
    work.tally.effort += effort
    return found


@inner
def _give_slots(data: Data, work: Work, count: int) -> tuple[int, int]:
    """Give each member a slot in the kept Hessian. Returns the range of the new slots."""
    slot, occupant, held = work.slot, work.occupant, work.tally.held
    needed = held
    for j in work.members[:count]:
        needed += slot[j] < 0
    if data.kind != SQUARED or needed > len(work.members):  # other Hessians move with the point
        for s in range(held):
            slot[occupant[s]] = -1
        held = 0
    begin = held
    for j in work.members[:count]:
        if slot[j] < 0:
            slot[j], occupant[held], held = held, j, held + 1
    work.tally.held = held
    return begin, held


@inner
def _keep_dense_rows(data: Data, work: Work, begin: int, end: int) -> None:
    samples, bend = len(data.target), work.bend
    block = work.block[: end * samples].reshape(end, samples)
    for s in range(begin, end):
        column, j = block[s], work.occupant[s]
        for i in range(samples):
            column[i] = 0.0
        _add_column(data, j, 1.0, column)
        for i in range(samples):
            column[i] *= bend[i]
    products = work.factor[: (end - begin) * end].reshape(end - begin, end)
    _row_products(block[begin:], block, products)
    for s in range(begin, end):
        copy(products[s - begin, : s + 1], work.kept[s])
    work.tally.effort += (0.2 * (end - begin) + 2.0) * end * samples


@inner
def _keep_sparse_rows(data: Data, work: Work, begin: int, end: int) -> None:
    scattered, bend = work.scattered, work.bend
    for s in range(begin, end):
        j, row = work.occupant[s], work.kept[s]
        for k in range(data.begin[j], data.end[j]):
            scattered[data.indices[k]] += data.values[k] * bend[data.indices[k]] ** 2
        for t in range(s + 1):
            row[t] = _column_dot(data, work.occupant[t], scattered)
        for k in range(data.begin[j], data.end[j]):
            scattered[data.indices[k]] = 0.0
        work.tally.effort += (s + 1) * (3.0 * (data.end[j] - data.begin[j]) + 20.0)


@inner
def add_loss_hessian(data: Data, work: Work, hessian: Floats) -> None:
    """Add the loss's Hessian on the members. `work.kept` holds it by slot."""
    begin, end = _give_slots(data, work, len(hessian))
    if begin < end and len(data.indices):
        _keep_sparse_rows(data, work, begin, end)
    elif begin < end:
        _keep_dense_rows(data, work, begin, end)
    slot, kept = work.slot, work.kept
    for s in range(begin, end):
        for t in range(s):
            kept[t, s] = kept[s, t]
    slots = work.free[: len(hessian)]
    for a in range(len(slots)):
        slots[a] = slot[work.members[a]]
    for a in range(len(slots)):
        add_gathered(kept[slots[a]], slots, hessian[a])
