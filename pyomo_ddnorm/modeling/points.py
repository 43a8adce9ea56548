"""Points on their way in and out: a start from the model's values, and zeros in arguments."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_ddnorm.modeling.arithmetic import value_and_size
from pyomo_ddnorm.modeling.auxiliaries import lookup_in
from pyomo_ddnorm.modeling.columns import Argument, Columns, Radius
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted

_LARGEST_DENSE = 250_000  # entries of a system that LAPACK solves
_ULPS = 4
_NOISE = 1e-11  # relative to the largest entry of a point


def start_point(reading: Reading, guess: Callable[[Any], float | None]) -> Floats:
    """A point with `guess(variable)` for each variable, or 0 where that is None."""
    point, columns = np.zeros(reading.problem.size), reading.columns
    point[list(columns.free.values())] = [guess(x) or 0.0 for _, x in columns.variables()]
    point[~np.isfinite(point)] = 0.0
    return reading.auxiliaries.completed(reading.problem.snap(point))


def settled(reading: Reading, point: Floats) -> Floats | None:
    """A host's point as the model will see it, or None if it is then not feasible.

    A host meets the row z = a'x + c only within a tolerance, but l0 tells z = 0 from a'x + c =
    1e-12. So the model's variables are nudged until such arguments vanish.
    """
    if not reading.columns.auxiliary:
        return point
    problem, auxiliaries = reading.problem, reading.auxiliaries
    point = auxiliaries.emptied(point)
    zeros, candidates = auxiliaries.all[point[auxiliaries.all] == 0], []
    for nudged in _nudges(reading, point):
        candidate = problem.snap(auxiliaries.completed(nudged))
        if problem.is_feasible(candidate):
            if not candidate[zeros].any():
                return candidate
            candidates.append(candidate)
        elif (clean := accepted(problem, candidate, Clock())) is not None:
            # A nudge can leave noise in a row whose other parts are 0.
            if problem.is_feasible(clean := problem.snap(auxiliaries.completed(clean))):
                candidates.append(clean)
    return min(candidates, key=problem.objective, default=None)


def _nudges(reading: Reading, point: Floats) -> Iterator[Floats]:
    """Points near this one, the most promising first.

    The point itself may need nothing. The next ones mend only the zeros. The later ones match
    every argument to its column, which a tight budget may need.
    """
    yield point
    problem, columns = reading.problem, reading.columns
    arguments = {j: owner for j, owner in columns.auxiliary.items() if isinstance(owner, Argument)}
    zeros = {j: argument for j, argument in arguments.items() if point[j] == 0}
    counted = np.zeros(problem.size, bool)
    for members in (problem.entries.variable, *(group.variables for group in problem.sos)):
        counted[members] = True
    for owner in columns.auxiliary.values():
        if isinstance(owner, Radius):
            counted[[j for j, _ in owner.members]] = True
    rigid = problem.integer | (problem.lower == problem.upper) | counted & (point == 0)
    at_bound = (point == problem.lower) | (point == problem.upper)
    for matched in (zeros, arguments):
        for locked in (rigid | at_bound, rigid):
            near = problem.snap(_projected(matched, point, locked))
            yield _pivoted(list(zeros.values()), columns, near, locked)
            yield near
            # Where the arguments force a variable to 0, nothing but an exact 0 will do.
            noise = ~locked & (np.abs(near) <= _NOISE * np.abs(point).max())
            if near[noise].any():
                near = problem.snap(_projected(matched, np.where(noise, 0, near), locked | noise))
                yield _pivoted(list(zeros.values()), columns, near, locked | noise)


def _projected(arguments: dict[int, Argument], point: Floats, locked: Bools) -> Floats:
    """The nearest point at which each argument equals its column, up to rounding."""
    point = point.copy()
    rows = as_rows([argument.linear for argument in arguments.values()], len(point))
    constants = np.array([argument.constant - point[j] for j, argument in arguments.items()])
    movable = np.intersect1d(np.flatnonzero(~locked), rows.indices)
    if not len(movable):
        return point
    system = rows[:, movable]
    for _ in range(2):  # the second step removes the rounding errors of the first
        residual = rows @ point + constants
        if np.all(np.abs(residual) <= 1e-15 * (abs(rows) @ np.abs(point))):
            break
        if system.shape[0] * system.shape[1] <= _LARGEST_DENSE:
            point[movable] -= np.linalg.lstsq(system.toarray(), residual, rcond=None)[0]
        else:
            point[movable] -= lsqr(system, residual, iter_lim=500)[0]
    return point


def _pivoted(zeros: list[Argument], columns: Columns, point: Floats, locked: Bools) -> Floats:
    """Makes the arguments exactly 0 one by one, each by a variable that no earlier one holds.

    Those for which only an exact 0 counts go first. Among them it is the one with the fewest such
    variables, so a chain is followed link by link.
    """
    point = point.copy()
    loose = [{j for j in argument.linear if not locked[j]} for argument in zeros]
    holders = defaultdict(list)
    for k, members in enumerate(loose):
        for j in members:
            holders[j].append(k)
    lenient = [all(netted for _, netted in argument.spellings) for argument in zeros]
    queue = sorted((lenient[k], len(members), k) for k, members in enumerate(loose))
    while queue:
        k = heapq.heappop(queue)[-1]
        pivots = [j for j in reversed(zeros[k].linear) if j in loose[k]]
        for pivot in pivots:
            if _solve_for(zeros[k], pivot, columns, point):
                break
        for j in pivots:
            for other in holders[j]:
                loose[other].discard(j)
                if loose[other]:
                    heapq.heappush(queue, (lenient[other], len(loose[other]), other))
    return point


def _solve_for(argument: Argument, pivot: int, columns: Columns, point: Floats) -> bool:
    """Sets the pivot to a float that makes the argument exactly 0, if one is to be found."""
    lookup, original = lookup_in(columns, point), point[pivot]
    others = (a * point[j] for j, a in argument.linear.items() if j != pivot)
    root = -math.fsum([argument.constant, *others]) / argument.linear[pivot]
    newton = original - value_and_size(argument.spellings[0][0], lookup)[0] / argument.linear[pivot]
    steps = sorted(range(-_ULPS, _ULPS + 1), key=abs)
    for trial in (original, root, newton, *(root + step * math.ulp(root) for step in steps[1:])):
        point[pivot] = trial
        if columns.lower[pivot] <= trial <= columns.upper[pivot]:
            if not any(value_and_size(spelling, lookup)[0] for spelling, _ in argument.spellings):
                return True
    point[pivot] = original
    return False
