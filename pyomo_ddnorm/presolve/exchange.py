"""One convex quadratic or loss in a row changes places with an objective that has none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddnorm.presolve.editing import is_curved, upright, with_rows, without_rows
from pyomo_ddnorm.presolve.squares import is_square
from pyomo_ddnorm.presolve.sums import plus_objective, read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0


@dataclass(frozen=True, eq=False)
class Exchange:
    """`swapped` minimises the body of `row`, which may be `limit`. Its last row is the objective
    less its constant. If the objective only counts, `step` is the price of a nonzero, and else 0.
    """

    swapped: Problem
    row: int
    limit: float
    constant: float
    step: float

    @classmethod
    def of(cls, problem: Problem) -> "Exchange | None":
        if is_curved(problem) or problem.sos or OBJECTIVE in problem.formulas:
            return None
        rows = list(problem.formulas) or _rows_of_squares(problem)
        if len(rows) != 1 or np.isfinite([problem.row_lower[rows], problem.row_upper[rows]]).all():
            return None
        [row], problem = rows, upright(problem)
        body = read_sum(problem.formulas.get(row, 0.0))
        if body.rest or not body.is_convex():
            return None
        entries, last = problem.entries, len(problem.row_upper)
        priced = entries.select(entries.owner == OBJECTIVE)
        counts = not problem.linear.any() and len(set(priced.weight)) == 1
        counts = counts and all(entries.scales[k] == L0() for k in set(priced.scale))
        owner = np.select(
            [entries.owner == row, entries.owner == OBJECTIVE], [OBJECTIVE, last], entries.owner
        )
        weight = np.where(counts & (owner == last), 1.0, entries.weight)
        swapped = replace(
            with_rows(problem, problem.linear[None], -np.inf, np.inf),
            constant=0.0,
            linear=problem.rows[[row]].toarray()[0],
            entries=replace(entries, owner=owner, weight=weight),
        )
        swapped = plus_objective(without_rows(swapped, [row]), body.as_objective(problem.size))
        step = float(priced.weight[0]) if counts else 0.0
        return cls(swapped, row, float(problem.row_upper[row]), problem.constant, step)

    def at(self, level: float) -> Problem:
        """The least body among the points that are worth at most `level`."""
        if level == math.inf:
            return without_rows(self.swapped, [len(self.swapped.row_upper) - 1])
        room = round((level - self.constant) / self.step) if self.step else level - self.constant
        return replace(self.swapped, row_upper=np.append(self.swapped.row_upper[:-1], room))


def _rows_of_squares(problem: Problem) -> list[int]:
    """Balls around residuals: squares of variables that equality rows hold, and no other term."""
    entries = problem.entries
    square = is_square(entries)
    if not square.any():
        return []
    defined = np.isin(
        entries.variable, problem.rows[problem.row_lower == problem.row_upper].indices
    )
    alone = np.bincount(entries.variable)[entries.variable] == 1
    return np.setdiff1d(entries.rows, entries.owner[~(square & defined & alone)]).tolist()
