"""Minimise a quadratic plus envelopes over the working set.

Coordinate descent finds each variable's segment. Newton steps then move those that lie inside a
segment, and pin each one that reaches an end.
"""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.extended import move_member
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Shapes, Work
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.cholesky import (
    decouple,
    eliminate,
    eliminate_extended,
    solve_lower,
    solve_upper,
    take_root,
)
from pyomo_ddnorm.numerics.dependence import FORM_ROUNDING
from pyomo_ddnorm.numerics.extended import EXTENDED_COST
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import two_sum
from pyomo_ddnorm.numerics.vectors import add_multiple
from pyomo_ddnorm.scales.arcs import SIGN, size_at_slope
from pyomo_ddnorm.scales.envelope import (
    LEFT,
    RIGHT,
    segment_at,
    segment_derivatives,
    segment_value,
)
from pyomo_ddnorm.scales.pieces import FORM, POLYNOMIAL

_MANY = 80  # members; with fewer, a factorisation costs only a few sweeps
_DAMPING = 1e-13  # of the diagonal, so that dependent columns still factorise
_LEAST_EXTENDED_PIVOT = 1e-27  # of the diagonal; only smaller ones are damped in that precision


@inner
def _best_move(
    segments: Floats, begin: int, end: int, x: float, gradient: float, bend: float, noise: float
) -> tuple[float, bool]:
    """The best value for one variable, and whether it reached or left a segment's end."""
    left = segment_at(segments, begin, end, x)
    right = left + 1 if x >= segments[left, RIGHT] else left
    if right < end and gradient + segment_derivatives(segments, right, x)[0] < -noise:
        k, way = right, 1
    elif x > segments[left, LEFT] and gradient + segment_derivatives(segments, left, x)[0] > noise:
        k, way = left, -1
    else:
        return x, False
    crossed = left != right or x <= segments[left, LEFT]
    while True:
        sign = segments[k, SIGN]
        low = segments[k, LEFT] if sign > 0.0 else -segments[k, RIGHT]
        high = segments[k, RIGHT] if sign > 0.0 else -segments[k, LEFT]
        moved = sign * size_at_slope(segments, k, sign * (bend * x - gradient), bend, low, high)
        if abs(moved) == np.inf:
            return x, False
        if moved != segments[k, RIGHT if way > 0 else LEFT]:
            return moved + 0.0, crossed
        crossed, k = True, k + way
        if not begin <= k < end:
            return moved + 0.0, True


@inner
def _sweep(shapes: Shapes, x: Floats, work: Work, count: int) -> tuple[bool, float]:
    """One pass of coordinate descent. Whether some variable changed its segment, and the sum of
    size times slope's error, which estimates the duality gap that the pass began with.
    """
    gradient, noise, changed = work.local_gradient, work.local_noise, False
    slip = 0.0
    for a in range(count):
        j, row = work.members[a], work.hessian[a * count : (a + 1) * count]
        begin, end = shapes.segment_begin[j], shapes.segment_end[j]
        bend = max(row[a], 0.0)
        moved, crossed = _best_move(shapes.segments, begin, end, x[j], gradient[a], bend, noise[a])
        if work.tally.extended:  # a move within a segment would only add the rounding of x
            if crossed and moved != x[j]:
                move_member(work, x, count, a, moved, 0.0)
                changed = True
        elif moved != x[j]:
            add_multiple(moved - x[j], row, gradient)
            slip += bend * abs(moved - x[j]) * max(abs(moved), abs(x[j]))
            x[j], changed = moved, changed or crossed
    work.tally.effort += count * (count + 100.0)
    return changed, slip


@inner
def _factorise(work: Work, count: int, size: int, damping: float) -> bool:
    """The Hessian of the free members, with the curvature of their segments from work.spare."""
    free, factor, rests, extended = work.free, work.factor, work.factor_rest, work.tally.extended
    work.tally.effort += size * size * (size / 6.0 + 20.0) * (EXTENDED_COST if extended else 1.0)
    for i in range(size):
        at = i * size + i
        for k in range(i + 1):
            factor[i * size + k] = work.hessian[free[i] * count + free[k]]
        bend = factor[at] + work.spare[i]
        if extended:
            for k in range(i + 1):
                rests[i * size + k] = work.hessian_rest[free[i] * count + free[k]]
            factor[at], lost = two_sum(factor[at], work.spare[i])
            rests[at] += lost
            least = _LEAST_EXTENDED_PIVOT * bend + FORM_ROUNDING * work.form_norms[free[i]] ** 2
            if not eliminate_extended(factor, rests, size, i) > least:
                factor[at], rests[at] = damping * bend, 0.0
        else:
            factor[at] = bend * (1.0 + damping)
            if not eliminate(factor, size, i) > 0.0:
                return False
        take_root(factor, rests, at, extended)
    return True


