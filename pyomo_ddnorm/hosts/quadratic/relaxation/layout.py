"""The flat arrays that the kernels of this relaxation read and write."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.problem.rows import Rows
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS
from pyomo_ddnorm.scales.envelope import SEGMENT_COLUMNS, SEGMENTS_PER_ARC
from pyomo_ddnorm.scales.pieces import ScaleTable

STIFFNESS = 2e5  # of a row, against the objective's own curvature along it
LENT_SHARE = 0.01  # of that, which variables may borrow
MOST_MEMBERS = 1500  # variables in one Newton system
MOST_EXTENDED_MEMBERS = 500  # and in one of twice the precision
_BLOCK_CELLS = 4_000_000


class Data(NamedTuple):
    """A loss read through its matrix. Variable j's column is values[begin[j]:end[j]].

    `indices` holds each value's row, and is empty if the matrix is dense. `kind` is a code of
    `losses.table`, `curvature` the typical one of that kind, and `at_zero` the loss with every
    variable at zero.
    """

    values: Floats
    indices: NDArray[np.int32]
    begin: Ints
    end: Ints
    target: Floats
    weights: Floats
    offset: Floats
    kind: int
    parameter: float
    curvature: float
    at_zero: float


class Smooth(NamedTuple):
    """constant + linear'x + x'(hessian + diag(diagonal))x / 2, beside the loss of a `Data`.

    `hessian` may be empty. Row i adds y r + stiffness[i] r^2 / 2, for its residual r and its
    multiplier y, which adds `row_curvature` to the diagonal.

    The rest serves to bound rounding errors. `norms` are the square roots of the objective's own
    curvatures, `form_norms` those of the part that was given by its entries, and `magnitude` that
    of the numbers inside `constant`. No sum has more than `summands` terms. `cost` is the part of
    `linear` that comes from no squared loss. `rests` is empty until a node needs it: it is what
    rounding left out of the matrix [[hessian, linear], [linear', 2 constant]].
    """

    hessian: Floats
    diagonal: Floats
    linear: Floats
    constant: float
    stiffness: Floats
    row_curvature: Floats
    norms: Floats
    form_norms: Floats
    magnitude: float
    summands: int
    cost: Floats
    rests: Floats


@inner
def can_extend(smooth: Smooth) -> bool:
    """Whether the smooth part is known to twice the working precision."""
    return len(smooth.hessian) == 0 or len(smooth.rests) > 0


class Terms(NamedTuple):
    """Variable j has entries first[j]:first[j + 1], and borrows curvature[j].

    `row` is an entry's owner, counting the objective as the last row. `budgets` are the rows that
    are scale constraints. Variable j's arcs start at arc_first[j], and leave out the sizes between
    0 and least[j].
    """

    first: Ints
    scale: Ints
    weight: Floats
    row: Ints
    curvature: Floats
    budgets: Ints
    arc_first: Ints
    least: Floats


class Logic(NamedTuple):
    """Rows in CSR form: the coefficients of the nonzero variables add up to at most the limit."""

    start: Ints
    variable: Ints
    coefficient: Floats
    limit: Floats


class Model(NamedTuple):
    data: Data
    smooth: Smooth
    rows: Rows
    terms: Terms
    table: ScaleTable
    logic: Logic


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


_TALLY = np.dtype(
    [
        ("effort", float),  # roughly, the arithmetic done so far
        ("effort_limit", float),
        ("floor", float),  # the least that the smooth part can be
        ("known", float),  # a bound that the node has already
        ("boost", float),  # multiplies the rows' stiffness
        ("own_value", float),  # of the smooth part, without the rows
        ("size", float),  # the summed lengths of the fit's terms
        ("value_noise", float),  # the likely rounding error of a value, which steers the solve
        ("value_error", float),  # the most that it can be, which a bound pays
        ("leeway", float),  # the longest step, in the Hessian's norm, that a loss's dual allows
        ("steepness", float),  # the loss's greatest curvature, in units of its typical one
        ("dual", float),  # the bound that goes with Work.dual
        ("abs_doubt", float),  # what rounding may cost a bound before twice the precision is used
        ("rel_doubt", float),
        ("held", np.int64),  # slots in use in Work.kept
        ("extended", bool),  # whether the node is being solved in twice the precision
    ],
    align=True,
)


class Dual(NamedTuple):
    """The point that proves a bound. For each z in variable j's domain,

    d_j z^2 + scale terms - slope[j] z - error[j] |z| >= minimum[j].
    """

    slope: Floats
    error: Floats
    minimum: Floats
    role: Ints


class Work(NamedTuple):
    """Scratch space. A `rest` extends the array of that name to twice the precision."""

    tally: Any
    dual: Dual
    residuals: Floats  # of the rows
    # For each variable
    x_rest: Floats
    gradient: Floats
    gradient_rest: Floats
    noise: Floats  # the gradient's likely rounding error
    error: Floats  # and the most that it can be
    slope: Floats
    minimum: Floats
    score: Floats
    previous: Floats
    x_under: Floats
    x_over: Floats
    warmth: Floats
    focus: Ints
    position: Ints  # among the members, or -1
    slot: Ints  # in `kept`, or -1
    # For each sample
    fit: Floats
    fit_rest: Floats
    pull: Floats  # the loss's slope
    bend: Floats  # the square root of the curvature that Hessians are made from
    safe_bend: Floats  # and of one that a bound may use
    scattered: Floats
    # For each member of the working set
    members: Ints
    local_gradient: Floats
    local_gradient_rest: Floats
    local_noise: Floats
    step: Floats
    spare: Floats
    norms: Floats
    form_norms: Floats
    free: Ints
    segment: Ints
    occupant: Ints  # of a slot
    # Matrices over the members
    hessian: Floats
    hessian_rest: Floats
    factor: Floats
    factor_rest: Floats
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
    extended = min(members, MOST_EXTENDED_MEMBERS)
    work = Work._make(
        [
            np.zeros(1, _TALLY).view(np.recarray)[0],
            Dual(np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n, np.int64)),
            np.zeros(len(smooth.stiffness)),
            *np.zeros((12, n)),
            *np.full((3, n), -1, np.int64),
            *np.zeros((6, samples)),
            np.zeros(members, np.int64),
            *np.zeros((7, members)),
            *np.zeros((3, members), np.int64),
            *(np.empty(size * size) for size in (members, extended, members, extended)),
            np.empty(members * height),
            np.empty((members if samples else 0, members)),
        ]
    )
    return shapes, work
