"""Reduced-cost fixing: keep the values that can beat the incumbent, at the last dual point."""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Shapes, State, Terms, Work
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.arcs import SIGN, sublevel_domain


@inner
def filter_variables(terms: Terms, state: State, shapes: Shapes, work: Work, cutoff: float) -> None:
    """Keep the values at which a variable alone does not lift the bound to the cutoff."""
    spare, dual, arcs = (cutoff - work.tally.dual) * (1.0 + 1e-9), work.dual, shapes.arcs
    for j in range(len(state.x) if spare < np.inf else 0):
        if state.lower[j] < state.upper[j]:
            level = dual.minimum[j] + spare + 1e-14 * abs(dual.minimum[j])
            lower, upper, hole = np.inf, -np.inf, np.inf
            for k in range(terms.arc_first[j], shapes.arc_end[j]):
                slope = dual.slope[j] + dual.error[j] * arcs[k, SIGN]
                low, high, gap = sublevel_domain(arcs, k, k + 1, slope, level)
                lower, upper, hole = min(lower, low), max(upper, high), min(hole, gap)
            state.lower[j], state.upper[j] = max(state.lower[j], lower), min(state.upper[j], upper)
            if terms.first[j] < terms.first[j + 1] or terms.least[j] > 0.0:
                state.hole[j] = max(state.hole[j], hole)
    work.tally.effort += 300.0 * len(state.x)
