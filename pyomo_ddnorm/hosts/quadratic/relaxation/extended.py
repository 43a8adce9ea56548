"""The smooth part in twice the working precision, for a node that doubles cannot settle.

The point has that precision too. On ill-conditioned data, rounding it would change the gradient by
far more than the slopes that are left to follow.
"""

from pyomo_ddnorm.hosts.quadratic.relaxation.columns import loss_at_fit
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Data, Smooth, State, Work
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.extended import EXTENDED_COST, EXTENDED_UNIT, accumulate
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, sum_error, two_product, two_sum
from pyomo_ddnorm.problem.rows import Rows

_NOISE = 20.0 * UNIT


@inner
def _add(
    totals: Floats, rests: Floats, at: int, a: float, a_rest: float, b: float, b_rest: float
) -> None:
    totals[at], rests[at] = accumulate(totals[at], rests[at], a, a_rest, b, b_rest)


@inner
def _sample(data: Data, j: int, k: int) -> int:
    """Of value k, which is in variable j's column."""
    return data.indices[k] if len(data.indices) else k - data.begin[j]


@inner
def _add_loss(data: Data, x: Floats, work: Work, focus: Ints) -> tuple[float, float, float]:
    for i in range(len(work.fit)):
        work.fit[i], work.fit_rest[i] = data.offset[i], 0.0
    for j in focus:
        for k in range(data.begin[j], data.end[j] if x[j] != 0.0 else 0):
            i = _sample(data, j, k)
            _add(work.fit, work.fit_rest, i, data.values[k], 0.0, x[j], work.x_rest[j])
    found = loss_at_fit(data, work)
    for j in focus:
        for k in range(data.begin[j], data.end[j]):
            pull = work.pull[_sample(data, j, k)]
            _add(work.gradient, work.gradient_rest, j, data.values[k], 0.0, pull, 0.0)
        work.tally.effort += EXTENDED_COST * (data.end[j] - data.begin[j])
    return found


@inner
def _quadratic_part(smooth: Smooth, x: Floats, work: Work, focus: Ints) -> float:
    """Its value. Sets the gradient to its own."""
    gradient, rests, x_rest, n = work.gradient, work.gradient_rest, work.x_rest, len(x)
    has_gram = len(smooth.hessian) > 0
    value, value_rest = smooth.constant, 0.5 * smooth.rests[n, n] if has_gram else 0.0
    for j in focus:
        linear, linear_rest = smooth.linear[j], smooth.rests[j, n] if has_gram else 0.0
        total, rest = accumulate(linear, linear_rest, smooth.diagonal[j], 0.0, x[j], x_rest[j])
        for k in range(n if has_gram else 0):
            if x[k] != 0.0:
                entry, entry_rest = smooth.hessian[j, k], smooth.rests[j, k]
                total, rest = accumulate(total, rest, entry, entry_rest, x[k], x_rest[k])
        gradient[j], rests[j] = total, rest
        total, rest = accumulate(total, rest, linear, linear_rest, 1.0, 0.0)
        value, value_rest = accumulate(value, value_rest, total, rest, 0.5 * x[j], 0.5 * x_rest[j])
    work.tally.effort += EXTENDED_COST * len(focus) * (len(smooth.hessian) + 50.0)
    return value + value_rest


