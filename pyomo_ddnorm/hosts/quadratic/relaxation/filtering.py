"""Shrink domains to the values that can still beat the incumbent, at the last dual point."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.convolution import extend_paths, longest_around
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Model
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    DUAL,
    EFFORT,
    MINIMUM,
    SLOPE,
    Shapes,
    State,
    Terms,
    Work,
    is_gone,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.arcs import SIGN, arc_minimum, build_arcs, sublevel_domain
from pyomo_ddnorm.scales.pieces import END, START, least_value, side_reach


class Layers(NamedTuple):
    """Scratch space for a diagram: a row for each layer and one more, a column for each state."""

    gains: Floats
    before: Floats
    after: Floats
    arcs: Floats


@inner
def filter_variables(terms: Terms, state: State, shapes: Shapes, work: Work, cutoff: float) -> None:
    """Keep the values at which a variable alone does not lift the bound to the cutoff."""
    spare = (cutoff - work.numbers[DUAL]) * (1.0 + 1e-9)
    for j in range(len(state.x) if spare < np.inf else 0):
        if state.lower[j] < state.upper[j]:
            least = work.by_variable[MINIMUM, j]
            lower, upper, hole = sublevel_domain(
                shapes.arcs,
                terms.arc_first[j],
                shapes.arc_end[j],
                work.by_variable[SLOPE, j],
                least + spare + 1e-14 * abs(least),
            )
            state.lower[j], state.upper[j] = max(state.lower[j], lower), min(state.upper[j], upper)
            if terms.first[j] < terms.first[j + 1]:
                state.hole[j] = max(state.hole[j], hole)
    work.numbers[EFFORT] += 300.0 * len(state.x)


@inner
def _label_arcs(
    model: Model,
    state: State,
    shapes: Shapes,
    work: Work,
    i: int,
    e: int,
    unit: float,
    layers: Layers,
) -> None:
    """The gain of spending under c + 1 units on one entry: the best of u x - h(x), where h leaves
    out this row's own term, counted from the variable's share of the bound.
    """
    rows, terms, table, arcs = model.rows, model.terms, model.table, layers.arcs
    j, scale, weight = rows.entry_variable[e], rows.entry_scale[e], rows.entry_weight[e]
    lower, upper, hole = state.lower[j], state.upper[j], state.hole[j]
    begin, end, gains = terms.first[j], terms.first[j + 1], layers.gains[e - rows.entry_start[i]]
    for own in range(begin, end):
        price = 0.0 if terms.row[own] == i else state.multipliers[terms.row[own]]
        shapes.weights[own] = price * terms.weight[own]
    scales, weights = terms.scale[begin:end], shapes.weights[begin:end]
    count = build_arcs(
        table, scales, weights, terms.curvature[j], lower, upper, hole, arcs, begin * 0
    )
    least, u = least_value(table, scale, lower, upper, hole), work.by_variable[SLOPE, j]
    share = 0.0 if is_gone(state, j) else work.by_variable[MINIMUM, j]
    for cost in range(len(gains)):
        budget, best = least + (cost + 1.0) * unit / weight, np.inf
        for k in range(count):
            far = min(side_reach(table, 2 * scale + (arcs[k, SIGN] < 0.0), budget), arcs[k, END])
            if far >= arcs[k, START]:
                best = min(best, arc_minimum(arcs, k, u, arcs[k, START], far)[0])
        gains[cost] = share - best


@inner
def filter_by_diagram(
    model: Model, state: State, shapes: Shapes, work: Work, i: int, cutoff: float, layers: Layers
) -> float:
    """Enforce scale constraint i by a diagram, not by its multiplier. Returns the bound.

    The row has no linear part, and at most one entry for each variable.
    """
    rows, table = model.rows, model.table
    first, count = rows.entry_start[i], rows.entry_start[i + 1] - rows.entry_start[i]
    states, budget = layers.gains.shape[1], rows.upper[i] * (1.0 + 1e-10)
    for e in range(first, first + count):
        j = rows.entry_variable[e]
        paid = least_value(
            table, rows.entry_scale[e], state.lower[j], state.upper[j], state.hole[j]
        )
        budget -= rows.entry_weight[e] * paid
    if not budget > 0.0 or work.numbers[DUAL] == -np.inf:
        return -np.inf
    # Spending rounds down to whole units, which add up to less than `states`.
    unit = budget / (states - 1e-3)
    for s in range(states):
        layers.before[0, s] = layers.after[count, s] = 0.0
    for layer in range(count):
        _label_arcs(model, state, shapes, work, i, first + layer, unit, layers)
        if layers.gains[layer, states - 1] == np.inf:
            return -np.inf
        extend_paths(layers.before[layer], layers.gains[layer], layers.before[layer + 1])
    work.numbers[EFFORT] += count * states * (states + 200.0)
    base = work.numbers[DUAL] + state.multipliers[i] * rows.upper[i]
    base -= 1e-12 * (abs(base) + state.multipliers[i] * abs(rows.upper[i]))
    bound = base - layers.before[count, states - 1]
    for layer in range(count - 1 if bound < cutoff < np.inf else -1, -1, -1):
        gains, after = layers.gains[layer], layers.after[layer + 1]
        extend_paths(after, gains, layers.after[layer])
        cheapest, dearest = states, -1
        for cost in range(states):
            if base - gains[cost] - longest_around(layers.before[layer], after, cost) < cutoff:
                cheapest, dearest = min(cheapest, cost), cost
        e = first + layer
        j, scale, step = rows.entry_variable[e], rows.entry_scale[e], unit / rows.entry_weight[e]
        least = least_value(table, scale, state.lower[j], state.upper[j], state.hole[j])
        most = least + (dearest + 1.0) * step
        state.lower[j] = max(state.lower[j], -side_reach(table, 2 * scale + 1, most))
        state.upper[j] = min(state.upper[j], side_reach(table, 2 * scale, most))
        if cheapest > 0:
            floor = least + cheapest * step * (1.0 - 1e-9)
            rim = min(side_reach(table, 2 * scale, floor), side_reach(table, 2 * scale + 1, floor))
            state.hole[j] = max(state.hole[j], rim * (1.0 - 1e-9))
    return bound
