"""Judge a relaxed point, and choose where to split its domain: size first, and sign later."""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Model, Shapes, State, Terms, Work
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import envelope_segment
from pyomo_ddnorm.hosts.quadratic.switching import is_in, is_too_small
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.arcs import CONVEX
from pyomo_ddnorm.scales.envelope import LEFT, RIGHT, segment_value
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    COEF,
    START,
    ScaleTable,
    holds_zero,
    least_value,
    scale_value,
)

NONE, SIZE, SIGN, INTEGER = range(4)
_INTEGRALITY = 1e-9
_KNEE = 0.85  # the first split, as a share of the size at which a penalty turns flat
_JUMP_LEAN = 0.7  # see `_lean_to_size`
_LEAST_SHARE = 0.35  # of a bridge, for each child


@inner
def judge(model: Model, state: State, work: Work, overspent: Floats) -> tuple[float, float, bool]:
    """The objective at state.x, that plus the price of its overspending, and whether it is within
    every budget. Fills `overspent` for each row.
    """
    rows, terms, x = model.rows, model.terms, state.x
    for i in range(len(overspent) - 1):
        overspent[i] = work.residuals[i]
    overspent[-1], fractional = work.tally.own_value, False
    for j in range(len(x)):
        fractional |= is_too_small(terms.least, state, j)
        if x[j] != 0.0:
            overspent[-1] += terms.curvature[j] * x[j] * x[j]
            fractional |= rows.integer[j] and abs(x[j] - np.rint(x[j])) > _INTEGRALITY
            for e in range(terms.first[j], terms.first[j + 1]):
                overspent[terms.row[e]] += terms.weight[e] * scale_value(
                    model.table, terms.scale[e], x[j]
                )
    objective = merit = overspent[-1]
    within = not fractional
    for i in terms.budgets:
        alone = rows.start[i] == rows.start[i + 1]
        overspent[i] -= min(1e-8 * abs(rows.upper[i]), 1e-7) if alone else 1e-7
        if overspent[i] > 0.0:
            within = False
            merit += state.multipliers[i] * overspent[i] if state.multipliers[i] > 0.0 else np.inf
    return objective, np.inf if fractional else merit, within


@inner
def _size_split(
    terms: Terms, table: ScaleTable, state: State, j: int, left: float, right: float
) -> tuple[int, float]:
    """How to split variable j, whose value lies on a bridge from `left` to `right`."""
    x, hole, rows = state.x[j], state.hole[j], table.pieces
    near, far = (left, right) if x > 0.0 else (-right, -left)
    near = max(near, hole, 0.0)
    if far == np.inf:
        target = max(abs(x), 2.0 * near)
    else:
        target = min(
            max(abs(x), near + _LEAST_SHARE * (far - near)), far - _LEAST_SHARE * (far - near)
        )
    split, distance = target, np.inf
    for e in range(terms.first[j], terms.first[j + 1]):
        side = 2 * terms.scale[e] + (x < 0.0)
        first, last = table.first[side], table.first[side + 1] - 1
        if rows[first, C0] > 0.0 and holds_zero(state.lower[j], state.upper[j], hole):
            return SIZE, 0.0
        flat = rows[last, C1] == 0.0 and rows[last, C2] == 0.0 and rows[last, COEF] == 0.0
        if flat and last > first and rows[last - 1, C2] < 0.0:  # it levels off smoothly
            knee = _KNEE * rows[last, START]
            if 1.2 * near < knee < 0.9 * far:
                return SIZE, knee
            if far < np.inf:
                continue
        for k in range(first + 1, last + 1):
            corner = rows[k, START]
            if near <= corner < far and corner > hole and abs(corner - target) < distance:
                split, distance = corner, abs(corner - target)
    if hole >= 0.0 and left < 0.0 < right and state.lower[j] < -hole and state.upper[j] > hole:
        return SIGN, 0.0
    usable = hole < split < far and far - near > 1e-12 * near and 1e-200 < split < 1e100
    return SIZE if usable else NONE, split


