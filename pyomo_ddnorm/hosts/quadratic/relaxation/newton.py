"""Minimise a quadratic plus envelopes over the working set.

Coordinate descent finds each variable's segment. Newton steps then move those that lie inside a
segment, and pin each one that reaches an end.
"""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.dense import decouple, factorise, solve
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    EFFORT,
    EFFORT_LIMIT,
    FREE,
    LOCAL_GRADIENT,
    LOCAL_NOISE,
    SEGMENT,
    SPARE,
    STEP,
    Shapes,
    Work,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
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
    gradient, noise, changed = work.by_member[LOCAL_GRADIENT], work.by_member[LOCAL_NOISE], False
    slip = 0.0
    for a in range(count):
        j, row = work.members[a], work.hessian[a * count : (a + 1) * count]
        begin, end = shapes.segment_begin[j], shapes.segment_end[j]
        bend = max(row[a], 0.0)
        moved, crossed = _best_move(shapes.segments, begin, end, x[j], gradient[a], bend, noise[a])
        if moved != x[j]:
            add_multiple(moved - x[j], row, gradient)
            slip += bend * abs(moved - x[j]) * max(abs(moved), abs(x[j]))
            x[j], changed = moved, changed or crossed
    work.numbers[EFFORT] += count * (count + 100.0)
    return changed, slip


@inner
def _factorise_free(shapes: Shapes, x: Floats, work: Work, count: int) -> int:
    """List the members that lie inside a segment, and factorise their Hessian."""
    free, segment, segments, size = work.marks[FREE], work.marks[SEGMENT], shapes.segments, 0
    bends = work.by_member[SPARE]
    for a in range(count):
        j = work.members[a]
        begin = shapes.segment_begin[j]
        k = segment_at(segments, begin, shapes.segment_end[j], x[j])
        if segments[k, LEFT] < x[j] < segments[k, RIGHT]:
            bends[size] = work.hessian[a * count + a] + segment_derivatives(segments, k, x[j])[1]
            if 0.0 < bends[size] < np.inf:
                free[size], segment[size] = a, k
                size += 1
    damping = _DAMPING
    while damping < 1.0:
        for i in range(size):
            for k in range(i):
                work.factor[i * size + k] = work.hessian[free[i] * count + free[k]]
            work.factor[i * size + i] = bends[i] * (1.0 + damping)
        work.numbers[EFFORT] += size * size * (size / 6.0 + 20.0)
        if factorise(work.factor, size):
            return size
        damping *= 100.0
    return 0


@inner
def _descent_length(
    segments: Floats, x: Floats, work: Work, count: int, size: int, length: float
) -> float:
    """Shorten a step until it goes downhill, as a Newton step on an atom need not."""
    free, step = work.marks[FREE], work.by_member[STEP]
    slope, bend = 0.0, 0.0
    for i in range(size):
        slope += step[i] * work.by_member[LOCAL_GRADIENT, free[i]]
        for k in range(size):
            bend += step[i] * step[k] * work.hessian[free[i] * count + free[k]]
    for _ in range(30):
        change, scale = length * (slope + 0.5 * length * bend), 0.0
        for i in range(size):
            k, here = work.marks[SEGMENT, i], x[work.members[free[i]]]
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
    free, segment = work.marks[FREE], work.marks[SEGMENT]
    gradient, step, inexact = work.by_member[LOCAL_GRADIENT], work.by_member[STEP], False
    for _ in range(size):
        atoms = False
        for i in range(size):
            k, here = segment[i], x[work.members[free[i]]]
            step[i] = 0.0
            if segments[k, LEFT] < here < segments[k, RIGHT]:
                step[i] = -gradient[free[i]] - segment_derivatives(segments, k, here)[0]
                atoms |= segments[k, FORM] != POLYNOMIAL
        solve(work.factor, size, step)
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
            there = min(max(here + length * step[i], segments[k, LEFT]), segments[k, RIGHT])
            if i == blocking:
                there = segments[k, RIGHT if step[i] > 0.0 else LEFT] + 0.0
            if there != here and there == there:
                add_multiple(there - here, work.hessian[a * count : (a + 1) * count], gradient)
                x[work.members[a]] = there
                inexact |= atoms and abs(there - here) > 1e-3 * abs(here)
        work.numbers[EFFORT] += size * (count + 3.0 * size + 100.0)
        if blocking < 0 or work.numbers[EFFORT] > work.numbers[EFFORT_LIMIT]:
            break
        decouple(work.factor, size, blocking, work.by_member[SPARE])
    return inexact


@inner
def minimise(shapes: Shapes, x: Floats, work: Work, count: int, stiff: bool, slack: float) -> None:
    """Move the members to their best values, given work.hessian and their local gradient.

    Sweeps go on while they converge fast enough to reach `slack` for less than a factorisation.
    """
    unsettled = True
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
        if not unsettled or work.numbers[EFFORT] > work.numbers[EFFORT_LIMIT]:
            return
        unsettled = _newton(shapes, x, work, count)
