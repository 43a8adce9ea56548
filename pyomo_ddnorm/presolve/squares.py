"""Squares and losses that stand in the objective's formula or among its terms, made plain."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import plus_objective, read_sum, without_formula
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp


def is_square(entries: Entries) -> Bools:
    return np.array([scale == Lp(2.0) for scale in entries.scales], bool)[entries.scale]


def gather_squares(problem: Problem) -> Reduction | None:
    entries = problem.entries
    square = is_square(entries) & (entries.owner == OBJECTIVE)
    if square.any():
        ridge = np.bincount(entries.variable[square], entries.weight[square], problem.size)
        return Reduction(
            replace(problem, ridge=problem.ridge + ridge, entries=entries.select(~square))
        )
    if OBJECTIVE not in problem.formulas:
        return None
    parts = read_sum(problem.formulas[OBJECTIVE])
    if not (parts.is_curved or parts.linear or parts.constant):
        return None
    rest = without_formula(problem, OBJECTIVE)
    return Reduction(plus_objective(rest, parts.as_objective(problem.size)))
