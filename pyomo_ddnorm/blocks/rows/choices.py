"""What the weights of the values suggest: a point, values to fix in a dive, and a branch."""

import numpy as np

from pyomo_ddnorm.diagram.linked import Linked, Paths
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import kernel

_SURE = 0.9


@kernel
def likeliest(linked: Linked, belief: Floats) -> Ints:
    """The value of every variable that weighs most."""
    chosen = linked.fixed.copy()
    for i in range(len(linked.variable)):
        best = linked.value_start[i]
        for k in range(best, linked.value_start[i + 1]):
            best = k if belief[k] > belief[best] else best
        chosen[linked.variable[i]] = linked.value[best]
    return chosen


@kernel
def commitments(linked: Linked, belief: Floats, x: Floats) -> Bools:
    """The values left after fixing the likeliest nonzero one, and all that are nearly sure.

    Zeros stay open, so that the other variables can still make up what a row lacks.
    """
    allowed = np.ones(len(belief), np.bool_)
    likely = np.zeros(len(belief))
    for i in range(len(linked.variable)):
        total = 1e-300
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            total += belief[k]
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            likely[k] = belief[k] / total * (1.0 if x[linked.value[k]] != 0.0 else 0.01)
    best = 0
    for k in range(len(likely)):
        best = k if likely[k] > likely[best] else best
    for i in range(len(linked.variable)):
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            if k == best or likely[k] > _SURE:
                for other in range(linked.value_start[i], linked.value_start[i + 1]):
                    allowed[other] = other == k
    return allowed


@kernel
def best_split(linked: Linked, belief: Floats, cost: Floats) -> tuple[int, int, int, float]:
    """Places first < middle < last, which part a variable's values, and the first part's weight.

    Both parts should weigh much, and the step in cost between them be large.
    """
    best, split = -1.0, (0, 0, 0, 0.0)
    for i in range(len(linked.variable)):
        first = linked.value_start[i]
        last = linked.value_start[i + 1]
        total = 1e-300
        below = 0.0
        for k in range(first, last):
            total += belief[k]
        for k in range(first + 1, last):
            below += belief[k - 1] / total
            step = abs(cost[linked.value[k]] - cost[linked.value[k - 1]])
            step += 0.01 * abs(cost[linked.value[last - 1]] - cost[linked.value[first]])
            score = max(below * (1.0 - below), 0.0) * (step + 1e-30)
            if score > best:
                best, split = score, (first, k, last, below)
    return split


@kernel
def along_shortest(linked: Linked, paths: Paths) -> Ints:
    """The values on one shortest path of each diagram. No two may share a variable."""
    chosen = linked.fixed.copy()
    is_reached = np.zeros(linked.nodes, np.bool_)
    is_reached[linked.ends[0]] = True
    for i in range(len(linked.variable)):
        least, reached = np.inf, linked.head[0]
        for k in range(linked.value_start[i], linked.value_start[i + 1]):
            for a in range(linked.arc_start[k], linked.arc_start[k + 1]):
                length = linked.share[k] + paths.after[linked.head[a]]
                if is_reached[linked.tail[a]] and length < least:
                    least, reached = length, linked.head[a]
                    chosen[linked.variable[i]] = linked.value[k]
        is_reached[reached] = True
    return chosen
