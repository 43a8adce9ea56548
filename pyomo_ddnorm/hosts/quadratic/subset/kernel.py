"""The compiled in/out search. `levels` explains its data."""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.subset.bounds import cannot_gain, dearest
from pyomo_ddnorm.hosts.quadratic.subset.levels import Levels, Search, decide
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, lean_kernel, vectorised

NO_DOUBT, OWN_LOSS = -2, -1  # or else Search.tally.doubt is a variable
CLEAR_PIVOT = 100.0  # times its error
_NEGLIGIBLE = 0.02  # of the gap that is allowed


@inner
def _offer(search: Search, size: int, loss: float, length: float) -> bool:
    """The first `size` of search.chosen, with their loss. False if that is too rough to count."""
    tally, value = search.tally, max(loss, search.floor) + search.price * size
    error = 2.0 * search.rounding * min(length, search.longest_target) ** 2
    least = max(loss - error, search.floor) + search.price * size
    if least >= tally.cutoff and value >= tally.best:
        return True
    gap = max(search.abs_gap, search.rel_gap * abs(value))
    if error > _NEGLIGIBLE * gap and size != search.settled:
        return False
    tally.closed = min(tally.closed, least)
    if value < tally.best:
        tally.best, tally.found, tally.cutoff = value, size, value - gap
        for i in range(size):
            search.best_subset[i] = search.chosen[i]
    return True


@inner
def _is_clear(search: Search, pivot: float, length: float) -> bool:
    return pivot > CLEAR_PIVOT * search.rounding * min(length, search.longest) ** 2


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
def _scan(levels: Levels, search: Search, at: int, pairs: bool) -> int:
    """Try every last pick, or every last two. Returns the place of a doubtful one, or -1."""
    n, size, lengths = levels.undecided[at], levels.chosen[at], levels.lengths[at]
    gram, b, diagonal, longest = levels.gram[at], levels.correlation[at], search.spare, 0.0
    search.tally.effort += n * (n * pairs + 60.0)
    for i in range(n):
        diagonal[i], longest = gram[i, i], max(longest, lengths[i])
    for i in range(n):
        search.chosen[size], factor = levels.variables[at, i], 1.0 / diagonal[i]
        loss = levels.loss_in[at] - b[i] ** 2 * factor
        length = min(
            levels.target_length[at] + abs(b[i]) * factor * lengths[i], search.longest_target
        )
        if not (
            _is_clear(search, diagonal[i], lengths[i]) and _offer(search, size + 1, loss, length)
        ):
            return i
        if not pairs:
            continue
        needed = loss - 4.0 * search.rounding * length**2 + search.price * (size + 2)
        needed -= search.tally.cutoff
        # No entry of G exceeds 1, and (a + b)^2 <= 2 a^2 + 2 b^2.
        square = min(2.0 * (longest**2 + lengths[i] ** 2 * factor), search.longest**2)
        error = CLEAR_PIVOT * search.rounding * square
        if needed <= 0.0 or _pair_may_gain(gram[i], diagonal, b, i, needed, error):
            for k in range(i):
                share = gram[i, k] * factor
                pivot, rest = diagonal[k] - gram[i, k] * share, b[k] - share * b[i]
                own = lengths[k] + abs(share) * lengths[i]
                search.chosen[size + 1], both = (
                    levels.variables[at, k],
                    length + abs(rest) / pivot * own,
                )
                if not _is_clear(search, pivot, own):
                    return i
                if not _offer(search, size + 2, loss - rest * rest / pivot, both):
                    return i
    return -1


@inner
def _most_useful(levels: Levels, search: Search, at: int) -> int:
    """The variable that gains most on its own, unless there is a doubtful one."""
    leader, most = -1, -1.0
    for j in range(levels.undecided[at]):
        pivot, b = levels.gram[at, j, j], levels.correlation[at, j]
        if not _is_clear(search, pivot, levels.lengths[at, j]):
            return j
        if b * b > most * pivot:
            leader, most = j, b * b / pivot
    return leader


@lean_kernel
def search_levels(levels: Levels, search: Search, node_budget: int, effort_budget: float) -> int:
    """Search below level 0. Returns how many levels are still open. A doubt is about the last."""
    at, tally, regular = 0, search.tally, search.margin < np.inf
    tally.doubt = NO_DOUBT
    while at >= 0:
        if tally.nodes >= node_budget or tally.effort > effort_budget or at + 1 == len(levels.room):
            break
        n, size = levels.undecided[at], levels.chosen[at]
        if not _offer(search, size, levels.loss_in[at], levels.target_length[at]):
            tally.doubt = OWN_LOSS
            break
        base = max(levels.loss_all[at] - search.margin, search.floor) + search.price * size
        room, j, forced, doubtful = min(levels.room[at], n), -1, False, -1
        if room * search.price > tally.cutoff - base:
            room = int(max(tally.cutoff - base, 0.0) / search.price) if search.price > 0.0 else 0
        levels.room[at] = room
        if room > 2 and regular:
            j, cost, added = dearest(levels, search, at, room)
            base = levels.loss_all[at] - search.margin + search.price * size
            levels.bound[at] = max(levels.bound[at], min(base + added, tally.cutoff))
            spare = levels.loss_in[at] - search.margin + search.price * size - tally.cutoff
            if levels.bound[at] < tally.cutoff and cannot_gain(levels, search, at, room, spare):
                levels.bound[at] = tally.cutoff
            forced = base + cost >= tally.cutoff
        elif room > 2:
            j = _most_useful(levels, search, at)
        elif room > 0:
            doubtful = _scan(levels, search, at, room == 2)
        if j >= 0 and not _is_clear(search, levels.gram[at, j, j], levels.lengths[at, j]):
            doubtful = j
        if (j < 0 and doubtful < 0) or levels.bound[at] >= tally.cutoff:
            at, tally.nodes = at - 1, tally.nodes + 1
        elif doubtful >= 0:
            tally.doubt = levels.variables[at, doubtful]
            break
        elif forced:
            decide(levels, search, at, at, j, True, room > 3)
        else:
            decide(levels, search, at, at + 1, j, True, regular and room > 3)
            decide(levels, search, at, at, j, False, regular)
            at, tally.nodes = at + 1, tally.nodes + 1
    tally.closed = min(tally.closed, tally.cutoff)
    return at + 1
