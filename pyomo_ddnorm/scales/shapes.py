"""The shape of each scale function, which decides how an LP relaxes it."""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    END,
    FORM,
    PARAM,
    POLYNOMIAL,
    POWER,
    START,
    ScaleTable,
    piece_derivatives,
    piece_value,
)

# CONCAVE holds on each side of zero, so chords relax it. The others need an epigraph and cuts.
CONCAVE, CONVEX, MIXED = range(3)


def scale_shapes(table: ScaleTable) -> Ints:
    shapes = np.empty(len(table.first) // 2, np.int64)
    _classify(table, shapes)
    return shapes


def final_slopes(table: ScaleTable) -> Floats:
    """How fast each side grows in the end: [s, 0] for x > 0 and [s, 1] for x < 0."""
    last = table.pieces[table.first[1:] - 1]
    steep = (last[:, C2] > 0) | ((last[:, FORM] == POWER) & (last[:, PARAM] > 1))
    return np.where(steep, np.inf, last[:, C1]).reshape(-1, 2)


@inner
def jumps_at_start(table: ScaleTable, side: int, k: int) -> bool:
    """Whether piece k begins above the end of the piece before it, by more than their rounding."""
    pieces, start = table.pieces, table.pieces[k, START]
    if k == table.first[side]:
        return piece_value(pieces, k, start) > 0.0
    before = piece_value(pieces, k - 1, start)
    size = before + abs(pieces[k - 1, C0]) + abs(pieces[k, C0])
    return piece_value(pieces, k, start) > before + 32 * UNIT * size


@inner
def is_flat(pieces: Floats, k: int) -> bool:
    return pieces[k, C1] == 0.0 and pieces[k, C2] == 0.0 and pieces[k, FORM] == POLYNOMIAL


@lean_kernel
def _classify(table: ScaleTable, shapes: Ints) -> None:
    pieces = table.pieces
    for s in range(len(shapes)):
        concave = convex = True
        for side in range(2 * s, 2 * s + 2):
            for k in range(table.first[side], table.first[side + 1]):
                start, jumps = pieces[k, START], jumps_at_start(table, side, k)
                bend = piece_derivatives(pieces, k, min(start + 1.0, pieces[k, END]))[1]
                if k > table.first[side]:
                    before = piece_derivatives(pieces, k - 1, start)[0]
                    turn = piece_derivatives(pieces, k, start)[0] - before
                    noise = 1e-12 * (abs(before) + abs(pieces[k - 1, C1]))
                    concave &= not jumps and turn <= noise
                    convex &= turn >= -noise
                concave &= bend <= 0.0
                convex &= bend >= 0.0 and not jumps
        shapes[s] = CONCAVE if concave else CONVEX if convex else MIXED
