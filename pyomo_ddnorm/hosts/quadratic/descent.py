"""Kernels of the local search: exact moves of one variable, and tangents of the scale functions."""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Shapes, State, Terms
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import shape_variable
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.vectors import add_multiple
from pyomo_ddnorm.scales.arcs import tilted_minimum
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    END,
    START,
    ScaleTable,
    piece_beyond,
    piece_derivatives,
    piece_value,
    scale_value,
)


@lean_kernel
def fill_tangents(terms: Terms, table: ScaleTable, state: State, tangents: Floats) -> None:
    """Give each entry a convex scale function that meets its own at state.x, and that lies above it
    if that is concave. Narrows the domain to where this holds: rows 2e and 2e + 1 are entry e's.
    """
    rows = table.pieces
    for j in range(len(state.x)):
        x = state.x[j]
        for e in range(terms.first[j], terms.first[j + 1]):
            for negative in range(2):
                side, at = 2 * terms.scale[e] + negative, 2 * e + negative
                k = piece_beyond(table, side, abs(x) * (1.0 - 2e-16))
                slope, bend = piece_derivatives(rows, k, abs(x))
                for column in range(rows.shape[1]):
                    tangents[at, column] = rows[k, column] if bend > 0.0 else 0.0
                tangents[at, START], tangents[at, END] = 0.0, np.inf
                if bend > 0.0 or (rows[k, C2] == 0.0 and bend == 0.0 and slope == 0.0):
                    for column in range(C0, rows.shape[1]):
                        tangents[at, column] = rows[k, column]
                    if x != 0.0 or rows[k, C0] == 0.0:
                        continue
                if x == 0.0 and (rows[k, C0] > 0.0 or slope > 1e30):  # a jump or a cusp holds it
                    state.lower[j], state.upper[j] = (
                        max(state.lower[j], 0.0),
                        min(state.upper[j], 0.0),
                    )
                else:
                    tangents[at, C1] = max(slope, 0.0)
                    tangents[at, C0] = piece_value(rows, k, abs(x)) - tangents[at, C1] * abs(x)
            if x != 0.0 and tangents[2 * e + (x < 0.0), C0] != 0.0:
                state.hole[j] = 0.0
                if x > 0.0:
                    state.lower[j] = max(state.lower[j], 0.0)
                else:
                    state.upper[j] = min(state.upper[j], 0.0)


@lean_kernel
def descend_greedily(
    terms: Terms,
    table: ScaleTable,
    state: State,
    shapes: Shapes,
    members: Ints,
    hessian: Floats,
    gradient: Floats,
    moves: int,
) -> None:
    """Make the best exact move of one member, over and over, on a quadratic model of the smooth
    part. Scale constraints count at their multipliers.
    """
    x, arcs, least_gain = state.x, shapes.arcs, 0.0
    for a in range(len(members)):
        shape_variable(terms, table, state, shapes, members[a], 0.5 * hessian[a, a])
    for _ in range(moves):
        chosen, target, gain = -1, 0.0, least_gain
        for a in range(len(members)):
            j = members[a]
            u = hessian[a, a] * x[j] - gradient[a]
            least, where = tilted_minimum(arcs, terms.arc_first[j], shapes.arc_end[j], u)
            now = x[j] * (0.5 * hessian[a, a] * x[j] - u)
            for e in range(terms.first[j], terms.first[j + 1] if x[j] != 0.0 else 0):
                now += shapes.weights[e] * scale_value(table, terms.scale[e], x[j])
            if gain < now - least < np.inf:
                chosen, target, gain = a, where + 0.0, now - least
        if chosen < 0:
            return
        add_multiple(target - x[members[chosen]], hessian[chosen], gradient)
        x[members[chosen]], least_gain = target, max(least_gain, 1e-7 * gain)
