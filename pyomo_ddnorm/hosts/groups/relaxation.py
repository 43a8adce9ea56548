"""A node of the search over lengths: each group's length r lies in an interval.

The loss lends each group a curvature d, and stays convex as c - 2 b'x + x'Ax. For any v,

    the optimum >= c - (b - v/2)' inv(A) (b - v/2) + the sum of min_r penalty(r) + d r^2 - |v_g| r.

ADMM on the convex envelopes of penalty(r) + d r^2 proposes v. The bound does not rest on it.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.cholesky import solve_lower
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.vectors import dot
from pyomo_ddnorm.scales.arcs import build_arcs, size_at_slope, tilted_minimum
from pyomo_ddnorm.scales.envelope import LEFT, RIGHT, build_envelope, segment_at, segment_value
from pyomo_ddnorm.scales.pieces import NO_HOLE, ScaleTable, scale_value

_STEPS_PER_CHECK = 10
_ROUNDING = 1e-12  # of the bound's parts, whose matrix has a condition number under 1e8


class Relaxation(NamedTuple):
    """`factor` is A's, flat. ADMM has the penalty parameters `rho`, and `step` = inv(2 A + rho)."""

    constant: float
    pull: Floats
    matrix: Floats
    factor: Floats
    step: Floats
    start: Ints
    curvature: Floats
    rho: Floats
    table: ScaleTable
    scale: Ints
    weight: Floats


class Work(NamedTuple):
    """`lengths` and `gaps` are those of each group at the last iterate."""

    arcs: Floats
    segments: Floats
    arc_start: Ints
    segment_start: Ints
    spare: Floats
    lengths: Floats
    gaps: Floats


@inner
def _shrunk(work: Work, g: int, size: float, rho: float) -> float:
    """The proximal point of the envelope, which is flat below the interval."""
    t = size
    for k in range(work.segment_start[g], work.segment_start[g + 1]):
        right = work.segments[k, RIGHT]
        t = size_at_slope(work.segments, k, rho * size, rho, work.segments[k, LEFT], right)
        if t < right:
            break
    return min(t, size)


@inner
def _iterate(model: Relaxation, work: Work, z: Floats, v: Floats) -> None:
    right = work.spare
    for g in range(len(model.rho)):
        for j in range(model.start[g], model.start[g + 1]):
            right[j] = 2.0 * model.pull[j] + model.rho[g] * z[j] - v[j]
    for g in range(len(model.rho)):
        own = slice(model.start[g], model.start[g + 1])
        rho = model.rho[g]
        for j in range(own.start, own.stop):
            z[j] = dot(model.step[j], right) + v[j] / rho
        size = math.sqrt(dot(z[own], z[own]))
        work.lengths[g] = _shrunk(work, g, size, rho)
        share = work.lengths[g] / size if size > 0.0 else 0.0
        for j in range(own.start, own.stop):
            v[j] = rho * (1.0 - share) * z[j]
            z[j] = share * z[j]


@inner
def _bound(model: Relaxation, work: Work, v: Floats) -> float:
    for j in range(len(v)):
        work.spare[j] = model.pull[j] - 0.5 * v[j]
    solve_lower(model.factor, len(v), work.spare)
    gain = dot(work.spare, work.spare)
    bound = model.constant - gain
    size = abs(model.constant) + gain
    for g in range(len(model.rho)):
        own = v[model.start[g] : model.start[g + 1]]
        slope = math.sqrt(dot(own, own))
        least, r = tilted_minimum(work.arcs, work.arc_start[g], work.arc_start[g + 1], slope)
        bound = bound + least
        size = size + abs(least) + 2.0 * slope * r
    return bound - _ROUNDING * size


@inner
def _values(model: Relaxation, work: Work, z: Floats) -> tuple[float, float]:
    """The relaxation's value at z, and the problem's."""
    relaxed = model.constant - 2.0 * dot(model.pull, z)
    gap = 0.0
    for j in range(len(z)):
        relaxed += z[j] * dot(model.matrix[j], z)
    for g in range(len(model.rho)):
        r = work.lengths[g]
        first = work.segment_start[g]
        held = max(r, work.segments[first, LEFT])
        k = segment_at(work.segments, first, work.segment_start[g + 1], held)
        envelope = segment_value(work.segments, k, held)
        paid = model.weight[g] * scale_value(model.table, model.scale[g], r)
        work.gaps[g] = paid + model.curvature[g] * r * r - envelope
        relaxed = relaxed + envelope
        gap = gap + work.gaps[g]
    return relaxed, relaxed + gap


@lean_kernel
def relax(
    model: Relaxation,
    work: Work,
    node: Floats,
    z: Floats,
    v: Floats,
    cutoff: float,
    slack: float,
    checks: int,
) -> tuple[float, float, bool]:
    """Moves z and v on. Returns the bound, the value of z, and whether more steps would not help.

    The rows of `node` are the lower and the upper ends of the intervals.
    """
    for g in range(len(model.rho)):
        begin = work.arc_start[g]
        ends = (node[0, g], node[1, g], NO_HOLE)
        scale = model.scale[g : g + 1]
        weight = model.weight[g : g + 1]
        end = build_arcs(model.table, scale, weight, model.curvature[g], *ends, work.arcs, begin)
        work.arc_start[g + 1] = end
        at = work.segment_start[g]
        work.segment_start[g + 1] = build_envelope(work.arcs, begin, end, work.segments, at)
    bound = -np.inf
    value = np.inf
    for _ in range(checks):
        for _ in range(_STEPS_PER_CHECK):
            _iterate(model, work, z, v)
        bound = max(bound, _bound(model, work, v))
        relaxed, value = _values(model, work, z)
        if bound >= cutoff or relaxed - bound <= 0.05 * max(value - relaxed, slack):
            return bound, value, True
    return bound, value, False
