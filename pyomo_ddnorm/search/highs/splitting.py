"""How a domain is split: integers by value, and scale variables by size first and sign later."""

import math

import numpy as np

from pyomo_ddnorm.arrays import Ints
from pyomo_ddnorm.jit import lean_kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.relaxations.linear.relaxation import Relaxation
from pyomo_ddnorm.relaxations.linear.shapes import is_flat, jumps_at_start
from pyomo_ddnorm.scales.pieces import START, ScaleTable, side_range

_TOWARD_MIDDLE = 0.25
_FARTHEST = 1e13  # in a variable's units


def split(
    relaxation: Relaxation, domain: Domain, candidate: int, x: float, blend: float = _TOWARD_MIDDLE
) -> tuple[Domain, Domain] | None:
    """Two domains that cover this one, the lower or smaller first. See `Violations` for candidates.

    None if floating point cannot split it any finer.
    """
    of_scale, j = divmod(candidate, len(domain.lower))
    first, second = domain.copy(), domain.copy()
    if not of_scale:
        first.upper[j], second.lower[j] = math.floor(x), math.floor(x) + 1
        return first, second
    lower, upper, hole = domain.lower[j], domain.upper[j], domain.hole[j]
    terms, unit = relaxation.terms, relaxation.columns.unit[j]
    scales = terms.entry_scale[terms.entry_start[j] : terms.entry_start[j + 1]]
    size = _split_size(relaxation.table, scales, lower, upper, hole, x, unit, blend)
    if (
        hole >= 0
        and lower < 0 < upper
        and abs(x) <= hole
        or (size < 0 and lower < -hole <= 0 <= hole < upper)
    ):
        first.upper[j], second.lower[j] = -hole, hole
    elif size >= 0:
        first.lower[j], first.upper[j], second.hole[j] = max(lower, -size), min(upper, size), size
    else:
        return None
    return first, second


@lean_kernel
def _split_size(
    table: ScaleTable,
    scales: Ints,
    lower: float,
    upper: float,
    hole: float,
    x: float,
    unit: float,
    blend: float,
) -> float:
    """The nearest jump, else where the function turns flat, else a size near |x|, else -1."""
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
        return jump
    if flat >= 0.0:
        return flat
    if far == np.inf:
        size = max(2.0 * size, 4.0 * near, unit if size == 0.0 else 0.0)
        return size if size < _FARTHEST * unit else -1.0
    size += blend * (0.5 * (near + far) - size)
    size = min(max(size, near + 0.01 * (far - near)), far - 0.01 * (far - near))
    return size if far - near > 1e-12 * far + 1e-100 else -1.0
