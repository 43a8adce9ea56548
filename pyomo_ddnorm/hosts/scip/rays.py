"""Evidence that a nonlinear model is unbounded, judged by the problem itself.

SCIP says so of any objective that passes -1e20, and on many an unbounded model it never stops.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger

Path = Callable[[float], Floats]

_STEPS = 2.0 ** np.arange(0, 334)  # up to 1e100
_GLANCE = 1e8  # one step that turns most paths down
_ENDLESS = -1e60
_MOST_AXES = 200


def finds_endless_path(ledger: Ledger, far_points: Iterable[Floats] = ()) -> bool:
    """Whether some path from the best point stays feasible, and falls, as far as it is followed."""
    if ledger.point is None:
        return False
    with np.errstate(all="ignore"):
        for path in _paths(ledger.problem, ledger.point, far_points):
            if ledger.clock.expired:
                break
            if _is_endless(ledger.problem, path, ledger.best):
                return True
    return False


def _paths(problem: Problem, start: Floats, far_points: Iterable[Floats]) -> Iterator[Path]:
    for heading in (start, *(point - start for point in far_points)):
        if 0 < (length := abs(heading).max(initial=0)) < math.inf:
            direction = heading / length
            yield partial(_along, start, np.where(abs(direction) > 1e-3, direction, 0.0))
            yield partial(_along, start, np.where(abs(direction) > 1e-12, direction, 0.0))
    if abs(start).max(initial=0) > 100:
        yield partial(_raised, start)
    for sign, bounds in ((1.0, problem.upper), (-1.0, problem.lower)):
        for j in np.flatnonzero(np.isinf(bounds))[:_MOST_AXES]:
            yield partial(_along, start, sign * (np.arange(problem.size) == j))


def _along(start: Floats, direction: Floats, step: float) -> Floats:
    return start + step * direction


def _raised(start: Floats, step: float) -> Floats:
    """One power of all the large entries keeps a relation such as y >= x^2."""
    power = 1 + 2 * math.log(step) / math.log(abs(start).max())
    return np.where(abs(start) > 10, np.sign(start) * abs(start) ** power, start)


def _is_endless(problem: Problem, path: Path, best: float) -> bool:
    """The objective may overflow on the way, but only after it has passed `_ENDLESS`."""
    glance = problem.snap(path(_GLANCE))
    if problem.objective(glance) >= best or not problem.is_feasible(glance):
        return False
    last = best
    for step in _STEPS:
        point = problem.snap(path(step))
        value = problem.objective(point)
        if not problem.is_feasible(point) or last < _ENDLESS and value >= last > -math.inf:
            return False
        if not math.isnan(value):
            last = value
    return last < _ENDLESS
