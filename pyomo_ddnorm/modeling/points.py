"""Points on their way in and out: a start from the model's values, and exact arguments."""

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
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE, ROW_ROUNDING
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import accepted, restore

_LARGEST_DENSE = 250_000  # entries of a system that LAPACK solves
_ULPS = 4
_TRAIL_LENGTH = 32  # beyond it, the earlier points are thinned out
_NOISE = 1e-11  # relative to the largest entry of a point
_JUMP = 1e-7  # a smaller rise, as a share of the term, is within the tolerance of a limit
_MARGINS = 0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6  # by which an argument is moved off its edge


def start_point(reading: Reading, guess: Callable[[Any], float | None]) -> Floats:
    """A point with `guess(variable)` for each variable, or 0 where that is None."""
    point = np.zeros(reading.problem.size)
    columns = reading.columns
    point[list(columns.free.values())] = [guess(x) or 0.0 for _, x in columns.variables()]
    point[~np.isfinite(point)] = 0.0
    point = reading.auxiliaries.completed(reading.problem.snap(point))
    for (scale, argument), column in columns.charges.items():
        point[column] = scale.value(point[[argument]])[0]
    return point


class Trail:
    """The incumbents of a search, to fall back on. `then` is the callback that hears them next."""

    def __init__(self, reading: Reading, then: Callable[..., bool | None] | None) -> None:
        self._reading = reading
        self._then = then
        self._points: list[Floats] = []

    def add(self, point: Floats, best: float, bound: float) -> bool | None:
        if len(self._points) >= _TRAIL_LENGTH:
            del self._points[1 : _TRAIL_LENGTH // 2 : 2]
        self._points.append(point.copy())
        return self._then is not None and self._then(point, best, bound)

    def best_settled(self, last: Floats, tolerance: float, clock: Clock) -> Floats | None:
        """`last`, settled. If that fails or loses value, an earlier point may do better."""
        problem = self._reading.problem
        found, best = None, math.inf
        for point in [last, *(x for x in reversed(self._points) if not np.array_equal(x, last))]:
            if problem.objective(point) >= best - tolerance or found is not None and clock.expired:
                break
            candidate = settled(self._reading, point)
            if candidate is not None and problem.objective(candidate) < best:
                found, best = candidate, problem.objective(candidate)
        return found


def settled(reading: Reading, point: Floats) -> Floats | None:
    """A host's point as the model will see it, or None if it is then not feasible."""
    found = _with_exact_arguments(reading, point)
    if reading.equations is None:
        return found
    for closing in reading.equations.closings(reading.exact, point if found is None else found):
        found = _with_exact_arguments(reading, closing)
        if found is not None and reading.exact.is_feasible(found):
            return found
    return None


def _with_exact_arguments(reading: Reading, point: Floats) -> Floats | None:
    """The point with its auxiliary variables as `value()` has them, or None if that is infeasible.

    A host meets the row z = a'x + c only within a tolerance, but l0 tells z = 0 from a'x + c =
    1e-12, and a step tells its edge from the next float. So the model's variables are nudged until
    such arguments vanish, or lie on the cheap side.
    """
    if not reading.columns.auxiliary:
        return point
    problem, auxiliaries = reading.problem, reading.auxiliaries
    point = _without_dust(problem, auxiliaries.emptied(point))
    zeros = auxiliaries.all[point[auxiliaries.all] == 0]
    edges = _dearer(reading, point, point * (1 + POINT_NOISE))
    edges |= _dearer(reading, point, auxiliaries.completed(point))
    candidates = []
    for start in _starts(reading, point, edges):
        for nudged in _nudges(reading, start, edges):
            if (candidate := _judged(reading, nudged)) is not None:
                if not (candidate[zeros].any() or _dearer(reading, point, candidate).any()):
                    return candidate
                candidates.append(candidate)
            elif (clean := _cleaned(reading, nudged)) is not None:
                candidates.append(clean)
        if candidates and not edges.any():
            break
    return min(candidates, key=problem.objective, default=None)


def _without_dust(problem: Problem, point: Floats) -> Floats:
    """Rounding for 0 is harmless in `x - y`, until y is fixed at it and x must be 0."""
    is_dust = np.abs(point) <= _ULPS * np.spacing(np.abs(point).max())
    if not point[is_dust].any():
        return point
    swept = problem.snap(np.where(is_dust, 0.0, point))
    is_as_good = problem.objective(swept) <= problem.objective(point)
    return swept if is_as_good and not problem.broken_rows(swept, ROW_ROUNDING).any() else point


def _judged(reading: Reading, point: Floats) -> Floats | None:
    """The point with its auxiliary variables worked out again, if the problem then accepts it."""
    worked_out = reading.auxiliaries.completed(point)
    within = reading.problem.snap(worked_out)
    hides_a_jump = _dearer(reading, within, worked_out).any()
    return within if reading.problem.is_feasible(within) and not hides_a_jump else None


def _cleaned(reading: Reading, point: Floats) -> Floats | None:
    """A nudge can leave noise in a row whose other parts are 0."""
    clean = accepted(reading.problem, reading.auxiliaries.completed(point), Clock())
    return None if clean is None else _judged(reading, clean)


def _dearer(reading: Reading, before: Floats, after: Floats) -> Bools:
    """The auxiliary variables whose terms may have jumped between two points that are close."""
    entries = reading.problem.entries
    dearer = np.zeros(len(before), bool)
    moved = entries.may_jump & np.isin(entries.variable, reading.auxiliaries.all)
    if (moved := moved & (before != after)[entries.variable]).any():
        entries = entries.select(moved).pruned()
        dearer[entries.variable[entries.values(after) > (1 + _JUMP) * entries.values(before)]] = (
            True
        )
    return dearer


def _starts(reading: Reading, point: Floats, edges: Bools) -> Iterator[Floats]:
    """The point, and then ever further inside its edges: as it is, and with its rows met closely.

    A norm's variable can lie under the norm by its row's tolerance, which a limit may not allow.
    """
    problem = reading.problem
    for margin in _MARGINS if edges.any() else _MARGINS[:2]:
        inside = problem.snap(np.where(edges, (1 - margin) * point, point))
        yield problem.snap(reading.auxiliaries.shrunk(inside)) if margin else point
        close = restore(problem, inside, Clock(), ROW_ROUNDING)
        if close is not None and not np.array_equal(close, inside):
            yield close


def _nudges(reading: Reading, point: Floats, edges: Bools) -> Iterator[Floats]:
    """Points near this one, the most promising first.

    The point itself may need nothing. The next ones mend only the zeros and the edges. The later
    ones match every argument to its column, which a tight budget may need.
    """
    yield point
    problem, columns = reading.problem, reading.columns
    arguments = {j: owner for j, owner in columns.auxiliary.items() if isinstance(owner, Argument)}
    zeros = {j: argument for j, argument in arguments.items() if point[j] == 0}
    sharp = zeros | {j: argument for j, argument in arguments.items() if edges[j]}
    counted = np.zeros(problem.size, bool)
    for members in (problem.entries.variable, *(group.variables for group in problem.sos)):
        counted[members] = True
    for owner in columns.auxiliary.values():
        if isinstance(owner, Radius):
            counted[[j for j, _ in owner.members]] = True
    rigid = problem.integer | (problem.lower == problem.upper) | counted & (point == 0)
    at_bound = (point == problem.lower) | (point == problem.upper)
    for matched in (sharp, arguments):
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
    lookup = lookup_in(columns, point)
    original = point[pivot]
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
