"""The units in which SCIP sees its variables."""

import numpy as np

from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.sizes import variable_units


def test_a_variable_at_zero_is_not_lost_beside_millions():
    """In a unit of 1, the slope of y would be within SCIP's tolerance of 0."""
    misfit = ("abs", ("+", ("x", 0), ("*", 0.5, ("x", 1)), -9e6))
    problem = Problem.create(2, formulas={OBJECTIVE: misfit})
    units = variable_units(problem, Domain.box(problem.lower, problem.upper), np.array([4e6, 0]))
    assert units[0] == 2**22 and 5e6 * 1e-4 <= units[1] <= 4e6
