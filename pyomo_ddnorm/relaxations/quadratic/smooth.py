"""The smooth part: its value, its gradient, and its Hessian on the working set."""

import math

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.jit import inner
from pyomo_ddnorm.problem.rows import Rows
from pyomo_ddnorm.relaxations.quadratic.dense import row_products
from pyomo_ddnorm.relaxations.quadratic.layout import (
    BEND,
    BOOST,
    EFFORT,
    FIT,
    GRADIENT,
    NOISE,
    OWN_VALUE,
    RESIDUAL,
    SIZE,
    VALUE_NOISE,
    Data,
    Smooth,
    State,
    Work,
)
from pyomo_ddnorm.vectors import add_multiple, copy, dot

ROUNDING = 2e-15  # of a sum, as a share of the sizes of its terms


@inner
def _add_column(data: Data, j: int, factor: float, target: Floats) -> None:
    if len(data.indices) == 0:
        add_multiple(factor, data.values[data.begin[j] : data.end[j]], target)
    else:
        for k in range(data.begin[j], data.end[j]):
            target[data.indices[k]] += factor * data.values[k]


@inner
def _add_loss(data: Data, state: State, work: Work) -> float:
    """Add the loss's gradient for every variable that is not fixed, and return its value."""
    fit, residual, bend = work.by_sample[FIT], work.by_sample[RESIDUAL], work.by_sample[BEND]
    gradient, x, value = work.by_variable[GRADIENT], state.x, 0.0
    copy(data.offset, fit)
    for j in range(len(x)):
        if x[j] != 0.0:
            _add_column(data, j, x[j], fit)
    for i in range(len(fit)):
        weight, target = data.weights[i], data.target[i]
        if data.logistic:
            margin = target * fit[i]
            odds = math.exp(-abs(margin))
            share = 1.0 / (1.0 + odds)
            value += weight * (math.log1p(odds) + max(-margin, 0.0))
            residual[i] = -weight * target * (odds * share if margin > 0.0 else share)
            bend[i] = math.sqrt(weight * odds) * share
        else:
            value += weight * (fit[i] - target) ** 2
            residual[i], bend[i] = 2.0 * weight * (fit[i] - target), math.sqrt(2.0 * weight)
    effort = 100.0 * len(fit)
    for j in range(len(x)):
        if state.lower[j] < state.upper[j]:
            effort += 2.0 * (data.end[j] - data.begin[j])
            if len(data.indices) == 0:
                gradient[j] += dot(data.values[data.begin[j] : data.end[j]], residual)
            else:
                for k in range(data.begin[j], data.end[j]):
                    gradient[j] += data.values[k] * residual[data.indices[k]]
    work.numbers[EFFORT] += effort
    return value


@inner
def evaluate(data: Data, smooth: Smooth, rows: Rows, state: State, work: Work) -> float:
    """The value at state.x. Sets the gradient, the residuals, and the rounding error of each."""
    x, gradient, noise = state.x, work.by_variable[GRADIENT], work.by_variable[NOISE]
    copy(smooth.linear, gradient)
    size, linear_size, used = smooth.magnitude, 0.0, 0
    for j in range(len(x)):
        if x[j] != 0.0:
            size += smooth.norms[j] * abs(x[j])
            linear_size += abs(smooth.linear[j] * x[j])
            gradient[j] += smooth.diagonal[j] * x[j]
            if len(smooth.hessian):
                add_multiple(x[j], smooth.hessian[j], gradient)
                used += 1
    value = smooth.constant + 0.5 * (dot(gradient, x) + dot(smooth.linear, x))
    value_noise = linear_size + abs(smooth.constant) + (size * size if used else 0.0)
    if len(data.target):
        loss = _add_loss(data, state, work)
        value, value_noise = value + loss, value_noise + loss + size * math.sqrt(loss)
    for j in range(len(x)):
        noise[j] = ROUNDING * (smooth.norms[j] * size + abs(smooth.linear[j]))
    row_terms, work.numbers[SIZE] = 0.0, size
    for i in range(len(smooth.stiffness)):
        residual, row_size = -rows.upper[i], abs(rows.upper[i])
        for k in range(rows.start[i], rows.start[i + 1]):
            residual += rows.coefficient[k] * x[rows.variable[k]]
            row_size += abs(rows.coefficient[k] * x[rows.variable[k]])
        stiffness = smooth.stiffness[i] * work.numbers[BOOST]
        price = state.multipliers[i] + stiffness * residual
        price_noise = ROUNDING * (abs(price) + stiffness * row_size)
        for k in range(rows.start[i], rows.start[i + 1]):
            gradient[rows.variable[k]] += price * rows.coefficient[k]
            noise[rows.variable[k]] += price_noise * abs(rows.coefficient[k])
        work.residuals[i] = residual
        row_terms += residual * (price - 0.5 * stiffness * residual)
        value_noise += abs(price) * row_size
    work.numbers[OWN_VALUE], work.numbers[VALUE_NOISE] = value, ROUNDING * value_noise
    work.numbers[EFFORT] += len(x) * (used + 100.0) + 10.0 * len(rows.variable)
    return value + row_terms


@inner
def gather_hessian(data: Data, smooth: Smooth, rows: Rows, work: Work, count: int) -> None:
    """The Hessian at the last point evaluated, over the first `count` members."""
    members, samples = work.members[:count], len(data.target)
    hessian = work.hessian[: count * count].reshape(count, count)
    if samples:
        block, bend = work.block[: count * samples].reshape(count, samples), work.by_sample[BEND]
        for a in range(count):
            column = block[a]
            for i in range(samples):
                column[i] = 0.0
            _add_column(data, members[a], 1.0, column)
            for i in range(samples):
                column[i] *= bend[i]
        row_products(block, hessian)
    position = work.marks[0]
    for a in range(count):
        position[members[a]] = a
        for b in range(count):
            entry = smooth.hessian[members[a], members[b]] if len(smooth.hessian) else 0.0
            hessian[a, b] = entry + (hessian[a, b] if samples else 0.0)
        hessian[a, a] += smooth.diagonal[members[a]]
    places, coefficients = work.marks[1], work.by_member[0]
    for i in range(len(smooth.stiffness)):
        stiffness, found = smooth.stiffness[i] * work.numbers[BOOST], 0
        for k in range(rows.start[i], rows.start[i + 1] if stiffness > 0.0 else 0):
            if position[rows.variable[k]] >= 0:
                places[found], coefficients[found] = position[rows.variable[k]], rows.coefficient[k]
                found += 1
        for a in range(found):
            for b in range(found):
                hessian[places[a], places[b]] += stiffness * coefficients[a] * coefficients[b]
    for a in range(count):
        position[members[a]] = -1
    work.numbers[EFFORT] += count * count * (4.0 + 0.2 * samples)
