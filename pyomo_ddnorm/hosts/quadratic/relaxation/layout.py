"""The flat arrays that the kernels of this relaxation read and write."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS
from pyomo_ddnorm.scales.envelope import SEGMENT_COLUMNS, SEGMENTS_PER_ARC

MOST_MEMBERS = 1500  # variables in one Newton system
_BLOCK_CELLS = 4_000_000


class Data(NamedTuple):
    """A loss read through its matrix. Variable j's column is values[begin[j]:end[j]].

    `indices` holds each value's row, and is empty if the matrix is dense.
    """

    values: Floats
    indices: NDArray[np.int32]
    begin: Ints
    end: Ints
    target: Floats
    weights: Floats
    offset: Floats
    logistic: bool


class Smooth(NamedTuple):
    """constant + linear'x + x'(hessian + diag(diagonal))x / 2, beside the loss of a `Data`.

    `hessian` may be empty. Row i adds y r + stiffness[i] r^2 / 2, for its residual r and its
    multiplier y. `norms` are the square roots of the objective's own curvatures, and `magnitude`
    that of the numbers inside `constant`: they give the size of rounding errors. `trust` is
    explained in `conditioning`.
    """

    hessian: Floats
    diagonal: Floats
    linear: Floats
    stiffness: Floats
    norms: Floats
    constant: float
    magnitude: float
    trust: float


class Terms(NamedTuple):
    """Variable j has entries first[j]:first[j + 1], and borrows curvature[j].

    `row` is an entry's owner, counting the objective as the last row. `budgets` are the rows that
    are scale constraints. Variable j's arcs start at arc_first[j].
    """

    first: Ints
    scale: Ints
    weight: Floats
    row: Ints
    curvature: Floats
    budgets: Ints
    arc_first: Ints


class State(NamedTuple):
    """A node, as views of one vector: its domain, its last point, and a multiplier for each row.

    The objective's own multiplier is last, and is 1.
    """

    lower: Floats
    upper: Floats
    hole: Floats
    x: Floats
    multipliers: Floats


BOUND, DEPTH, ATTEMPTS = -1, -2, -3  # the end of a node's vector


@inner
def unpack(vector: Floats, n: int) -> State:
    return State(
        vector[:n],
        vector[n : 2 * n],
        vector[2 * n : 3 * n],
        vector[3 * n : 4 * n],
        vector[4 * n : -3],
    )


@inner
def is_gone(state: State, j: int) -> bool:
    """Whether zero is a variable's only value. It has no arcs then."""
    return state.lower[j] == 0.0 and state.upper[j] == 0.0 and state.hole[j] < 0.0


class Shapes(NamedTuple):
    """Each variable's arcs and envelope at the current node. A stale envelope has its end at -1.

    Few envelopes are ever built, so they are packed: the next goes at the last `segment_begin`.
    """

    weights: Floats
    arcs: Floats
    arc_end: Ints
    segments: Floats
    segment_begin: Ints
    segment_end: Ints


# Rows of Work.by_variable, by_sample, by_member and marks, and entries of Work.numbers.
GRADIENT, NOISE, SLOPE, MINIMUM, SCORE, PREVIOUS, X_UNDER, X_OVER, WARMTH = range(9)
FIT, RESIDUAL, BEND, SCATTERED = range(4)
LOCAL_GRADIENT, STEP, SPARE, LOCAL_NOISE = range(4)
POSITION, FREE, SEGMENT, SLOT, OCCUPANT, FOCUS = range(6)
EFFORT, EFFORT_LIMIT, VALUE_NOISE, OWN_VALUE, BOOST, DUAL, SIZE, HELD = range(8)


class Work(NamedTuple):
    """Scratch space. `members` are the variables of the working set."""

    by_variable: Floats
    by_sample: Floats
    by_member: Floats
    residuals: Floats
    numbers: Floats
    members: Ints
    marks: Ints
    hessian: Floats
    factor: Floats
    block: Floats
    kept: Floats


def allocate(data: Data, smooth: Smooth, terms: Terms) -> tuple[Shapes, Work]:
    n, samples, arcs = len(smooth.linear), len(data.target), terms.arc_first[-1]
    height = 0 if len(data.indices) else samples  # of the dense block of members
    members = min(n, MOST_MEMBERS, max(64, _BLOCK_CELLS // max(height, 1)))
    shapes = Shapes(
        np.zeros(len(terms.weight)),
        np.empty((arcs, ARC_COLUMNS)),
        np.zeros(n, np.int64),
        np.empty((SEGMENTS_PER_ARC * arcs, SEGMENT_COLUMNS)),
        np.zeros(n + 1, np.int64),
        np.zeros(n, np.int64),
    )
    work = Work(
        np.zeros((9, n)),
        np.zeros((4, samples)),
        np.zeros((4, members)),
        np.zeros(len(smooth.stiffness)),
        np.zeros(8),
        np.zeros(members, np.int64),
        np.full((6, n), -1, np.int64),
        np.empty(members * members),
        np.empty(members * members),
        np.empty(members * height),
        np.empty((members if samples else 0, members)),
    )
    return shapes, work
