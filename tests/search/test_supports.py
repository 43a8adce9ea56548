"""The shared heuristics, with scipy's MILP solver standing in for a host's."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.supports import first_points, least_use, nearby, neighbourhood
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


def test_least_use_finds_the_sparsest_point_whatever_it_costs():
    """With an l1 budget, the second variable meets the need for a third of the first one's use."""
    problem = make(
        2,
        lower=[0, 0],
        linear=[1, 100],
        rows=[[1, 3], [0, 0]],
        row_lower=[6, -INF],
        row_upper=[INF, 2],
        entries=terms((Lp(1), range(2), 1, 1), (L0(), [1], 50, -1)),
    )
    assert least_use(problem).objective(np.array([3.0, 1.0])) == 4
    assert best_of(least_use(problem)) == pytest.approx(2)


def test_a_nearby_problem_is_exact_at_the_best_point_and_frees_what_the_guide_would_change():
    problem = make(
        13,
        lower=[0, 0, -4] + [0] * 10,
        upper=[4] * 3 + [1] * 10,
        integer=np.arange(13) >= 3,
        linear=np.arange(13.0),
        entries=terms((Lp(0.5), range(3), 2, -1)),
    )
    best, guide = np.r_[1.0, np.zeros(12)], np.r_[np.zeros(11), 1, 0.5]
    around = nearby(problem, best, guide, 0.2, np.random.default_rng(0))
    assert np.flatnonzero(around.lower < around.upper).tolist() == [0, 1, 11, 12]
    assert around.objective(best) == pytest.approx(problem.objective(best))
    assert around.linear[:2] == pytest.approx([0 + 1, 1 + 2], rel=1e-5)  # a tangent, and a chord
