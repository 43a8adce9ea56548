"""The compiled in/out search.

A level holds the variables that are still undecided, with those that are in minimised out:
their Gram matrix G and correlations b, and, if G is regular, its inverse V and the fit beta = V b.
Dropping variable j from that fit costs beta_j^2 / V_jj. With room for r more, one of the r + 1
dearest must go, which gives the bound. Matrices are lower triangles with a unit diagonal at first.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel, vectorised

# Columns of Levels.numbers and Levels.counts, and entries of Search.tally.
LOSS_IN, LOSS_ALL, ERROR, BOUND = range(4)
UNDECIDED, CHOSEN, ROOM = range(3)
BEST, CUTOFF, CLOSED, EFFORT, NODES, FOUND = range(6)
_DEPENDENT = 1e-11
ROUNDING = 5e-15  # of a pivot, from the errors in four entries of G


class Levels(NamedTuple):
    gram: Floats
    inverse: Floats
    correlation: Floats
    fit: Floats
    variables: Ints
    counts: Ints
    numbers: Floats


class Search(NamedTuple):
    """Each variable costs `price`. `total` is the loss with none of them, less the
    floor. `margin` is the rounding error of a bound from V, and is infinite if there is no V.
    A dependent column adds nothing if its squared correlation is `negligible`.
    """

    price: float
    floor: float
    total: float
    margin: float
    negligible: float
    abs_gap: float
    rel_gap: float
    chosen: Ints
    best_subset: Ints
    tally: Floats
    spare: Floats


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
def _decide(
    levels: Levels, search: Search, at: int, to: int, j: int, inside: bool, with_inverse: bool
) -> None:
    """Write level `to` as level `at` with variable j in or out."""
    n, chosen = levels.counts[at, UNDECIDED], levels.counts[at, CHOSEN]
    gram, inverse, b, fit, numbers = (
        levels.gram,
        levels.inverse,
        levels.correlation,
        levels.fit,
        levels.numbers,
    )
    for column in range(4):
        numbers[to, column] = numbers[at, column]
    if inside:
        search.chosen[chosen] = levels.variables[at, j]
        numbers[to, LOSS_IN] -= b[at, j] ** 2 / gram[at, j, j]
        numbers[to, ERROR] += ROUNDING / gram[at, j, j]
    elif with_inverse:
        numbers[to, LOSS_ALL] += fit[at, j] ** 2 / inverse[at, j, j]
    _eliminate(gram[at], b[at], gram[to], b[to], n, j, inside, at == to, search.spare)
    if with_inverse:
        _eliminate(
            inverse[at], fit[at], inverse[to], fit[to], n, j, not inside, at == to, search.spare
        )
    for i in range(n - 1):
        levels.variables[to, i] = levels.variables[at, n - 1 if i == j else i]
    levels.counts[to, UNDECIDED], levels.counts[to, CHOSEN] = n - 1, chosen + inside
    levels.counts[to, ROOM] = levels.counts[at, ROOM] - inside
    search.tally[EFFORT] += n * (n + 60.0)


@inner
def _offer(search: Search, size: int, loss: float, error: float) -> None:
    """The first `size` of search.chosen, with their loss."""
    tally, value = search.tally, max(loss, search.floor) + search.price * size
    tally[CLOSED] = min(tally[CLOSED], max(loss - error, search.floor) + search.price * size)
    if value < tally[BEST]:
        tally[BEST], tally[FOUND] = value, size
        tally[CUTOFF] = value - max(search.abs_gap, search.rel_gap * abs(value))
        for i in range(size):
            search.best_subset[i] = search.chosen[i]


@inner
def _is_dependent(search: Search, size: int, pivot: float, correlation: float) -> bool:
    """Whether a column adds nothing. One too close to call leaves only the floor as a bound."""
    if pivot <= _DEPENDENT and correlation * correlation > search.negligible:
        search.tally[CLOSED] = min(search.tally[CLOSED], search.floor + search.price * size)
    return pivot <= _DEPENDENT


@vectorised
def _pair_may_gain(
    row: Floats, diagonal: Floats, b: Floats, i: int, needed: float, error: float
) -> bool:
    """Whether some variable before i gains `needed` once i is in, without a division."""
    factor, hits = 1.0 / diagonal[i], 0
    lead = b[i] * factor
    for k in range(i):
        hits += (b[k] - lead * row[k]) ** 2 > needed * (diagonal[k] - factor * row[k] ** 2 - error)
    return hits > 0


@inner
def _scan(levels: Levels, search: Search, at: int, pairs: bool) -> None:
    """Try every last pick, or every last two."""
    n, size = levels.counts[at, UNDECIDED], levels.counts[at, CHOSEN]
    gram, b, diagonal = levels.gram[at], levels.correlation[at], search.spare
    for i in range(n):
        diagonal[i] = gram[i, i]
    for i in range(n):
        if _is_dependent(search, size + 1, diagonal[i], b[i]):
            continue
        search.chosen[size] = levels.variables[at, i]
        loss = levels.numbers[at, LOSS_IN] - b[i] ** 2 / diagonal[i]
        error = (levels.numbers[at, ERROR] + ROUNDING) / diagonal[i]
        _offer(search, size + 1, loss, error * search.total)
        needed = loss - error * search.total + search.price * (size + 2) - search.tally[CUTOFF]
        if pairs and _pair_may_gain(gram[i], diagonal, b, i, needed, error):
            for k in range(i):
                pivot = diagonal[k] - gram[i, k] ** 2 / diagonal[i]
                rest = b[k] - gram[i, k] * b[i] / diagonal[i]
                if not _is_dependent(search, size + 2, pivot, rest):
                    search.chosen[size + 1], gain = levels.variables[at, k], rest * rest / pivot
                    _offer(search, size + 2, loss - gain, error * (search.total + gain / pivot))
    search.tally[EFFORT] += n * (n * pairs + 60.0)


@inner
def _dearest(levels: Levels, search: Search, at: int, room: int) -> tuple[int, float, float]:
    """The variable that costs most to drop, that cost, and the least that any completion adds."""
    n, top, kept, leader = levels.counts[at, UNDECIDED], search.spare, 0, 0
    for j in range(n):
        cost = levels.fit[at, j] ** 2 / levels.inverse[at, j, j]
        if kept > room and cost <= top[room]:
            continue
        place, kept = min(kept, room), min(kept + 1, room + 1)
        while place > 0 and top[place - 1] < cost:
            top[place], place = top[place - 1], place - 1
        top[place], leader = cost, j if place == 0 else leader
    least = np.inf
    for picks in range(room + 1):
        least = min(least, search.price * picks + (top[picks] if picks < n else 0.0))
    return leader, top[0], least


@inner
def _most_useful(levels: Levels, search: Search, at: int) -> int:
    """The variable that gains most on its own, or -1 if all are dependent."""
    leader, most = -1, -1.0
    for j in range(levels.counts[at, UNDECIDED]):
        pivot, b = levels.gram[at, j, j], levels.correlation[at, j]
        if (
            not _is_dependent(search, levels.counts[at, CHOSEN] + 1, pivot, b)
            and b * b > most * pivot
        ):
            leader, most = j, b * b / pivot
    return leader


@lean_kernel
def search_levels(levels: Levels, search: Search, node_budget: int, effort_budget: float) -> int:
    """Search below level 0. Returns how many levels are still open."""
    at, tally, numbers, regular = 0, search.tally, levels.numbers, search.margin < np.inf
    while at >= 0:
        if tally[NODES] >= node_budget or tally[EFFORT] > effort_budget or at + 1 == len(numbers):
            break
        n, size = levels.counts[at, UNDECIDED], levels.counts[at, CHOSEN]
        _offer(search, size, numbers[at, LOSS_IN], numbers[at, ERROR] * search.total)
        base = max(numbers[at, LOSS_ALL] - search.margin, search.floor) + search.price * size
        room, j, forced = min(levels.counts[at, ROOM], n), -1, False
        if room * search.price > tally[CUTOFF] - base:
            room = int(max(tally[CUTOFF] - base, 0.0) / search.price) if search.price > 0.0 else 0
        levels.counts[at, ROOM] = room
        if room > 2 and regular:
            j, cost, added = _dearest(levels, search, at, room)
            base = numbers[at, LOSS_ALL] - search.margin + search.price * size
            numbers[at, BOUND] = max(numbers[at, BOUND], min(base + added, tally[CUTOFF]))
            forced = base + cost >= tally[CUTOFF]
        elif room > 2:
            j = _most_useful(levels, search, at)
        elif room > 0:
            _scan(levels, search, at, room == 2)
        if j < 0 or numbers[at, BOUND] >= tally[CUTOFF]:
            at, tally[NODES] = at - 1, tally[NODES] + 1.0
        elif forced:
            _decide(levels, search, at, at, j, True, room > 3)
        else:
            _decide(levels, search, at, at + 1, j, True, regular and room > 3)
            _decide(levels, search, at, at, j, False, regular)
            at, tally[NODES] = at + 1, tally[NODES] + 1.0
    tally[CLOSED] = min(tally[CLOSED], tally[CUTOFF])
    return at + 1
