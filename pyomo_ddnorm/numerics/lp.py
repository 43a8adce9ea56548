"""One LP, solved once. Nothing in its answer is proved."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import RefusedError, check, new_highs, run, run_watched

Range = tuple[Floats, Floats]


class Optimum(NamedTuple):
    x: Floats
    duals: Floats  # of the rows


def solve_lp(
    cost: Floats, rows: Any, limits: Range, bounds: Range, clock: Any = None, **options: Any
) -> Optimum | None:
    """Minimise cost @ x, with rows @ x within the limits and x within the bounds.

    None unless HiGHS reaches an optimum. `clock` has `remaining` and `expired`.
    """
    options.setdefault("simplex_iteration_limit", iteration_limit(sum(rows.shape)))
    try:
        highs = new_highs(rows, *limits, **options)
        set_columns(highs, *bounds, cost)
    except RefusedError:
        return None
    event = highs.cbIpmInterrupt if options.get("solver") == "ipm" else highs.cbSimplexInterrupt
    ran = run(highs) if clock is None else run_watched(highs, clock, event)
    if not ran or highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return Optimum(np.array(solution.col_value), np.array(solution.row_dual))


def set_columns(highs: Any, lower: Floats, upper: Floats, cost: Floats) -> None:
    columns = np.arange(len(cost), dtype=np.int32)
    check(highs.changeColsBounds(len(cost), columns, lower, upper))
    check(highs.changeColsCost(len(cost), columns, cost))


def iteration_limit(size: int) -> int:
    """Far more than a healthy solve needs, so that one that stalls still returns.

    `size` is at least that of a basis.
    """
    return 1000 + 50 * size
