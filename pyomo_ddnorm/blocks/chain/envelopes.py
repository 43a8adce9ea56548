"""Sums, images and lower envelopes of piecewise quadratic functions."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.chain.quadratics import (
    COLUMNS,
    TIE,
    Quadratic,
    clip,
    combined,
    constant,
    end_of,
    extend,
    extremes,
    height,
    load,
    margin,
    raised,
    roots,
    same,
    store,
)
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner

_HUGE = 1e140
_PUSHES, _HEIGHT = range(2)  # the places in an envelope's tally


class Envelope(NamedTuple):
    """The least of the functions pushed so far, as a stack that is merged like a binary counter."""

    rows: Floats
    starts: Ints  # of the stack's functions
    tally: Ints  # how many were pushed, and the height of the stack

    @classmethod
    def with_room(cls, room: int) -> "Envelope":
        return cls(np.empty((room, COLUMNS)), np.zeros(66, np.int64), np.zeros(2, np.int64))


@inner
def empty(envelope: Envelope) -> None:
    envelope.tally[_PUSHES] = envelope.tally[_HEIGHT] = 0


@inner
def top(envelope: Envelope) -> int:
    """Where the next function is to be written."""
    return envelope.starts[envelope.tally[_HEIGHT]]


@inner
def pushed(envelope: Envelope, stop: int) -> None:
    """Take in the function that has been written from `top` to `stop`."""
    tally = envelope.tally
    tally[_PUSHES] += 1
    tally[_HEIGHT] += 1
    envelope.starts[tally[_HEIGHT]] = stop
    count = tally[_PUSHES]
    while count % 2 == 0:
        _merge_last(envelope)
        count //= 2


@inner
def push_piece(envelope: Envelope, left: float, right: float, q: Quadratic) -> None:
    rows = envelope.rows
    first = top(envelope)
    stop = extend(rows, first, first, left, constant(np.inf))
    stop = extend(rows, first, stop, right, q)
    pushed(envelope, extend(rows, first, stop, np.inf, constant(np.inf)))


@inner
def finish(envelope: Envelope) -> int:
    """Leave the envelope in rows[:stop], and return that stop. The next push starts a new one."""
    if envelope.tally[_HEIGHT] == 0:
        store(envelope.rows, top(envelope), np.inf, constant(np.inf))
        return 1
    while envelope.tally[_HEIGHT] > 1:
        _merge_last(envelope)
    empty(envelope)
    return envelope.starts[1]


@inner
def _merge_last(envelope: Envelope) -> None:
    rows = envelope.rows
    starts = envelope.starts
    depth = envelope.tally[_HEIGHT]
    first = starts[depth - 2]
    free = starts[depth]
    stop = write_least(rows, first, starts[depth - 1], free)
    for i in range(stop - free):
        store(rows, first + i, end_of(rows, free + i), load(rows, free + i))
    starts[depth - 1] = first + stop - free
    envelope.tally[_HEIGHT] = depth - 1


@inner
def write_least(rows: Floats, i: int, j: int, first: int) -> int:
    """Write the lesser of the functions at rows i and j from row `first` on. Returns the stop."""
    left = -np.inf
    stop = first
    while left < np.inf:
        right = min(end_of(rows, i), end_of(rows, j))
        p, q = load(rows, i), load(rows, j)
        if p.value == np.inf:
            p = q
        elif q.value < np.inf:
            excess = combined(p, -1.0, q, left, right)
            least, most = extremes(excess, left, right)
            tie = TIE * abs(height(p, excess.at))
            if least >= -tie and (most > tie or (stop > first and same(load(rows, stop - 1), q))):
                p = q
            elif most > tie:
                if excess.curve > 0.0 or (excess.curve == 0.0 and excess.slope < 0.0):
                    p, q = q, p  # p is the lower one outside the roots
                a, b = roots(excess)
                if a > left:
                    stop = extend(rows, first, stop, min(a, right), p)
                if b > left:
                    stop = extend(rows, first, stop, min(b, right), q)
        stop = extend(rows, first, stop, right, p)
        i, j = i + (end_of(rows, i) == right), j + (end_of(rows, j) == right)
        left = right
    return stop


@inner
def push_sum(envelope: Envelope, these: Floats, i: int, those: Floats, j: int) -> None:
    rows = envelope.rows
    first = top(envelope)
    left = -np.inf
    stop = first
    while left < np.inf:
        right = min(end_of(these, i), end_of(those, j))
        p, q = load(these, i), load(those, j)
        total = constant(np.inf)
        if p.value < np.inf and q.value < np.inf:
            total = combined(p, 1.0, q, left, right)
        stop = extend(rows, first, stop, right, total)
        i, j = i + (end_of(these, i) == right), j + (end_of(those, j) == right)
        left = right
    pushed(envelope, stop)


@inner
def write_image(
    source: Floats,
    gain: float,
    offset: float,
    lift: float,
    magnitude: float,
    rows: Floats,
    first: int,
) -> int:
    """Write y -> source(gain y + offset) + lift from row `first` on. Returns the stop.

    If the map rounds, every interval grows by a margin, and an overlap goes to the lower piece.
    So no isolated point, and no edge of a jump, is lost.
    """
    count = len(source)
    stop = first
    if gain == 1.0 and offset == 0.0 and magnitude == 0.0:
        for i in range(count):
            p = load(source, i)
            store(rows, first + i, end_of(source, i), raised(p, lift))
        return first + count
    magnitude += abs(offset / gain)
    for step in range(count):
        i = step if gain > 0.0 else count - 1 - step
        p = load(source, i)
        a = ((end_of(source, i - 1) if i else -np.inf) - offset) / gain
        b = (end_of(source, i) - offset) / gain
        left, right = (
            min(a, b) - margin(min(a, b), magnitude),
            max(a, b) + margin(max(a, b), magnitude),
        )
        if p.value == np.inf or not left < right:
            continue
        q = Quadratic((p.at - offset) / gain, p.value + lift, p.slope * gain, p.curve * gain * gain)
        if p.slope == 0.0 and p.curve == 0.0 or not max(abs(q.at), abs(q.curve)) < _HUGE:
            least = extremes(p, end_of(source, i - 1) if i else -np.inf, end_of(source, i))[0]
            q = constant(least + lift)
        while stop > first and end_of(rows, stop - 1) > left:
            before = load(rows, stop - 1)
            start = end_of(rows, stop - 2) if stop - 1 > first else -np.inf
            x = clip(left, start, _HUGE)
            if height(before, x) <= height(q, x):
                break
            if start < left:
                store(rows, stop - 1, left, before)
            else:
                stop -= 1
        stop = extend(rows, first, stop, left, constant(np.inf))
        stop = extend(rows, first, stop, right, q)
    return extend(rows, first, stop, np.inf, constant(np.inf))
