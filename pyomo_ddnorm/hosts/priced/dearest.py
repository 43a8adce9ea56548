"""A cost that no point exceeds. Prices that prove a higher bound prove that there is no point."""

import math

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.search.propagation import propagate

_SPARE = 2.0  # times the sizes of the parts, which leaves ample room for their rounding


def dearest(problem: Problem) -> float:
    """Infinite if some cost has no end within the bounds that the rows imply."""
    box = Domain.box(problem.lower, problem.upper)
    if not propagate(flatten_rows(problem), problem.entries.table, *box, 3):
        box = Domain.box(problem.lower, problem.upper)
    with np.errstate(all="ignore"):
        size = sum(np.abs(part).sum() for part in _largest_parts(problem, box.lower, box.upper))
    return _SPARE * float(size) if size < math.inf else math.inf


def _largest_parts(problem: Problem, lower: Floats, upper: Floats) -> list[Floats]:
    """Terms never fall away from 0, and losses are convex, so both are largest at an end."""
    reach = np.maximum(-lower, upper)
    terms = np.maximum(problem.entries.values(lower), problem.entries.values(upper))
    parts = [
        np.array([problem.constant]),
        (problem.linear * reach)[problem.linear != 0],
        (problem.ridge * reach**2)[problem.ridge > 0],
        terms[problem.entries.owner == OBJECTIVE],
    ]
    if problem.quadratic is not None:
        cells = problem.quadratic.tocoo()
        parts.append(cells.data * reach[cells.row] * reach[cells.col])
    for loss in problem.losses:
        way = abs(sparse.csr_array(loss.matrix)) @ reach[loss.columns]
        fits = loss.offset - way, loss.offset + way
        ends = [loss.function.value(fit, loss.target, loss.parameter) for fit in fits]
        parts.append(loss.weights * np.maximum(*ends))
    ranges = Ranges(problem.objective_tape)
    ranges.forward(lower, upper)
    return [*parts, np.maximum(ranges.high[ranges.tape.roots], 0.0)]
