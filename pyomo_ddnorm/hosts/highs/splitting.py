"""How a domain is split: integers by value, and scale variables by size first and sign later."""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.pieces import START, ScaleTable, side_floor, side_range, side_value
from pyomo_ddnorm.scales.shapes import is_flat, jumps_at_start

_SAMPLES = 16
_LEAST_SHARE = 0.02  # of an interval, for each child
_FARTHEST = 1e13  # in a variable's units
_NO_SIZE = -1.0


def split(
    relaxation: Relaxation, domain: Domain, candidate: int, x: float, by_value: bool = False
) -> tuple[Domain, Domain] | None:
    """Two domains that cover this one, the lower or smaller first. See `Violations` for candidates.

    `by_value` splits a scale variable at x, as the paper does. None if floating point cannot
    split the domain any finer.
    """
    of_scale, j = divmod(candidate, len(domain.lower))
    first, second = domain.copy(), domain.copy()
    if not of_scale:
        first.upper[j], second.lower[j] = math.floor(x), math.floor(x) + 1
        return (first, second) if abs(x) < 2**52 else None
    lower, upper, hole = float(domain.lower[j]), float(domain.upper[j]), float(domain.hole[j])
    terms, columns = relaxation.terms, relaxation.columns
    begin = terms.entry_start[j]
    scales = terms.entry_scale[begin : terms.entry_start[j + 1]]
    chord = relaxation.chords[terms.entry[begin]]
    size, jumps = _split_size(
        relaxation.table, scales, lower, upper, hole, x, columns.unit[j], chord
    )
    # An integer's hole must grow past a whole number, or the larger half is the whole again.
    is_idle = relaxation.model.problem.integer[j] and size < math.floor(hole) + 1
    if hole >= 0 and lower < 0 < upper and (abs(x) <= hole or size == _NO_SIZE or is_idle):
        first.upper[j], second.lower[j] = -hole, hole
    elif size == _NO_SIZE:
        return None
    elif by_value and not jumps and upper - lower < math.inf:
        margin = _LEAST_SHARE * (upper - lower)
        first.upper[j] = second.lower[j] = min(max(x, lower + margin), upper - margin)
    else:
        first.lower[j], first.upper[j], second.hole[j] = max(lower, -size), min(upper, size), size
    return first, second


@inner
def _worst_gap(
    table: ScaleTable, side: int, near: float, far: float, hole: float, size: float
) -> float:
    """Where a concave function lies farthest above its chord, among the sizes up to `size`."""
    start = side_floor(table, side, near, hole)
    slope, worst, where = (side_value(table, side, far) - start) / (far - near), 0.0, size
    for k in range(1, _SAMPLES + 1):
        t = near + (size - near) * k / _SAMPLES
        gap = side_value(table, side, t) - start - slope * (t - near)
        if gap > worst:
            worst, where = gap, t
    return where


@lean_kernel
def _split_size(
    table: ScaleTable,
    scales: Ints,
    lower: float,
    upper: float,
    hole: float,
    x: float,
    unit: float,
    chord: bool,
) -> tuple[float, bool]:
    """The nearest jump, else the start of a flat part that x is on, else a size at or below |x|.

    The flag marks a jump.
    """
    near, far = side_range(lower, upper, hole, x < 0.0)
    size, jump, flat = abs(x), -np.inf, -np.inf
    for scale in scales:
        side = 2 * scale + (x < 0.0)
        for k in range(table.first[side], table.first[side + 1]):
            start = table.pieces[k, START]
            if near <= start < far and start > hole:
                if jumps_at_start(table, side, k):
                    jump = start if abs(start - size) < abs(jump - size) else jump
                elif start > near and k + 1 == table.first[side + 1] and is_flat(table.pieces, k):
                    flat = max(flat, start)
    if jump >= 0.0 and (size > jump or flat < 0.0):
        return jump, True
    if flat >= 0.0 and (size > flat or far == np.inf):
        return flat, False
    if far == np.inf:
        size = max(2.0 * size, 4.0 * near, unit if size <= near + 1e-9 * unit else 0.0)
        return size if size < _FARTHEST * unit else _NO_SIZE, False
    if not far - near > 1e-12 * far + 1e-100:
        return _NO_SIZE, False
    if chord and size > near:
        size = _worst_gap(table, 2 * scales[0] + (x < 0.0), near, far, hole, size)
    return min(
        max(size, near + _LEAST_SHARE * (far - near)), far - _LEAST_SHARE * (far - near)
    ), False
