"""A better split of the costs of linked diagrams, by block coordinate ascent.

Hard minima stall at kinks, so each diagram weighs a path by exp(-length / temperature). A step
moves the shares of one variable until its rows give each value the same weight, which is the best
move for the smoothed bound. Weights are multiplied and not logarithms added, as in Sinkhorn's
method, so an arc needs one exponential for many sweeps. No proof rests on any of this.
"""

import math

import numpy as np

from pyomo_ddnorm.diagram.linked import Linked, Paths
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel

_COLDEST = 100.0  # an arc this many temperatures off the shortest path weighs nothing
_FAINT = 1e-18  # every value weighs at least this, which limits a step
_FARTHEST = 1e15  # and no share moves by more temperatures than the logarithm of this


@kernel
def ascend(
    linked: Linked, paths: Paths, temperature: float, rounds: int, settled: float
) -> tuple[Floats, int]:
    """Change the shares in place. Returns the weight of each value, and the rounds that it took
    until one gained less than `settled` temperatures.

    A round sweeps to and fro. It then goes on the way that the shares have moved since the last
    round, for as long as that pays, since prices spread only slowly from row to row.
    """
    weight, slots = np.zeros(len(linked.tail)), len(linked.share)
    for s in range(slots):
        for a in range(linked.arc_start[s], linked.arc_start[s + 1]):
            detour = linked.share[s] + paths.after[linked.head[a]] - paths.after[linked.tail[a]]
            if detour < _COLDEST * temperature:
                weight[a] = math.exp(-detour / temperature)
    factor, last, trial, way = np.ones(slots), np.ones(slots), np.ones(slots), np.ones(slots)
    before, after, spare = np.zeros(linked.nodes), np.zeros(linked.nodes), np.zeros(linked.nodes)
    belief = np.zeros(len(linked.value))
    reached, count = _add_up(linked, weight, factor, after), 0
    for count in range(1, rounds + 1):
        _sweep(linked, weight, factor, 0, before, after, trial, belief)
        _sweep(linked, weight, factor, 1, after, before, trial, belief)
        for s in range(slots):
            way[s], last[s] = factor[s] / last[s], factor[s]
        least, doubling = _log_mass(linked, after), True
        for attempt in range(8 if 1 < count < rounds else 0):
            inside = True
            for s in range(slots):
                trial[s] = last[s] * way[s]
                inside &= 1.0 / _FARTHEST < trial[s] < _FARTHEST
            mass = _add_up(linked, weight, trial, spare) if inside else np.inf
            better = -np.inf < mass < least
            if better:
                least, factor, trial, after, spare = mass, trial, factor, spare, after
            doubling &= better
            if not doubling and attempt:
                break
            for s in range(slots):
                way[s] = way[s] * way[s] if doubling else math.sqrt(way[s])
        if not reached - least > settled:
            break
        reached = least
    for s in range(slots):
        linked.share[s] -= temperature * math.log(factor[s])
    return belief, count


@inner
def _add_up(linked: Linked, weight: Floats, factor: Floats, after: Floats) -> float:
    """The weight of all paths from each node to its terminal."""
    start, tail, head = linked.arc_start, linked.tail, linked.head
    for node in range(len(after)):
        after[node] = 0.0
    for r in range(linked.ends.shape[1]):
        after[linked.ends[1, r]] = 1.0
    for s in range(len(factor) - 1, -1, -1):
        scaled = factor[s]
        for a in range(start[s], start[s + 1]):
            after[tail[a]] += after[head[a]] * (weight[a] * scaled)
    return _log_mass(linked, after)


@inner
def _log_mass(linked: Linked, after: Floats) -> float:
    """The smoothed bound is a constant less the temperature times this."""
    total = 0.0
    for r in range(linked.ends.shape[1]):
        total += math.log(after[linked.ends[0, r]])
    return total


@inner
def _sweep(
    linked: Linked,
    weight: Floats,
    factor: Floats,
    back: int,
    behind: Floats,
    ahead: Floats,
    mass: Floats,
    belief: Floats,
) -> None:
    """Even out each variable in turn, given the weights of the paths that lie `ahead`."""
    start, layers = linked.arc_start, len(linked.variable)
    source, target = (linked.head, linked.tail) if back else (linked.tail, linked.head)
    for node in range(len(behind)):
        behind[node] = 0.0
    for r in range(linked.ends.shape[1]):
        behind[linked.ends[back, r]] = 1.0 if back else 1.0 / ahead[linked.ends[0, r]]
    slot = len(factor) if back else 0
    for step in range(layers):
        i = layers - 1 - step if back else step
        degree, first, last = linked.degree[i], linked.value_start[i], linked.value_start[i + 1]
        slot -= back * degree * (last - first)
        for k in range(first, last):
            own = slot + (k - first) * degree
            for s in range(own, own + degree):
                total = _FAINT
                for a in range(start[s], start[s + 1]):
                    total += behind[source[a]] * weight[a] * ahead[target[a]]
                mass[s] = total * factor[s]
            belief[k] = _even_out(mass, factor, own, degree)
            for s in range(own, own + degree):
                scaled = factor[s]
                for a in range(start[s], start[s + 1]):
                    behind[target[a]] += behind[source[a]] * (weight[a] * scaled)
        slot += (1 - back) * degree * (last - first)


@inner
def _even_out(mass: Floats, factor: Floats, first: int, degree: int) -> float:
    """Give each slot of a value the geometric mean of their masses, and return that."""
    if degree == 2:
        mean = math.sqrt(mass[first] * mass[first + 1])
    else:
        mean = 0.0
        for s in range(first, first + degree):
            mean += math.log(mass[s])
        mean = math.exp(mean / degree)
    for s in range(first, first + degree):
        mass[s] = factor[s] * mean / mass[s]
        if not 1.0 / _FARTHEST < mass[s] < _FARTHEST:
            return mean if mean < np.inf else 0.0
    for s in range(first, first + degree):
        factor[s] = mass[s]
    return mean
