"""One shortest path through a chain's diagram, in bounded memory and under the clock.

When the tape is full, it starts again from the families that are still needed. The backward pass
then repeats the forward one from each such checkpoint.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Stopped
from pyomo_ddnorm.blocks.chain.arcs import Arcs
from pyomo_ddnorm.blocks.chain.backtrack import Trace, retreat
from pyomo_ddnorm.blocks.chain.envelopes import Envelope
from pyomo_ddnorm.blocks.chain.quadratics import COLUMNS, Full
from pyomo_ddnorm.blocks.chain.sweep import Layout, Progress, Tape, advance
from pyomo_ddnorm.numerics.arrays import Floats, Ints, runs
from pyomo_ddnorm.search.clock import Clock

MOST_ROWS = 1 << 23  # 320 MB on the tape
_MOST_SAVED_ROWS = 1 << 23  # in all checkpoints together
_MOST_SCRATCH_ROWS = 1 << 22


class _Checkpoint(NamedTuple):
    vertex: int
    merges: int
    live: Ints
    states: Ints
    first: Ints
    rows: Floats
    split: Floats


class Pass:
    def __init__(self, layout: Layout, arcs: Arcs, clock: Clock) -> None:
        self.layout = layout
        self.arcs = arcs
        self.clock = clock
        self.size = size = len(layout.parent)
        vertex, functions, widest, merges = np.zeros((4, 1), np.int64)
        self.progress = Progress(vertex, functions, widest, merges, error=np.zeros(1))
        families = np.zeros((2, size + 1, 2), np.int64)
        room = min(24 * (size + 2) * layout.states, MOST_ROWS)
        self.tape = Tape(np.empty((room, COLUMNS)), *_index(room), *families)
        self._checkpoints = [self._checkpoint()]
        self._starts = np.zeros(layout.states + 1, np.int64)
        self._make_scratch(1024)

    def forward(self) -> tuple[Floats, float]:
        """The least cost in each count state, and the most that rounding can have added to it."""
        self._run(self.size, may_restart=True)
        f, states = self.tape.family[self.size]
        first = self.tape.first[f : f + states + 1]
        values = np.minimum.reduceat(self.tape.rows[: first[-1], 2], first[:-1])
        return values, float(self.progress.error[0])

    def backward(self, state: int) -> Trace:
        size = self.size
        trace = Trace(np.zeros(size + 1), np.zeros(size + 1, np.int64), *np.zeros((3, size)))
        trace.state[size] = state
        stop = size
        for checkpoint in reversed(self._checkpoints):
            if stop < size:
                self._restore(checkpoint)
                self._run(stop, may_restart=False)
            retreat(self.layout, self.arcs, self.tape, trace, checkpoint.vertex, stop)
            stop = checkpoint.vertex
        return trace

    def _run(self, stop: int, may_restart: bool) -> None:
        progress = self.progress
        while progress.vertex[0] < stop:
            if self.clock.expired:
                raise Stopped
            try:
                scratch = self._envelope, self._message, self._starts
                advance(self.layout, self.arcs, self.tape, progress, *scratch, stop)
            except Full:
                self._make_room(may_restart)

    def _make_room(self, may_restart: bool) -> None:
        """A step needs room on the tape in proportion to its scratch space."""
        tape = self.tape
        vertex = self.progress.vertex[0]
        functions = self.progress.functions[0]
        scratch = len(self._message)
        used = tape.first[functions]
        room = len(tape.rows)
        if room - used > 2 * scratch:
            if scratch >= _MOST_SCRATCH_ROWS:
                raise Stopped
            self._make_scratch(2 * scratch)
        elif may_restart and room >= MOST_ROWS and vertex > self._checkpoints[-1].vertex:
            self._checkpoints.append(self._checkpoint())
            if sum(len(checkpoint.rows) for checkpoint in self._checkpoints) > _MOST_SAVED_ROWS:
                raise Stopped
            self._restore(self._checkpoints[-1])
        else:
            room = 2 * room if room >= MOST_ROWS else min(4 * room, MOST_ROWS)
            rows = np.empty((room, COLUMNS))
            first, split = _index(room)
            rows[:used] = tape.rows[:used]
            split[:functions] = tape.split[:functions]
            first[: functions + 1] = tape.first[: functions + 1]
            self.tape = tape._replace(rows=rows, first=first, split=split)

    def _make_scratch(self, room: int) -> None:
        self._envelope = Envelope.with_room(room)
        self._message = np.empty((room, COLUMNS))

    def _checkpoint(self) -> _Checkpoint:
        tape = self.tape
        vertex = self.progress.vertex[0]
        live = vertex + np.flatnonzero(tape.family[vertex:, 1])
        functions = runs(*tape.family[live].T)
        lengths = tape.first[functions + 1] - tape.first[functions]
        return _Checkpoint(
            vertex=vertex,
            merges=self.progress.merges[0],
            live=live,
            states=tape.family[live, 1],
            first=np.cumsum(lengths),
            rows=tape.rows[runs(tape.first[functions], lengths)],
            split=tape.split[functions],
        )

    def _restore(self, saved: _Checkpoint) -> None:
        tape = self.tape
        count = len(saved.split)
        tape.rows[: len(saved.rows)] = saved.rows
        tape.split[:count] = saved.split
        tape.first[1 : count + 1] = saved.first
        tape.family[:] = 0
        tape.family[saved.live] = np.c_[np.cumsum(saved.states) - saved.states, saved.states]
        self.progress.vertex[0] = saved.vertex
        self.progress.functions[0] = count
        self.progress.merges[0] = saved.merges


def _index(room: int) -> tuple[Ints, Floats]:
    return np.zeros(room + 1, np.int64), np.empty(room)
