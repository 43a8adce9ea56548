"""Finds, within a problem, levels whose changes are counted, and all that belongs to them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Claim, Part
from pyomo_ddnorm.blocks.segments.observations import (
    Kinks,
    Observations,
    find_kinks,
    read_observations,
)
from pyomo_ddnorm.blocks.segments.series import NONE, Series, find_series
from pyomo_ddnorm.blocks.segments.windows import Windows, exclusive_rows, find_windows
from pyomo_ddnorm.losses.table import SQUARED
from pyomo_ddnorm.numerics.arrays import Bools, Ints
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.presolve.editing import is_coupled, is_linear_row, marked, upright
from pyomo_ddnorm.presolve.groups import Ties, radius_ties
from pyomo_ddnorm.problem.convexity import coupled_variables
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import variables
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp

_MOST_FACTOR_CELLS = 50_000_000  # coupled levels keep a triangular factor for each time


class Layout(NamedTuple):
    """The columns and rows of a problem that make up its series."""

    series: Series
    kinks: Kinks
    windows: Windows
    is_coupled_in_bounds: bool  # some levels share a fit, and some have bounds

    @property
    def columns(self) -> Ints:
        series, kinks = self.series, self.kinks
        levels, differences = series.levels[series.levels != NONE], series.differences
        parts = levels, differences.column, differences.counted, kinks.above, kinks.below
        return np.flatnonzero(np.bincount(np.concatenate(parts)))

    @property
    def rows(self) -> Ints:
        series = self.series
        parts = series.differences.row, series.radii.row, self.kinks.row, self.windows.rows
        return np.flatnonzero(np.bincount(np.concatenate(parts)))

    def within(self, columns: Ints) -> "Layout":
        """For a problem over these columns alone."""
        place = np.full(columns.max() + 1, NONE)
        place[columns] = np.arange(len(columns))
        return self._replace(
            series=self.series.renumbered(place), kinks=self.kinks.renumbered(place)
        )


def find_segments(problem: Problem, is_tie: Bools | None = None) -> Claim | None:
    """One claim for all series. One level under squares is left to the chain, which is faster."""
    layout = find_layout(problem, with_plain=False)
    if layout is None or is_tie is not None and is_tie[layout.rows].any():
        return None
    times, width = layout.series.levels.shape
    name = f"segments of {times:,} times" + (f" and {width:,} channels" if width > 1 else "")
    links = len(layout.series.differences.row)
    left_out = int(layout.is_coupled_in_bounds or _has_bounded_changes(problem, layout.series))
    return Claim(name, layout.columns, layout.rows, partial(_make, layout), links, left_out)


def _has_bounded_changes(problem: Problem, series: Series) -> bool:
    """Whether a change has bounds that those of its levels do not imply."""
    differences, radii, lower, upper = (
        series.differences,
        series.radii,
        problem.lower,
        problem.upper,
    )
    ends = differences.gain * np.array(
        [
            lower[differences.second] - upper[differences.first],
            upper[differences.second] - lower[differences.first],
        ]
    )
    least, most = np.zeros((2, problem.size))
    least[differences.column], most[differences.column] = ends.min(axis=0), ends.max(axis=0)
    reach = np.maximum(radii.slope * least[radii.member], radii.slope * most[radii.member])
    np.maximum.at(most, radii.radius, reach)
    is_narrower = (lower > least * (1 - ROW_ROUNDING)) | (upper < most * (1 - ROW_ROUNDING))
    is_narrower &= (lower != 0) | (upper != 0)
    return bool(is_narrower[np.r_[differences.column, differences.counted]].any())


def _make(layout: Layout, part: Part, width: int) -> Block:
    from pyomo_ddnorm.blocks.segments.block import SegmentBlock  # it loads the kernels

    return SegmentBlock(part, width, layout.within(part.columns))


def find_layout(problem: Problem, with_plain: bool) -> Layout | None:
    """A *plain* series has one level under squares, and no least length."""
    if len(problem.entries) < 2 or problem.rows.nnz < 6:
        return None
    is_triple = np.diff(problem.rows.indptr) == 3
    is_triple &= (problem.row_lower == 0) & (problem.row_upper == 0)
    if is_triple.sum() < 2 or not problem.entries.is_count.any():
        return None
    rows = problem.rows if problem.rows.data.all() else pruned(problem.rows)
    radii, kinks, is_exclusive = _radii(problem), find_kinks(problem, rows), exclusive_rows(problem)
    has_other_loss = len(kinks.row) > 0 or any(loss.kind != "squared" for loss in problem.losses)
    if not (with_plain or has_other_loss or len(radii.row) or is_exclusive.any()):
        return None

    is_counted = marked(problem.size, problem.entries.variable[problem.entries.is_count])
    equations = np.flatnonzero(is_triple & (np.diff(rows.indptr) == 3) & is_linear_row(problem))
    series = find_series(rows, equations, is_counted, radii)
    if series is None:
        return None
    is_level = series.cell_of(problem.size) != NONE
    if not _has_own_costs(problem, series, is_level):
        return None
    kinks = kinks.select(_holding(rows, is_level)[kinks.row] & ~is_level[kinks.above])
    kinks = kinks.select(~is_level[kinks.below])
    observations = read_observations(problem, series, kinks)
    if observations is None or not _can_fit(problem, series, observations):
        return None
    windows = find_windows(problem, series, is_exclusive)
    is_plain = series.levels.shape[1] == 1 and not len(windows.rows)
    if is_plain and not with_plain and not _has_other_loss(problem, kinks, is_level):
        return None
    has_bounds = (np.isfinite(problem.lower) | np.isfinite(problem.upper))[is_level].any()
    return Layout(series, kinks, windows, observations.is_coupled and bool(has_bounds))


def _radii(problem: Problem) -> Ties:
    if (np.diff(problem.rows.indptr) == 2).any():
        return radius_ties(upright(problem))
    none = np.zeros(0, np.int64)
    return Ties(none, none, none, np.zeros(0))


def _holding(rows: Any, is_marked: Bools) -> Bools:
    """The rows that hold a marked column."""
    return abs(rows) @ is_marked > 0


def _has_own_costs(problem: Problem, series: Series, is_level: Bools) -> bool:
    """Whether all costs are convex ones of levels, linear ones of differences, or counts."""
    entries, differences = problem.entries, series.differences
    is_change = marked(problem.size, differences.column, differences.counted)
    is_barred = problem.integer | (problem.ridge < 0)
    is_barred[coupled_variables(problem)] = True
    if OBJECTIVE in problem.formulas:
        is_barred[list(variables(problem.formulas[OBJECTIVE]))] = True
    if (is_barred & (is_level | is_change)).any():
        return False
    if (is_change & (is_coupled(problem) | (problem.ridge != 0))).any():
        return False
    is_absolute = np.array([scale == Lp(1.0) for scale in entries.scales])[entries.scale]
    is_absolute &= entries.owner == OBJECTIVE
    is_odd = is_level[entries.variable] & ~is_absolute
    return not (is_odd | is_change[entries.variable] & ~entries.is_count).any()


def _can_fit(problem: Problem, series: Series, observations: Observations) -> bool:
    """Where levels share a fit, only squares take linear costs with no loss to the bound."""
    if not observations.is_coupled:
        return True
    times, width = series.levels.shape
    if times * (width + 2) ** 2 > _MOST_FACTOR_CELLS:
        return False
    columns = np.r_[series.levels[series.levels != NONE], series.differences.column]
    has_slope = (problem.linear[columns] != 0) & (problem.ridge[columns] == 0)
    return not has_slope.any() or bool((observations.terms["kind"] == SQUARED).all())


def _has_other_loss(problem: Problem, kinks: Kinks, is_level: Bools) -> bool:
    others = (loss for loss in problem.losses if loss.kind != "squared")
    return len(kinks.row) > 0 or any(is_level[loss.columns].any() for loss in others)
