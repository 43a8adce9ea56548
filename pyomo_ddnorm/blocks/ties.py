"""The rows between blocks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.structure.budgets import read_budgets
from pyomo_ddnorm.presolve.structure.forms import Forms, short_forms
from pyomo_ddnorm.problem.problem import Problem

MOST_TIES = 1000


class Ties(NamedTuple):
    """A price above 0 is for a tie's upper limit, and one below 0 for its lower limit."""

    rows: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, problem: Problem, rows: Ints) -> "Ties":
        """A limit on a count is rounded down to what the count can be."""
        upper = problem.row_upper[rows]
        is_budget = np.diff(problem.rows.indptr)[rows] == 0
        if is_budget.any():
            budgets = read_budgets(problem, rows[is_budget])
            upper[is_budget] = budgets.limit * budgets.unit
        return cls(rows, problem.row_lower[rows], upper)

    @property
    def price_limits(self) -> tuple[Floats, Floats]:
        least = np.where(self.lower > -np.inf, -np.inf, 0.0)
        return least, np.where(self.upper < np.inf, np.inf, 0.0)


def untied(problem: Problem, is_tie: Bools) -> Problem:
    """The problem in which some rows have no limits."""
    if not is_tie.any():
        return problem
    lower = np.where(is_tie, -np.inf, problem.row_lower)
    return replace(problem, row_lower=lower, row_upper=np.where(is_tie, np.inf, problem.row_upper))


def untied_forms(problem: Problem, longest: int) -> tuple[Problem, Forms] | None:
    """The problem and its forms, once the rows that make longer ones have no limits."""
    if (forms := short_forms(problem)) is None:
        return None
    rows = forms.row[(forms.lengths > longest) & (forms.row >= 0)]
    if not len(rows):
        return problem, forms
    if len(rows) > MOST_TIES:
        return None
    problem = untied(problem, marked(len(problem.row_upper), rows))
    return None if (forms := short_forms(problem)) is None else (problem, forms)
