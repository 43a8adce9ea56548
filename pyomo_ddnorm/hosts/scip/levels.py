"""What the bounds on x and on t = scale(x) say about each other.

SCIP's domains have no holes, so a lower bound on t carries one: x lies outside that level set.
Only points with t = scale(x) need survive, and every branching is then a plain change of bounds.
"""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.scales.pieces import ScaleTable, least_value, scale_value, side_reach
from pyomo_ddnorm.search.propagation import tidy_domain


@lean_kernel
def link_levels(
    table: ScaleTable,
    scales: Ints,
    variables: Ints,
    integer: Bools,
    noise: Floats,
    lower: Floats,
    upper: Floats,
    hole: Floats,
) -> bool:
    """Tighten the bounds of x and t in place, and fill in holes. False if nothing is left.

    A bound that SCIP derived may be off by its noise, which must not push x over a jump.
    """
    size = len(hole)
    for e in range(len(scales)):
        j, t, side = variables[e], size + e, 2 * scales[e]
        if upper[t] < np.inf:
            most = upper[t] + noise[t] + 1e-9 * upper[t]
            lower[j] = max(lower[j], -side_reach(table, side + 1, most))
            upper[j] = min(upper[j], side_reach(table, side, most))
        least = lower[t] - noise[t] - 1e-9 * lower[t]
        if least > 0.0:
            # Reaches are rounded up, and a hole must not be. Past a jump it needs no rounding.
            right, left = side_reach(table, side, least), side_reach(table, side + 1, least)
            if scale_value(table, scales[e], right) > least:
                right *= 1.0 - 1e-11
            if scale_value(table, scales[e], -left) > least:
                left *= 1.0 - 1e-11
            goes_right, goes_left = upper[j] > right, lower[j] < -left
            if not (goes_right or goes_left):
                return False
            rim = min(right if goes_right else np.inf, left if goes_left else np.inf)
            hole[j] = max(hole[j], rim)
            if not goes_left:
                lower[j] = max(lower[j], right)
            elif not goes_right:
                upper[j] = min(upper[j], -left)
        if not tidy_domain(j, integer[j], lower, upper, hole):
            return False
    for e in range(len(scales)):
        j, t = variables[e], size + e
        lower[t] = max(lower[t], least_value(table, scales[e], lower[j], upper[j], hole[j]))
        ends = scale_value(table, scales[e], lower[j]), scale_value(table, scales[e], upper[j])
        upper[t] = max(min(upper[t], max(ends[0], ends[1])), lower[t])
    return True
