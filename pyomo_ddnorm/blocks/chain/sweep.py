"""The forward pass: a layer for each vertex, with its least cost so far as a function of its value.

With limits on counts, a layer is a *family*, which has one such function for each count state.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.chain.arcs import Arcs, plus
from pyomo_ddnorm.blocks.chain.convolution import is_free_jump, least_of, push_convolution
from pyomo_ddnorm.blocks.chain.envelopes import (
    Envelope,
    empty,
    finish,
    push_piece,
    push_sum,
    write_image,
)
from pyomo_ddnorm.blocks.chain.narrowing import narrow, write_tidy
from pyomo_ddnorm.blocks.chain.quadratics import Full, Quadratic, end_of, load, margin
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

_WORK_PER_CALL = 1 << 21


class Layout(NamedTuple):
    """A chain in terms of x - centre. `lower` and `upper` restrict x itself."""

    parent: Ints
    gain: Floats
    offset: Floats
    centre: Floats
    lower: Floats
    upper: Floats
    magnitude: Floats  # the size of the numbers whose rounding moves a vertex's breaks
    link_magnitude: Floats  # the same for a link's map, and 0 if that is exact
    radices: Ints
    states: int  # their product
    width: int
    ceiling: float
    slack: float  # a state that is worse than another by more than this can be dropped


class Tape(NamedTuple):
    """Function f is rows[first[f]:first[f+1]]. A family is (its first function, how many)."""

    rows: Floats
    first: Ints
    split: Floats  # for a function that was narrowed, where to branch, and else NaN
    family: Ints  # of each vertex, with its children so far
    before: Ints  # the parent's family, as it was before each vertex was folded in


class Progress(NamedTuple):
    """Each is an array of one number, which the kernel updates."""

    vertex: Ints  # the next one
    functions: Ints  # on the tape
    widest: Ints  # the most nodes in one of them
    merges: Ints
    error: Floats  # the most that rounding can have added


@inner
def _is_empty(rows: Floats, i: int) -> bool:
    return end_of(rows, i) == np.inf and load(rows, i).value == np.inf


@lean_kernel
def advance(
    layout: Layout,
    arcs: Arcs,
    tape: Tape,
    progress: Progress,
    envelope: Envelope,
    message: Floats,
    starts: Ints,
    stop: int,
) -> None:
    """Fold vertices into their parents up to `stop`, or for a while. May raise `Full`."""
    work = 0
    empty(envelope)
    while progress.vertex[0] < stop and work < _WORK_PER_CALL:
        v = progress.vertex[0]
        for w in (v, layout.parent[v]):
            if tape.family[w, 1] == 0:
                _open(layout, arcs, tape, progress, envelope, w)
        states, passed, effort = _send(
            layout, arcs, tape, envelope, message, starts, v, progress.merges[0]
        )
        work += effort + _receive(
            layout, tape, progress, envelope, message, starts[: states + 1], v
        )
        progress.error[0] += passed
        progress.vertex[0] += 1


@inner
def _open(
    layout: Layout, arcs: Arcs, tape: Tape, progress: Progress, envelope: Envelope, v: int
) -> None:
    """A vertex's own cost. Its intervals grow by a margin, so that single points have a width."""
    centre = layout.centre[v]
    magnitude = layout.magnitude[v]
    states = 1
    for k in range(arcs.first[v], arcs.first[v + 1]):
        states = max(states, arcs.step[k] + 1)
    f = progress.functions[0]
    error = 0.0
    for state in range(states):
        for k in range(arcs.first[v], arcs.first[v + 1]):
            left = max(arcs.left[k], layout.lower[v]) - centre
            right = min(end_of(arcs.rows, k), layout.upper[v]) - centre
            if arcs.step[k] == state and left <= right:
                q = load(arcs.rows, k)
                q = Quadratic(q.at - centre, q.value, q.slope, q.curve)
                push_piece(
                    envelope, left - margin(left, magnitude), right + margin(right, magnitude), q
                )
        error = max(error, _record(layout, tape, envelope, f + state, v)[1])
    tape.family[v, 0], tape.family[v, 1] = f, states
    progress.functions[0] += states
    progress.error[0] += error


