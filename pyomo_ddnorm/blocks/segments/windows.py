"""A least length of segments, from rows that allow at most one change in a window of time."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.segments.series import NONE, Series
from pyomo_ddnorm.numerics.arrays import Bools, Ints
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem


class Windows(NamedTuple):
    """After a change at time t, these rows allow the next at earliest[t] at the soonest."""

    rows: Ints
    earliest: Ints


def rows_of_counts(problem: Problem) -> Bools:
    """The rows that hold counts, and nothing else."""
    entries, height = problem.entries, len(problem.row_upper)
    is_bare = marked(height + 1, entries.owner)
    is_bare[entries.owner[~entries.is_count]] = False
    is_bare[list(problem.formulas)] = False
    return is_bare[:height] & (np.diff(problem.rows.indptr) == 0)


def exclusive_rows(problem: Problem) -> Bools:
    """The rows of counts that any one of their entries meets, and any two of them break."""
    entries, is_bare = problem.entries, rows_of_counts(problem)
    if not is_bare.any():
        return is_bare
    limit = np.r_[problem.row_upper, 0.0][entries.owner]
    tolerance = np.r_[problem.row_tolerance, 0.0][entries.owner]
    alone = entries.weight <= limit + tolerance
    alone &= 2 * entries.weight * (1 - 4 * ROW_ROUNDING) > limit + tolerance
    return is_bare & ~marked(len(is_bare) + 1, entries.owner[~alone])[:OBJECTIVE]


def find_windows(problem: Problem, series: Series, is_exclusive: Bools) -> Windows:
    """Those of the exclusive rows that count each change of a stretch of time once."""
    entries, times, height = problem.entries, series.times, len(is_exclusive)
    inside = np.r_[is_exclusive, False][entries.owner]
    row, time = entries.owner[inside], series.change_of(problem.size)[entries.variable[inside]]
    first, last = np.full(height, times), np.full(height, NONE)
    np.minimum.at(first, row, time)
    np.maximum.at(last, row, time)
    distinct = np.unique(row * (times + 1) + time + 1) // (times + 1)
    length = np.bincount(row, minlength=height)
    is_stretch = (length == last - first + 1) & (length == np.bincount(distinct, None, height))
    rows = np.flatnonzero(is_exclusive & is_stretch & (first != NONE))
    earliest = np.arange(times) + 1
    np.maximum.at(earliest, first[rows], last[rows] + 1)
    return Windows(rows, np.maximum.accumulate(earliest))
