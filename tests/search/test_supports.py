"""The shared heuristics, with scipy's MILP solver standing in for a host's."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.supports import first_points, neighbourhood
from tests.hosts.highs.models import INF, evaluate, make, terms


def solve(problem):
    assert not len(problem.entries)
    rows = LinearConstraint(problem.rows, problem.row_lower, problem.row_upper)
    box = Bounds(problem.lower, problem.upper)
    return milp(problem.linear, constraints=rows, bounds=box, integrality=problem.integer).x


def best_of(problem):
    values, misses = evaluate(problem, np.array(list(first_points(problem, solve))))
    return values[misses <= 1e-6].min()


@pytest.mark.parametrize(("scale", "budget"), [(L0(), 2), (Lp(0.5), 2 * 3**0.5)])
def test_the_support_is_cut_down_to_its_budget(scale, budget):
    """Each variable is worth 3 |cost| at the better end of [-3, 3], and two fit the budget."""
    problem = make(
        5,
        lower=[-3] * 5,
        upper=[3] * 5,
        linear=[1, -5, 2, 7, -3],
        rows=[[0] * 5],
        row_upper=[budget],
        entries=terms((scale, range(5), 1, 0)),
    )
    assert best_of(problem) == pytest.approx(-36, rel=1e-5)


def test_reweighting_recovers_a_sparse_solution_of_free_variables():
    rng, sparse_point = np.random.default_rng(0), np.zeros(30)
    matrix, sparse_point[[3, 11]] = rng.normal(size=(12, 30)), (2, -1)
    sides = matrix @ sparse_point
    problem = make(
        30,
        rows=np.vstack([matrix, np.zeros(30)]),
        row_lower=[*sides, -INF],
        row_upper=[*sides, INF],
        entries=terms((L0(), range(30), 1, -1)),
    )
    assert best_of(problem) == 2


def test_a_neighbourhood_holds_the_incumbent_and_opens_what_the_guide_would_change():
    integer = np.arange(40) >= 30
    problem = make(
        40,
        lower=np.zeros(40),
        upper=np.full(40, 5.0),
        integer=integer,
        rows=np.ones((1, 40)),
        entries=terms((L0(), range(30), 1, -1)),
    )
    best = 1.0 * (np.arange(40) % 2)
    guide = best.copy()
    guide[[0, 1, 30]] = 2, 0, 0.5
    lower, upper, hole = neighbourhood(problem, best, guide, 9, np.random.default_rng(0))
    opened = (lower < upper) & (hole < 0)
    assert ((lower <= best) & (best <= upper) & (best > hole)).all()
    assert opened[[0, 1, 30]].all() and opened.sum() == 9