@inner
def _record(layout: Layout, tape: Tape, envelope: Envelope, f: int, v: int) -> tuple[int, float]:
    """Put the envelope on the tape as function f. Returns its width and its rounding error."""
    if f >= len(tape.split):
        raise Full
    found = envelope.rows[: finish(envelope)]
    stop, nodes, error = write_tidy(
        found, layout.ceiling, layout.magnitude[v], tape.rows, tape.first[f]
    )
    tape.first[f + 1] = stop
    tape.split[f] = np.nan
    return nodes, error


@inner
def _send(
    layout: Layout,
    arcs: Arcs,
    tape: Tape,
    envelope: Envelope,
    message: Floats,
    starts: Ints,
    v: int,
    merges: int,
) -> tuple[int, float, int]:
    """The cost of v's subtree as a family over its parent: the states, an error, and the work."""
    link = len(layout.parent) + 1 + v
    f, known = tape.family[v, 0], tape.family[v, 1]
    states = known
    jump = worst = np.inf
    passed = 0.0
    work = 0
    for k in range(arcs.first[link], arcs.first[link + 1]):
        states = min(max(states, known + arcs.step[k]), layout.states)
        if is_free_jump(arcs, k):
            jump = min(jump, load(arcs.rows, k).value)
    if layout.slack < np.inf and not merges:  # a jump from the best state is a true path
        worst = least_of(tape.rows[tape.first[f] : tape.first[f + known]]) + jump + layout.slack
    for state in range(states):
        missed = 0.0
        for k in range(arcs.first[link], arcs.first[link + 1]):
            source = state - arcs.step[k]
            if source < known and plus(layout.radices, source, arcs.step[k]) >= 0:
                function = tape.rows[tape.first[f + source] : tape.first[f + source + 1]]
                if worst == np.inf or least_of(function) + load(arcs.rows, k).value <= worst:
                    missed += push_convolution(envelope, function, arcs, link, k)
                    work += 4 * len(function)
        found = envelope.rows[: finish(envelope)]
        passed = max(passed, missed)
        gain = layout.gain[v]
        offset = layout.offset[v]
        magnitude = layout.link_magnitude[v]
        starts[state + 1] = write_image(found, gain, offset, 0.0, magnitude, message, starts[state])
    return states, passed, work + states


@inner
def _receive(
    layout: Layout,
    tape: Tape,
    progress: Progress,
    envelope: Envelope,
    message: Floats,
    starts: Ints,
    v: int,
) -> int:
    """Add a message to the family of v's parent. Returns the work."""
    parent = layout.parent[v]
    sent = len(starts) - 1
    old, known = tape.family[parent, 0], tape.family[parent, 1]
    f = progress.functions[0]
    states = min(known + sent - 1, layout.states)
    error = 0.0
    work = 0
    for state in range(states):
        for own in range(max(state - sent + 1, 0), min(known, state + 1)):
            if plus(layout.radices, own, state - own) >= 0:
                i, j = tape.first[old + own], starts[state - own]
                if not (_is_empty(tape.rows, i) or _is_empty(message, j)):
                    push_sum(envelope, tape.rows, i, message, j)
                    work += tape.first[old + own + 1] - i
        nodes, charge = _record(layout, tape, envelope, f + state, parent)
        if nodes > layout.width:
            first, stop = tape.first[f + state], tape.first[f + state + 1]
            if stop - first > len(envelope.rows):
                raise Full
            stop, middle = narrow(tape.rows, first, stop, nodes - layout.width, envelope.rows[:, 0])
            tape.first[f + state + 1] = stop
            tape.split[f + state] = middle
            work += nodes * (nodes - layout.width)
            progress.merges[0] += 1
        progress.widest[0] = max(progress.widest[0], min(nodes, layout.width))
        error = max(error, charge)
    tape.before[v, 0], tape.before[v, 1] = old, known
    tape.family[parent, 0], tape.family[parent, 1] = f, states
    progress.functions[0] += states
    progress.error[0] += error
    return work + known * sent
