"""Choose the few variables that the next inner solve may move."""

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Shapes, State, Terms, Work
from pyomo_ddnorm.hosts.quadratic.relaxation.shapes import envelope_segment
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.numerics.jit import inner


@inner
def choose_members(
    terms: Terms, state: State, shapes: Shapes, work: Work, focus: Ints, newcomers: int
) -> int:
    """The variables in use, and as many again of the best scored, or `newcomers` if more."""
    score, x, room = work.score, state.x, len(work.members)
    used, candidates, threshold = 0, 0, 0.0
    for j in focus:
        used += x[j] != 0.0 and state.lower[j] < state.upper[j]
    keep_used = used + 8 <= room or room == len(x)
    wanted = min(max(newcomers, used), room - used) if keep_used else room
    for j in focus:
        if state.lower[j] == state.upper[j] or (keep_used and x[j] != 0.0):
            score[j] = 0.0
        candidates, threshold = candidates + (score[j] > 0.0), max(threshold, score[j])
    threshold = threshold if candidates > wanted else 0.0
    while threshold > 0.0:
        above = 0
        for j in focus:
            above += score[j] > 0.6 * threshold
        if above > wanted:
            break
        threshold *= 0.6 if threshold > 1e-300 else 0.0
    count = 0
    for stage in range(2):  # those above the threshold, then those just under it
        for j in focus:
            if stage == 0:
                chosen = score[j] > threshold
                chosen |= keep_used and x[j] != 0.0 and state.lower[j] < state.upper[j]
            else:
                chosen = 0.6 * threshold < score[j] <= threshold and wanted > 0
            if chosen and count < room:
                envelope_segment(terms, shapes, j, x[j])
                work.members[count] = j
                count, wanted = count + 1, wanted - (score[j] > 0.0)
    return count