@inner
def evaluate_extended(
    data: Data, smooth: Smooth, rows: Rows, state: State, work: Work, focus: Ints
) -> float:
    """As `smooth.evaluate`."""
    tally, x, gradient, noise, error = work.tally, state.x, work.gradient, work.noise, work.error
    rounding, plain = 2.0 * smooth.summands * EXTENDED_UNIT, sum_error(smooth.summands, 1.0)
    value, loss, slack, pressure = _quadratic_part(smooth, x, work, focus), 0.0, 0.0, 0.0
    if len(data.target):
        loss, slack, pressure = _add_loss(data, x, work, focus)
    size, value_size, plain_size = smooth.magnitude, abs(smooth.constant), abs(value) + abs(loss)
    for j in focus:
        size += smooth.norms[j] * abs(x[j])
        value_size += abs(smooth.cost[j] * x[j]) + abs(smooth.diagonal[j]) * x[j] * x[j]
    value_size += size * (0.5 * size + pressure)
    for j in focus:
        terms = smooth.norms[j] * (size + pressure) + abs(smooth.linear[j])
        error[j] = rounding * (terms + abs(smooth.diagonal[j] * x[j]))
        noise[j] = error[j] + _NOISE * smooth.norms[j] * pressure
    row_terms, rows_size = 0.0, 0.0
    for i in range(len(smooth.stiffness)):
        residual, rest, row_size = -rows.upper[i], 0.0, abs(rows.upper[i])
        for k in range(rows.start[i], rows.start[i + 1]):
            j, coefficient = rows.variable[k], rows.coefficient[k]
            residual, rest = accumulate(residual, rest, coefficient, 0.0, x[j], work.x_rest[j])
            row_size += abs(coefficient * x[j])
        stiffness = smooth.stiffness[i] * tally.boost
        price = state.multipliers[i] + stiffness * residual
        price_noise = _NOISE * abs(price) + rounding * stiffness * row_size
        for k in range(rows.start[i], rows.start[i + 1]):
            j, coefficient = rows.variable[k], rows.coefficient[k]
            _add(gradient, work.gradient_rest, j, price, 0.0, coefficient, 0.0)
            noise[j] += price_noise * abs(coefficient)
            error[j] += rounding * abs(price * coefficient)
        work.residuals[i] = residual
        row_terms += residual * (price - 0.5 * stiffness * residual)
        plain_size += abs(residual) * (abs(price) + stiffness * abs(residual))
        value_size += stiffness * row_size * (abs(residual) + rounding * row_size)
        rows_size += abs(price) * row_size
    for j in focus:
        noise[j] += _NOISE * abs(gradient[j])
    tally.own_value, tally.size = value + loss, size
    # Rows that agree but for the rounding of their own data must not prove anything by that.
    tally.value_error = rounding * value_size + plain * plain_size + 2.0 * UNIT * rows_size + slack
    tally.value_noise = tally.value_error
    tally.effort += 3.0 * EXTENDED_COST * len(rows.variable)
    return value + loss + row_terms


@inner
def _add_loss_hessian(data: Data, work: Work, count: int) -> None:
    """Its lower triangle. The fit's space holds one column, times the samples' curvatures."""
    column, rests = work.fit, work.fit_rest
    for a in range(count):
        j = work.members[a]
        for i in range(len(column)):
            column[i] = rests[i] = 0.0
        for k in range(data.begin[j], data.end[j]):
            i = _sample(data, j, k)
            _add(column, rests, i, data.values[k], 0.0, work.bend[i] ** 2, 0.0)
        for b in range(a + 1):
            j, at = work.members[b], a * count + b
            for k in range(data.begin[j], data.end[j]):
                i = _sample(data, j, k)
                _add(work.hessian, work.hessian_rest, at, data.values[k], 0.0, column[i], rests[i])
            work.tally.effort += EXTENDED_COST * (data.end[j] - data.begin[j])


@inner
def gather_extended_hessian(data: Data, smooth: Smooth, rows: Rows, work: Work, count: int) -> None:
    """As `smooth.gather_hessian`."""
    hessian, rests, members, position = work.hessian, work.hessian_rest, work.members, work.position
    for a in range(count):
        j = members[a]
        position[j] = a
        for b in range(a + 1):
            entry = 0.0, 0.0
            if len(smooth.hessian):
                entry = two_sum(smooth.hessian[j, members[b]], smooth.rests[j, members[b]])
            hessian[a * count + b], rests[a * count + b] = entry
        _add(hessian, rests, a * count + a, smooth.diagonal[j], 0.0, 1.0, 0.0)
    if len(data.target):
        _add_loss_hessian(data, work, count)
    for i in range(len(smooth.stiffness)):
        stiffness = smooth.stiffness[i] * work.tally.boost
        for k in range(rows.start[i], rows.start[i + 1] if stiffness > 0.0 else 0):
            a, (lead, rest) = (
                position[rows.variable[k]],
                two_product(stiffness, rows.coefficient[k]),
            )
            for other in range(rows.start[i], rows.start[i + 1] if a >= 0 else 0):
                b = position[rows.variable[other]]
                if 0 <= b <= a:
                    _add(hessian, rests, a * count + b, lead, rest, rows.coefficient[other], 0.0)
    for a in range(count):
        position[members[a]] = -1
        for b in range(a):
            hessian[b * count + a] = hessian[a * count + b]
            rests[b * count + a] = rests[a * count + b]
    work.tally.effort += EXTENDED_COST * count * count


@inner
def move_member(work: Work, x: Floats, count: int, a: int, there: float, rest: float) -> None:
    """Put a member at there + rest, and update the local gradient."""
    j, gradient, rests = work.members[a], work.local_gradient, work.local_gradient_rest
    step, step_rest = accumulate(there, rest, -x[j], -work.x_rest[j], 1.0, 0.0)
    for b in range(count):
        at = a * count + b
        _add(gradient, rests, b, work.hessian[at], work.hessian_rest[at], step, step_rest)
    x[j], work.x_rest[j] = there, rest
    work.tally.effort += EXTENDED_COST * count
