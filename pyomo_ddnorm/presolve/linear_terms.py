"""|r| is r where r >= 0, so the l1 term of a group's radius is a linear cost."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.presolve.editing import marked, with_cells
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp


def straighten_terms(problem: Problem) -> Reduction | None:
    """Only for variables that lie above a formula, and have no other term. Hosts like the rest."""
    entries = problem.entries
    if not problem.formulas or Lp(1.0) not in entries.scales:
        return None
    rows = [row for row in problem.formulas if row != OBJECTIVE]
    is_radius = marked(problem.size, problem.rows[rows].indices) & (problem.lower >= 0)
    is_l1 = np.array([scale == Lp(1.0) for scale in entries.scales])[entries.scale]
    is_radius[entries.variable[~is_l1]] = False
    if not (own := is_radius[entries.variable]).any():
        return None
    linear = with_cells(problem, entries.weight[own], entries.owner[own], entries.variable[own])
    return Reduction(replace(linear, entries=entries.select(~own).pruned()))
