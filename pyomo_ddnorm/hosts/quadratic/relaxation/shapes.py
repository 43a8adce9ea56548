"""Each variable's own function at a node: its arcs, and its envelope once that is needed."""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Shapes, State, Terms, is_gone
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.arcs import build_arcs
from pyomo_ddnorm.scales.envelope import (
    build_envelope,
    segment_at,
)
from pyomo_ddnorm.scales.pieces import ScaleTable


@inner
def shape_variable(
    terms: Terms, table: ScaleTable, state: State, shapes: Shapes, j: int, curvature: float
) -> None:
    """Build the arcs of curvature x^2 + variable j's scale terms, each at its row's multiplier."""
    begin, end = terms.first[j], terms.first[j + 1]
    for e in range(begin, end):
        shapes.weights[e] = terms.weight[e] * state.multipliers[terms.row[e]]
    least, at = terms.least[j], terms.arc_first[j]
    scales, weights = terms.scale[begin:end], shapes.weights[begin:end]
    for part in range(3 if least > 0.0 else 1):  # a least size leaves three intervals
        lower, upper = state.lower[j], state.upper[j]
        if least > 0.0:
            lower = max(lower, (-np.inf, 0.0, least)[part])
            upper = min(upper, (-least, 0.0, np.inf)[part])
        at = build_arcs(
            table, scales, weights, curvature, lower, upper, state.hole[j], shapes.arcs, at
        )
    shapes.arc_end[j] = at
    shapes.segment_end[j] = -1


@inner
def shape_all(terms: Terms, table: ScaleTable, state: State, shapes: Shapes) -> None:
    shapes.segment_begin[-1] = 0
    for j in range(len(state.x)):
        if not is_gone(state, j):
            shape_variable(terms, table, state, shapes, j, terms.curvature[j])
        state.x[j] = min(max(state.x[j], state.lower[j]), state.upper[j])


@inner
def envelope_segment(terms: Terms, shapes: Shapes, j: int, x: float) -> int:
    """The segment of variable j's envelope that holds x. Envelopes are built on first use."""
    if shapes.segment_end[j] < 0:
        begin = shapes.segment_begin[j] = shapes.segment_begin[-1]
        shapes.segment_end[j] = shapes.segment_begin[-1] = build_envelope(
            shapes.arcs, terms.arc_first[j], shapes.arc_end[j], shapes.segments, begin
        )
    return segment_at(shapes.segments, shapes.segment_begin[j], shapes.segment_end[j], x)
