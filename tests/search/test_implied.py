"""Bounds through nonlinear rows and a cutoff, against closed forms."""

import math

import numpy as np
import pytest

from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.implied import Implications
from tests.hosts.scip.grid import arrays, squares


def implied(problem, cutoff=math.inf):
    return Implications(problem).within(Domain.box(problem.lower, problem.upper), cutoff)


def test_bounds_pass_through_a_formula_and_on_to_a_linear_row():
    data = arrays(rows=[[0, -1, 0], [1, 0, -2]], row_lower=[0, 0], row_upper=[0, 0])
    data |= arrays(lower=[-np.inf, 1, -np.inf], upper=[np.inf, 20, np.inf], linear=[0, 0, 1])
    problem = Problem.create(3, formulas={0: ("exp", ("x", 0))}, **data)
    found = implied(problem)
    assert math.log(20) / 2 <= found.domain.upper[2] <= math.log(20) / 2 + 1e-8
    assert -1e-8 <= found.least <= 0 and implied(problem, cutoff=-0.01) is None


@pytest.mark.parametrize("size", [1e-6, 1, 1e7])
def test_a_cutoff_bounds_the_coefficients_of_a_fit(size):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(12, 3)) * [1, size, 50], rng.normal(size=12)
    problem, norms = Problem.create(3, losses=squares(matrix, target)), np.array([1, size, 50])
    inverse = np.linalg.pinv(matrix / norms) / norms[:, None]
    centre = inverse @ target
    reach = np.sqrt((20 - problem.objective(centre)) * (inverse**2).sum(axis=1))
    lower, upper, _ = implied(problem, 20).domain
    assert (lower <= centre - reach).all() and (centre + reach <= upper).all()
    assert (upper - lower <= 2.1 * reach).all()
