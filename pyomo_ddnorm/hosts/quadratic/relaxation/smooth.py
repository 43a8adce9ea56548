"""The smooth part: its value, its gradient, and its Hessian on the working set."""

from pyomo_ddnorm.hosts.quadratic.relaxation.columns import add_loss, add_loss_hessian
from pyomo_ddnorm.hosts.quadratic.relaxation.extended import evaluate_extended
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Data, Smooth, State, Work
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error
from pyomo_ddnorm.numerics.vectors import add_gathered, add_multiple
from pyomo_ddnorm.problem.rows import Rows

NOISE = 2e-15  # the likely error of a sum, as a share of the sizes of its terms


@inner
def evaluate(
    data: Data, smooth: Smooth, rows: Rows, state: State, work: Work, focus: Ints
) -> float:
    """The value at state.x. Sets the residuals, and the gradient in focus with its errors.

    Each row's price y + stiffness r is a multiplier like any other, however it was rounded. So the
    stiffness adds to the gradient's noise, but not to its error.
    """
    tally, x, gradient, noise, error = work.tally, state.x, work.gradient, work.noise, work.error
    if tally.extended:
        return evaluate_extended(data, smooth, rows, state, work, focus)
    rounding = 3.0 * sum_error(smooth.summands, 1.0)
    for j in focus:
        gradient[j] = smooth.linear[j]
    size, value_size, used = smooth.magnitude, abs(smooth.constant), 0
    for j in focus:
        if x[j] != 0.0:
            size += smooth.norms[j] * abs(x[j])
            value_size += abs(smooth.linear[j] * x[j]) + abs(smooth.diagonal[j]) * x[j] * x[j]
            gradient[j] += smooth.diagonal[j] * x[j]
            if len(smooth.hessian):
                add_multiple(x[j], smooth.hessian[j], gradient)
                used += 1
    value = 0.0
    for j in focus:
        value += 0.5 * (gradient[j] + smooth.linear[j]) * x[j]
    value, reach, slack = value + smooth.constant, size, 0.0
    value_size += size * size if len(smooth.hessian) else 0.0
    if len(data.target):
        loss, slack, pressure = add_loss(data, x, work, focus)
        value, value_size = value + loss, value_size + abs(loss) + size * pressure
        reach = size + pressure
    for j in focus:
        terms = smooth.norms[j] * reach + abs(smooth.linear[j]) + abs(smooth.diagonal[j] * x[j])
        noise[j], error[j] = NOISE * terms, rounding * terms
    row_terms, rows_size, rows_error = 0.0, 0.0, 0.0
    for i in range(len(smooth.stiffness)):
        residual, row_size = -rows.upper[i], abs(rows.upper[i])
        for k in range(rows.start[i], rows.start[i + 1]):
            residual += rows.coefficient[k] * x[rows.variable[k]]
            row_size += abs(rows.coefficient[k] * x[rows.variable[k]])
        stiffness = smooth.stiffness[i] * tally.boost
        price = state.multipliers[i] + stiffness * residual
        price_noise = NOISE * (abs(price) + stiffness * row_size)
        for k in range(rows.start[i], rows.start[i + 1]):
            j, coefficient = rows.variable[k], rows.coefficient[k]
            gradient[j] += price * coefficient
            noise[j] += price_noise * abs(coefficient)
            error[j] += rounding * abs(price * coefficient)
        work.residuals[i] = residual
        row_terms += residual * (price - 0.5 * stiffness * residual)
        blur = (rows.start[i + 1] - rows.start[i] + 4) * UNIT * row_size
        rows_size += abs(price) * row_size
        rows_error += blur * (abs(price) + stiffness * (abs(residual) + blur))
        rows_error += rounding * abs(residual) * (abs(price) + stiffness * abs(residual))
    tally.own_value, tally.size = value, size
    tally.value_noise = NOISE * (value_size + rows_size) + slack
    tally.value_error = rounding * value_size + rows_error + slack
    tally.effort += len(x) * used + 100.0 * len(focus) + 10.0 * len(rows.variable)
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
    position = work.position
    for a in range(count):
        position[members[a]] = a
        if len(smooth.hessian):
            add_gathered(smooth.hessian[members[a]], members, hessian[a])
        hessian[a, a] += smooth.diagonal[members[a]]
    places, coefficients = work.free, work.spare
    for i in range(len(smooth.stiffness)):
        stiffness, found = smooth.stiffness[i] * work.tally.boost, 0
        for k in range(rows.start[i], rows.start[i + 1] if stiffness > 0.0 else 0):
            if position[rows.variable[k]] >= 0:
                places[found], coefficients[found] = position[rows.variable[k]], rows.coefficient[k]
                found += 1
        for a in range(found):
            for b in range(found):
                hessian[places[a], places[b]] += stiffness * coefficients[a] * coefficients[b]
    for a in range(count):
        position[members[a]] = -1
    work.tally.effort += 4.0 * count * count
