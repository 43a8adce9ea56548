"""The levels of the in/out search, and the step from one to the next.

A level holds the variables that are still undecided, with those that are in minimised out:
their Gram matrix G and correlations b, and, if G is regular, its inverse V and the fit beta = V b.
Dropping variable j from that fit costs beta_j^2 / V_jj. With room for r more, one of the r + 1
dearest must go, which gives one bound. Another limits what any r can gain. Matrices are lower
triangles with a unit diagonal at first.

Each column that is left, and the target, is a combination of the original ones. Its `length` bounds
the summed lengths of its terms, and an entry of G or b errs by `rounding` times the two lengths.
The search stops with a doubt at a pivot or a loss that this error could spoil.
"""

from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, vectorised

TALLY = np.dtype(
    [(name, float) for name in ("best", "cutoff", "closed", "effort")]
    + [(name, np.int64) for name in ("nodes", "found", "doubt")]
)


class Levels(NamedTuple):
    gram: Floats
    inverse: Floats
    correlation: Floats
    fit: Floats
    lengths: Floats
    variables: Ints
    # One number for each level
    undecided: Ints
    chosen: Ints
    room: Ints
    loss_in: Floats
    loss_all: Floats
    target_length: Floats
    bound: Floats


class Search(NamedTuple):
    """Each variable costs `price`. `margin` is the rounding error of a bound from V, and is
    infinite if there is no V. No length exceeds `longest`, nor the target's `longest_target`.
    The loss of the first `settled` chosen variables is as accurate as it can be made.
    """

    price: float
    floor: float
    rounding: float
    margin: float
    longest: float
    longest_target: float
    settled: int
    abs_gap: float
    rel_gap: float
    chosen: Ints
    best_subset: Ints
    tally: Any
    spare: Floats
    gains: Floats


@vectorised
def _eliminate(
    matrix: Floats,
    vector: Floats,
    new_matrix: Floats,
    new_vector: Floats,
    n: int,
    j: int,
    pivot_on_it: bool,
    in_place: bool,
    column: Floats,
) -> None:
    """Remove index j, by a Schur complement or by striking it. The last index takes its place."""
    last, factor = n - 1, 1.0 / matrix[j, j] if pivot_on_it else 0.0
    lead = vector[j] * factor
    for i in range(last):
        source = last if i == j else i
        column[i] = matrix[j, source] if source < j else matrix[source, j]
        new_vector[i] = vector[source] - lead * column[i]
    for i in range(last):
        row, new_row = matrix[last if i == j else i], new_matrix[i]
        corner, scaled = row[last if i == j else i], factor * column[i]
        if i == j or not in_place:
            for k in range(i):
                new_row[k] = row[k] - scaled * column[k]
        elif pivot_on_it:  # written apart, since a loop between aliased rows does not vectorise
            for k in range(i):
                new_row[k] -= scaled * column[k]
        if j < i:
            new_row[j] = matrix[last, i] - scaled * column[j]
        new_row[i] = corner - scaled * column[i]


@inner
def decide(
    levels: Levels, search: Search, at: int, to: int, j: int, inside: bool, with_inverse: bool
) -> None:
    """Write level `to` as level `at` with variable j in or out."""
    n, chosen, column = levels.undecided[at], levels.chosen[at], search.spare
    gram, inverse, b, fit = levels.gram, levels.inverse, levels.correlation, levels.fit
    levels.loss_in[to], levels.loss_all[to] = levels.loss_in[at], levels.loss_all[at]
    levels.bound[to], growth = levels.bound[at], 0.0
    if inside:
        search.chosen[chosen] = levels.variables[at, j]
        levels.loss_in[to] -= b[at, j] ** 2 / gram[at, j, j]
        growth = levels.lengths[at, j] / gram[at, j, j]
    elif with_inverse:
        levels.loss_all[to] += fit[at, j] ** 2 / inverse[at, j, j]
    length = levels.target_length[at] + growth * abs(b[at, j])
    levels.target_length[to] = min(length, search.longest_target)
    _eliminate(gram[at], b[at], gram[to], b[to], n, j, inside, at == to, column)
    for i in range(n - 1):
        source = n - 1 if i == j else i
        levels.variables[to, i] = levels.variables[at, source]
        length = levels.lengths[at, source] + growth * abs(column[i])
        levels.lengths[to, i] = min(length, search.longest)
    if with_inverse:
        _eliminate(inverse[at], fit[at], inverse[to], fit[to], n, j, not inside, at == to, column)
    levels.undecided[to], levels.chosen[to] = n - 1, chosen + inside
    levels.room[to] = levels.room[at] - inside
    search.tally.effort += n * (n + 60.0)