@inner
def _lean_to_size(terms: Terms, table: ScaleTable, j: int) -> float:
    """How far the choice goes by a variable's size, and not by its envelope's error.

    The more abruptly a function leaves zero, the more a large entry settles.
    """
    lean = 0.15
    for e in range(terms.first[j], terms.first[j + 1]):
        k = table.first[2 * terms.scale[e]]
        if table.pieces[k, C0] > 0.0:
            return _JUMP_LEAN
        lean = 0.35 if table.pieces[k, COEF] > 0.0 else lean
    return lean


@inner
def choose_split(
    model: Model,
    state: State,
    shapes: Shapes,
    overspent: Floats,
    within: bool,
    negligible: float,
) -> tuple[int, int, float]:
    """The kind of split, its variable and its place. NONE if the relaxation is exact."""
    rows, terms, table, segments = model.rows, model.terms, model.table, shapes.segments
    kind, variable, place, best, total = NONE, -1, 0.0, (0, 0.0), 0.0
    for j in range(len(state.x)):
        x, lower, upper, hole = state.x[j], state.lower[j], state.upper[j], state.hole[j]
        if lower == upper or (x == 0.0 and holds_zero(lower, upper, hole)):
            continue
        fraction = abs(x - np.rint(x)) if rows.integer[j] else 0.0
        if fraction > _INTEGRALITY:
            score = (4 if upper - lower <= 1.0 else 2, fraction)
            if score > best:
                kind, variable, place, best = INTEGER, j, math.floor(x), score
        if is_too_small(terms.least, state, j):
            # x is a mixture of 0 and the least size, or of both signs. This is its variance.
            size, least = abs(x) * model.smooth.norms[j], terms.least[j]
            spread = (least - abs(x)) * (least + abs(x) if is_in(state, j) else abs(x))
            excess = terms.curvature[j] * spread + 1e-200
            score = (3, excess ** (1.0 - _JUMP_LEAN) * (size * size + 1e-200) ** _JUMP_LEAN)
            if score > best:
                kind, variable, place, best = SIGN if is_in(state, j) else SIZE, j, 0.0, score
            continue
        if terms.first[j] == terms.first[j + 1]:
            continue
        k = envelope_segment(terms, shapes, j, x)
        paid, avoidable = terms.curvature[j] * x * x, 0.0
        for e in range(terms.first[j], terms.first[j + 1]):
            value, i = terms.weight[e] * scale_value(table, terms.scale[e], x), terms.row[e]
            paid += state.multipliers[i] * value
            if i < len(overspent) - 1 and overspent[i] > 0.0:
                least = terms.weight[e] * least_value(table, terms.scale[e], lower, upper, hole)
                avoidable = max(avoidable, (value - least) / (abs(rows.upper[i]) + overspent[i]))
        excess = paid - segment_value(segments, k, x) if segments[k, CONVEX] == 0.0 else 0.0
        total += max(excess, 0.0)
        size, left, right = abs(x) * model.smooth.norms[j], segments[k, LEFT], segments[k, RIGHT]
        if excess > max(0.01 * negligible, 1e-13 * paid):
            lean = _lean_to_size(terms, table, j)
            score = (3, excess ** (1.0 - lean) * (size * size + 1e-200) ** lean)
        elif avoidable > 1e-12:  # no multiplier sees the broken budget
            score, left, right = (1, avoidable * (size + 1e-100)), lower, upper
        else:
            continue
        if score > best:
            way, where = _size_split(terms, table, state, j, left, right)
            if way != NONE:
                kind, variable, place, best = way, j, where, score
    return NONE if within and total <= negligible else kind, variable, place


@inner
def split(first: State, second: State, kind: int, j: int, place: float) -> None:
    """Divide a domain between two copies of it. `first` is the one to search first."""
    if kind == SIZE:
        first.hole[j] = max(first.hole[j], place)
        second.lower[j], second.upper[j] = max(second.lower[j], -place), min(second.upper[j], place)
        return
    above = place + 1.0 if kind == INTEGER else 0.0
    up, down = (first, second) if first.x[j] >= 0.5 * (place + above) else (second, first)
    up.lower[j], down.upper[j] = max(up.lower[j], above), min(down.upper[j], place)
