"""The LP with a chord for each cost. It gives a first point, and a price for each row."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.rows.rises import Rises
from pyomo_ddnorm.blocks.rows.values import Values
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import RefusedError, check, new_highs, run_watched
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.search.ledger import Ledger

_MOST_SOLVES = 12


def solve_chords(ledger: Ledger, values: Values, rises: Rises) -> Floats:
    """The duals of the rows, or zeros. The ledger is offered the points of slope scaling, which
    moves each chord's far end to the last solution.

    A variable starts from its value nearest to zero, and has a column for the steps to each end.
    """
    first = values.start[:-1]
    last = values.start[1:] - 1
    height = len(rises.noise)
    anchor = np.minimum(first + np.add.reduceat(values.x < 0, first, dtype=np.int64), last)
    ends = np.append(last, first)
    origin = np.tile(anchor, 2)
    used = ends != origin
    ends = ends[used]
    origin = origin[used]
    steps = abs(ends - origin)
    sign = np.sign(ends - origin)
    columns = np.arange(used.sum(), dtype=np.int32)
    table = sparse.csc_array((rises.rise, (rises.row, rises.value)), (height, len(values.x)))
    matrix = (table[:, ends] - table[:, origin]) / steps
    base = table[:, anchor].sum(axis=1)
    duals = np.zeros(height)
    reached = ends
    seen = set()
    try:
        highs: Any = new_highs(
            matrix, values.row_lower - base, values.row_upper - base, presolve="off"
        )
        check(highs.changeColsBounds(len(columns), columns, 0.0 * steps, 1.0 * steps))
    except RefusedError:
        return duals
    for count in range(_MOST_SOLVES):
        slopes = (values.cost[reached] - values.cost[origin]) / abs(reached - origin)
        unit = float(abs(slopes).max(initial=0.0)) or 1.0
        highs.changeColsCost(len(columns), columns, slopes / unit)
        run_watched(highs, ledger.clock, highs.cbSimplexInterrupt)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            break
        solution = highs.getSolution()
        chosen = anchor.copy()
        duals = duals if count else unit * np.array(solution.row_dual)
        moves = sign * np.clip(np.rint(solution.col_value), 0, steps).astype(np.int64)
        if moves.tobytes() in seen:
            break
        seen.add(moves.tobytes())
        np.add.at(chosen, values.variable[origin], moves)
        if ledger.problem.is_feasible(values.x[chosen]):
            ledger.offer(values.x[chosen])
        reached = np.where(moves, origin + moves, reached)
    usable = np.isfinite(np.where(duals > 0, values.row_lower, values.row_upper))
    return np.where(usable & np.isfinite(duals), duals, 0.0)


def price_values(values: Values, rises: Rises, duals: Floats) -> tuple[float, Floats]:
    """A bound on the sum of costs, which any duals give, and what forcing each value adds to it."""
    limits = np.where(duals > 0, values.row_lower, np.where(duals < 0, values.row_upper, 0.0))
    priced = duals[rises.row] * rises.rise
    first = values.start[:-1]
    reduced = values.cost - np.bincount(rises.value, priced, len(values.x))
    least = np.minimum.reduceat(reduced, first)
    sizes = np.abs(values.cost) + np.bincount(rises.value, np.abs(priced), len(values.x))
    size = np.maximum.reduceat(sizes, first).sum() + np.abs(duals * limits).sum()
    error = 4 * UNIT * (len(first) + len(duals) + 2) * size + np.abs(duals) @ rises.noise
    return float(least.sum() + duals @ limits - error), reduced - least[values.variable]
