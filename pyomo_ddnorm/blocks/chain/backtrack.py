"""The backward pass: from the root down, the value of each vertex on a shortest path."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.chain.arcs import Arcs, plus
from pyomo_ddnorm.blocks.chain.quadratics import (
    Quadratic,
    clip,
    combined,
    end_of,
    height,
    load,
    lowest,
    margin,
)
from pyomo_ddnorm.blocks.chain.sweep import Layout, Tape
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT

_DRIFT = 1e-9  # margins add up to less than this share along any run of links


class Trace(NamedTuple):
    x: Floats  # less the centre
    state: Ints
    link: Floats  # of each vertex, if it is at an end of its arc, and else NaN
    loss: Floats  # what merging took off the path as each vertex was folded in
    split: Floats  # and where to branch on its parent to get that back


@lean_kernel
def retreat(layout: Layout, arcs: Arcs, tape: Tape, trace: Trace, first: int, stop: int) -> None:
    """Undo the folds of vertices first:stop, from the last."""
    for v in range(stop - 1, first - 1, -1):
        parent = layout.parent[v]
        own_link = len(layout.parent) + 1 + v
        y = trace.x[parent]
        state = trace.state[parent]
        u = layout.gain[v] * y + layout.offset[v]
        slack = 4.0 * margin(
            u, layout.magnitude[v] + abs(layout.gain[v]) * layout.magnitude[parent]
        )
        old = tape.before[v, 0]
        known = tape.before[v, 1]
        f = tape.family[v, 0]
        best = np.inf
        trace.x[v] = u
        trace.link[v] = np.nan
        trace.state[v] = 0
        for own in range(min(known, state + 1)):
            rest = _value_near(tape, old + own, y, layout.magnitude[parent])
            if rest == np.inf or plus(layout.radices, own, state - own) < 0:
                continue
            for k in range(arcs.first[own_link], arcs.first[own_link + 1]):
                source = state - own - arcs.step[k]
                if source < tape.family[v, 1] and plus(layout.radices, source, arcs.step[k]) >= 0:
                    value, x, link = _best_step(tape, f + source, arcs, k, u, slack)
                    if rest + value < best:
                        best = rest + value
                        trace.x[v] = x
                        trace.link[v] = link
                        trace.state[v], trace.state[parent] = source, own
        made = tape.family[parent, 0] + state
        if state < tape.family[parent, 1] and not np.isnan(tape.split[made]):
            trace.loss[v] = best - _value_near(tape, made, y, layout.magnitude[parent])
            trace.split[v] = tape.split[made]
        tape.family[parent, 0], tape.family[parent, 1] = old, known


@inner
def _value_near(tape: Tape, f: int, x: float, magnitude: float) -> float:
    function = tape.rows[tape.first[f] : tape.first[f + 1]]
    least = np.inf
    left = -np.inf
    slack = margin(x, magnitude)
    for i in range(len(function)):
        right = end_of(function, i)
        if left - slack <= x <= right + slack:
            least = min(least, height(load(function, i), x))
        left = right
    return least


@inner
def _best_step(
    tape: Tape, f: int, arcs: Arcs, k: int, u: float, slack: float
) -> tuple[float, float, float]:
    """The least of function(x) + arc(x - u), that x, and x - u if it is at an end of the arc."""
    function = tape.rows[tape.first[f] : tape.first[f + 1]]
    low = arcs.left[k]
    high = end_of(arcs.rows, k)
    q = load(arcs.rows, k)
    moved = Quadratic(q.at + u, q.value, q.slope, q.curve)
    left = -np.inf
    slack += 4.0 * max(margin(low, 0.0), margin(high, 0.0))
    best, best_x, link = np.inf, u, np.nan
    for i in range(len(function)):
        right = end_of(function, i)
        p = load(function, i)
        a, b = max(left, u + low), min(right, u + high)
        if p.value < np.inf and a <= b + slack:
            x = lowest(combined(p, 1.0, moved, a, b), a, b) if a < b else clip(a, left, right)
            d = low if x <= u + low else high if x >= u + high else np.nan
            value = height(p, x) + height(q, x - u if np.isnan(d) else d)
            if value < best:
                best, best_x, link = value, x, d
        left = right
    return best, best_x, link


@lean_kernel
def settle(layout: Layout, offset: Floats, arcs: Arcs, trace: Trace, x: Floats) -> None:
    """Fill in x, in the model's own terms, so that its zeros and tight links hold exactly.

    A vertex at an end of one of its arcs is pinned there. Tight links carry pins up, and then
    carry all values down.
    """
    size = len(layout.parent)
    pinned = trace.state
    for v in range(size + 1):
        near = 8.0 * margin(trace.x[v], layout.magnitude[v])
        x[v] = trace.x[v] + layout.centre[v]
        pinned[v] = False
        for k in range(arcs.first[v], arcs.first[v + 1]):
            for end in (arcs.left[k], end_of(arcs.rows, k)):
                miss = abs(end - layout.centre[v] - trace.x[v])
                if miss <= near:
                    x[v] = end
                    pinned[v] = True
                    near = miss
    for v in range(size):
        parent = layout.parent[v]
        if pinned[v] and not pinned[parent] and not np.isnan(trace.link[v]):
            y = (x[v] - trace.link[v] - offset[v]) / layout.gain[v]
            scale = abs(y) + abs(trace.x[parent]) + layout.magnitude[parent]
            if abs(y - x[parent]) <= _DRIFT * scale + 8.0 * margin(y, 1e-120):
                x[parent] = y
                pinned[parent] = True
    for v in range(size - 1, -1, -1):
        if not np.isnan(trace.link[v]):
            pull = layout.gain[v] * x[layout.parent[v]]
            value = pull + (offset[v] + trace.link[v])
            if trace.link[v] != 0.0:  # rounding must not carry it past a jump of its term
                inward = 4 * UNIT * (abs(pull) + abs(value) + abs(offset[v]))
                value -= inward if trace.link[v] > 0.0 else -inward
            if not (pinned[v] and abs(value - x[v]) <= 64 * UNIT * (abs(pull) + abs(x[v]))):
                x[v] = value