@inner
def _factorise_free(shapes: Shapes, x: Floats, work: Work, count: int) -> int:
    """List the members that lie inside a segment, and factorise their Hessian."""
    free, segment, segments, size = work.free, work.segment, shapes.segments, 0
    for a in range(count):
        j = work.members[a]
        begin = shapes.segment_begin[j]
        k = segment_at(segments, begin, shapes.segment_end[j], x[j])
        if segments[k, LEFT] < x[j] < segments[k, RIGHT]:
            work.spare[size] = segment_derivatives(segments, k, x[j])[1]
            if 0.0 < work.hessian[a * count + a] + work.spare[size] < np.inf:
                free[size], segment[size] = a, k
                size += 1
    damping = _DAMPING
    while damping < 1.0:
        if _factorise(work, count, size, damping):
            return size
        damping *= 100.0
    return 0


@inner
def _descent_length(
    segments: Floats, x: Floats, work: Work, count: int, size: int, length: float
) -> float:
    """Shorten a step until it goes downhill, as a Newton step on an atom need not."""
    free, step = work.free, work.step
    slope, bend = 0.0, 0.0
    for i in range(size):
        slope += step[i] * work.local_gradient[free[i]]
        for k in range(size):
            bend += step[i] * step[k] * work.hessian[free[i] * count + free[k]]
    for _ in range(30):
        change, scale = length * (slope + 0.5 * length * bend), 0.0
        for i in range(size):
            k, here = work.segment[i], x[work.members[free[i]]]
            there = min(max(here + length * step[i], segments[k, LEFT]), segments[k, RIGHT])
            value = segment_value(segments, k, here)
            change, scale = change + segment_value(segments, k, there) - value, scale + abs(value)
        if change <= 1e-14 * scale:
            return length
        length *= 0.5
    return 0.0


@inner
def _newton(shapes: Shapes, x: Floats, work: Work, count: int) -> bool:
    """Step until none is blocked. True if an atom was moved far, so that more steps would help."""
    size, segments = _factorise_free(shapes, x, work, count), shapes.segments
    free, segment = work.free, work.segment
    gradient, step, inexact = work.local_gradient, work.step, False
    for _ in range(size):
        atoms = False
        for i in range(size):
            k, here = segment[i], x[work.members[free[i]]]
            step[i] = 0.0
            if segments[k, LEFT] < here < segments[k, RIGHT]:
                step[i] = -gradient[free[i]] - segment_derivatives(segments, k, here)[0]
                atoms |= segments[k, FORM] != POLYNOMIAL
        solve_lower(work.factor, size, step[:size])
        solve_upper(work.factor, size, step[:size])
        length, blocking = 1.0, int(np.int64(-1))  # a literal would compile `decouple` twice
        for i in range(size):
            if step[i] != 0.0:
                end = segments[segment[i], RIGHT if step[i] > 0.0 else LEFT]
                room = (end - x[work.members[free[i]]]) / step[i]
                if room < length:
                    length, blocking = room, i
        if atoms:
            shorter = _descent_length(segments, x, work, count, size, length)
            length, blocking = shorter, blocking if shorter == length else -1
        for i in range(size):
            a, k = free[i], segment[i]
            here = x[work.members[a]]
            there, rest = two_sum(here, length * step[i] + work.x_rest[work.members[a]])
            if i == blocking:
                there = segments[k, RIGHT if step[i] > 0.0 else LEFT] + 0.0
            if not segments[k, LEFT] < there < segments[k, RIGHT]:
                there, rest = min(max(there, segments[k, LEFT]), segments[k, RIGHT]), 0.0
            if step[i] == 0.0 or step[i] != step[i] or there != there:
                continue
            if work.tally.extended:
                move_member(work, x, count, a, there, rest)
            elif there != here:
                add_multiple(there - here, work.hessian[a * count : (a + 1) * count], gradient)
                x[work.members[a]] = there
            inexact |= atoms and abs(there - here) > 1e-3 * abs(here)
        work.tally.effort += size * (count + 3.0 * size + 100.0)
        if blocking < 0 or work.tally.effort > work.tally.effort_limit:
            break
        decouple(work.factor, size, blocking, work.spare)
    return inexact


@inner
def minimise(shapes: Shapes, x: Floats, work: Work, count: int, stiff: bool, slack: float) -> None:
    """Move the members to their best values, given work.hessian and their local gradient.

    Sweeps go on while they converge fast enough to reach `slack` for less than a factorisation.
    """
    unsettled, stiff = True, stiff or work.tally.extended
    sweeps = 1 if stiff else 1 + count // 24
    slack, affordable = (0.0, sweeps) if stiff or count < _MANY else (slack, count // 5)
    for _ in range(30):
        last_slip = np.inf
        for done in range(1, affordable + 1):
            changed, slip = _sweep(shapes, x, work, count)
            unsettled |= changed
            if slip < slack:
                return
            reachable = slack > 0.0 and slip * (slip / last_slip) ** (affordable - done) < slack
            if not reachable and (not changed or done >= sweeps):
                break
            last_slip = slip
        if not unsettled or work.tally.effort > work.tally.effort_limit:
            return
        unsettled = _newton(shapes, x, work, count)
