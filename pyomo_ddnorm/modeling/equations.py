"""Equations that hold terms. A host gets each as `terms + rest <= level`, which relaxes it.

So the host's bound is true, but its point may leave slack. The slack is handed to the variable that
the equation defines, from there to any that further equations define by it, and so on. If no such
move can ever do harm, the relaxation is exact. Either way, the equations judge the point.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling.columns import Argument, Charge, Radius
from pyomo_ddnorm.modeling.magnitudes import LARGEST
from pyomo_ddnorm.modeling.moves import Move, Need, choose_moves
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.balances import activity_ranges
from pyomo_ddnorm.presolve.editing import is_opaque, marked, with_rows
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import restore

_MOST_NAMES = 3


class Equations:
    """`levels` has the right side of each row of the problem that stands for an equation."""

    def __init__(self, problem: Problem, levels: Mapping[int, float], owners: list[Any]) -> None:
        self._problem, self._owners = problem, owners
        self._rows = np.array(list(levels), np.int64)
        self._levels = np.array(list(levels.values()), float)

    def imposed_on(self, problem: Problem) -> Problem:
        """With the equations in place of their inequalities. A row keeps any room that it has."""
        lower = problem.row_lower.copy()
        lower[self._rows] = self._levels - (problem.row_upper[self._rows] - self._levels)
        return replace(problem, row_lower=lower)

    @cached_property
    def in_doubt(self) -> list[int]:
        """The rows whose relaxation is not proved to be exact."""
        moves = self._moves
        return [row for row in self._rows.tolist() if (row, 1) not in moves or moves[row, 1].harm]

    def with_slack_limited(self, relaxed: Problem) -> Problem:
        """With rest >= level - the most of the terms, where slack could else grow without end."""
        exact = self.imposed_on(relaxed)
        rows = np.array([row for row in self.in_doubt if row not in exact.formulas], np.int64)
        least, _ = activity_ranges(exact.rows[rows], Domain.box(exact.lower, exact.upper))
        rows = rows[least == -np.inf]
        entries, is_boxed = exact.entries, np.isfinite(exact.upper - exact.lower)
        ends = (entries.values(np.where(is_boxed, end, 0.0)) for end in (exact.lower, exact.upper))
        dearest = np.where(is_boxed[entries.variable], np.maximum(*ends), np.inf)
        most = np.bincount(entries.owner + 1, dearest, len(exact.row_upper) + 1)[rows + 1]
        levels = exact.row_lower[rows]
        floors = levels - most - LIMIT_MARGIN * (np.abs(levels) + most)
        if not (has_floor := floors > -LARGEST).any():
            return relaxed
        return with_rows(relaxed, exact.rows[rows[has_floor]], floors[has_floor], np.inf)

    def listed(self, rows: list[int]) -> str:
        """The names of the first few of their constraints, for a message."""
        owners = (self._owners[row] for row in rows)
        constraints = (owner.constraint if isinstance(owner, Charge) else owner for owner in owners)
        distinct = list(dict.fromkeys(constraints))
        names = ", ".join(f"'{constraint.name}'" for constraint in distinct[:_MOST_NAMES])
        more = len(distinct) - _MOST_NAMES
        return f"{names} and {more} more" if more > 0 else names

    def closings(self, exact: Problem, x: Floats) -> Iterator[Floats]:
        """Points near x that may meet the `exact` rows, the most promising first."""
        moved = self._handed_on(exact, x)
        moved = self._handed_on(exact, moved)  # a large step leaves its rounding behind
        starts = [x] if np.array_equal(moved, x) else [moved, x]
        yield from starts
        for start in starts:
            if (near := restore(exact, start, Clock())) is not None:
                yield near

    def _handed_on(self, exact: Problem, x: Floats) -> Floats:
        x, misses, columns = x.copy(), exact.misses(x), self._by_column
        for move in self._plan:
            row, sign = move.need
            if 0 < sign * misses[row] < math.inf:
                step = misses[row] / move.coefficient
                x[move.column] += step
                span = slice(columns.indptr[move.column], columns.indptr[move.column + 1])
                misses[columns.indices[span]] -= step * columns.data[span]
        return exact.snap(x)

    @cached_property
    def _by_column(self) -> Any:
        return sparse.csc_array(self._problem.rows)

    @cached_property
    def _plan(self) -> list[Move]:
        """The moves that slack can set off, each before those that it causes."""
        needs, plan = {(row, 1) for row in self._rows.tolist()}, []
        for move in reversed(self._moves.values()):
            if move.need in needs:
                needs.update(move.causes)
                plan.append(move)
        return plan

    @cached_property
    def _moves(self) -> dict[Need, Move]:
        """No move changes a term, or anything else that is nonlinear in a row."""
        problem = self._problem
        inner = [i for i, owner in enumerate(self._owners) if isinstance(owner, Argument | Radius)]
        in_terms = marked(problem.size, problem.entries.variable, problem.rows[inner].indices)
        held = in_terms | is_opaque(problem) | (problem.lower == problem.upper)
        return choose_moves(self.imposed_on(problem), ~held)
