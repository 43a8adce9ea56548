"""Rows of scale terms alone, in whole numbers where they are limits on a count."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

NOT_A_BUDGET = -2


class Budgets(NamedTuple):
    """Entry e adds weight[e] times its scale to budget owner[e], to OBJECTIVE, or to neither."""

    owner: Ints
    weight: Floats
    limit: Floats
    counts: Bools  # the budget's weights and limit are whole, and its scales are l0
    unit: Floats  # what 1 of its weights and its limit is in the problem's row


def read_budgets(problem: Problem, rows: Ints) -> Budgets:
    entries = problem.entries
    numbers = np.r_[np.full(len(problem.row_upper), NOT_A_BUDGET), OBJECTIVE]
    numbers[rows] = np.arange(len(rows))
    owner, weight, limit = numbers[entries.owner], entries.weight.copy(), problem.row_upper[rows]
    limit = limit + ROW_ROUNDING * np.abs(limit)  # so that steps of 0.1 and 0.2 fit into 0.3
    is_l0 = np.array([isinstance(scale, L0) for scale in entries.scales], bool)[entries.scale]
    counts = np.zeros(len(rows), bool)
    units = np.ones(len(rows))
    for b, row in enumerate(rows):
        members = owner == b
        only_counts = members.any() and is_l0[members].all()
        for unit in (weight[members].min(), 1.0) if only_counts else ():
            steps = weight[members] / unit
            if np.all(np.abs(steps - np.round(steps)) <= 1e-13 * steps):
                room = (problem.row_upper[row] + problem.row_tolerance[row]) / unit
                weight[members], limit[b], counts[b] = np.round(steps), np.floor(room), True
                units[b] = unit
                break
    return Budgets(owner, weight, limit, counts, units)
