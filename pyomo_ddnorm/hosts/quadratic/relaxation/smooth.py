"""The smooth part: its value, its gradient, and its Hessian on the working set."""

import math

from pyomo_ddnorm.hosts.quadratic.relaxation.columns import add_loss, add_loss_hessian
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    BOOST,
    EFFORT,
    FREE,
    GRADIENT,
    NOISE,
    OWN_VALUE,
    POSITION,
    SIZE,
    VALUE_NOISE,
    Data,
    Smooth,
    State,
    Work,
)
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.vectors import add_gathered, add_multiple
from pyomo_ddnorm.problem.rows import Rows

ROUNDING = 2e-15  # of a sum, as a share of the sizes of its terms


@inner
def evaluate(
    data: Data, smooth: Smooth, rows: Rows, state: State, work: Work, focus: Ints
) -> float:
    """The value at state.x. Sets the residuals, and the gradient and its noise in focus."""
    x, gradient, noise = state.x, work.by_variable[GRADIENT], work.by_variable[NOISE]
    for j in focus:
        gradient[j] = smooth.linear[j]
    size, linear_size, used = smooth.magnitude, 0.0, 0
    for j in focus:
        if x[j] != 0.0:
            size += smooth.norms[j] * abs(x[j])
            linear_size += abs(smooth.linear[j] * x[j])
            gradient[j] += smooth.diagonal[j] * x[j]
            if len(smooth.hessian):
                add_multiple(x[j], smooth.hessian[j], gradient)
                used += 1
    value = 0.0
    for j in focus:
        value += 0.5 * (gradient[j] + smooth.linear[j]) * x[j]
        noise[j] = ROUNDING * (smooth.norms[j] * size + abs(smooth.linear[j]))
    value += smooth.constant
    value_noise = linear_size + abs(smooth.constant) + (size * size if used else 0.0)
    if len(data.target):
        loss = add_loss(data, x, work, focus)
        value, value_noise = value + loss, value_noise + loss + size * math.sqrt(loss)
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
    work.numbers[EFFORT] += len(x) * used + 100.0 * len(focus) + 10.0 * len(rows.variable)
    return value + row_terms


@inner
def gather_hessian(data: Data, smooth: Smooth, rows: Rows, work: Work, count: int) -> None:
    """The Hessian at the last point evaluated, over the first `count` members."""
    members = work.members[:count]
    hessian = work.hessian[: count * count].reshape(count, count)
    for k in range(count * count):
        work.hessian[k] = 0.0
    if len(data.target):
        add_loss_hessian(data, work, hessian)
    position = work.marks[POSITION]
    for a in range(count):
        position[members[a]] = a
        if len(smooth.hessian):
            add_gathered(smooth.hessian[members[a]], members, hessian[a])
        hessian[a, a] += smooth.diagonal[members[a]]
    places, coefficients = work.marks[FREE], work.by_member[0]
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
    work.numbers[EFFORT] += 4.0 * count * count
