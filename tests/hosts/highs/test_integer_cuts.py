"""Rounding cuts, each held to the most that scipy's MILP solver can make of its left side."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.dense.integer_cuts import integer_cuts
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.search.clock import Clock
from tests.hosts.highs.models import INF, make
from tests.hosts.highs.test_relaxation import relax


def mixed_problem(seed, farthest=30):
    """Five integers and five others, with equations, ranges, and links like x <= 7 y."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, 10)).round(2) * (rng.random((8, 10)) < 0.5)
    rows[5:] = np.eye(10)[5:8] - rng.uniform(2, 7, (3, 1)) * np.eye(10)[:3]
    x = np.r_[1, 1, 1, rng.integers(0, 3, 2), rng.uniform(0, 2, 5)]
    room = rng.choice([0, 0.7, INF], 5), rng.choice([0, 0.4, 1.3], 5)
    return make(
        10,
        lower=np.r_[0, 0, 0, -2, 0, 0, 0, rng.choice([0, -1.5], 3)],
        upper=np.r_[1, 1, 3, 2, 4, 30, 9, farthest, 2.5, 4],
        integer=np.arange(10) < 5,
        linear=rng.normal(size=10),
        rows=rows,
        row_lower=np.r_[rows[:5] @ x - room[0], [-INF] * 3],
        row_upper=np.r_[rows[:5] @ x + room[1], 0, 0, 0],
    )


def least(problem, cost):
    rows = LinearConstraint(problem.rows.toarray(), problem.row_lower, problem.row_upper)
    bounds, exact = Bounds(problem.lower, problem.upper), {"mip_rel_gap": 0}
    return milp(
        cost, constraints=rows, integrality=problem.integer, bounds=bounds, options=exact
    ).fun


def cut_for_a_while(relaxation, domain, root):
    cuts = []
    for _ in range(4):
        if relaxation.solve(domain, Clock()) is Outcome.SOLVED:
            found = integer_cuts(relaxation, root, 3)
            assert all(c.coefficients @ relaxation.point[c.columns] > c.bound for c in found)
            relaxation.pool.add(found, local=False)
            cuts += found
    return cuts


@pytest.mark.parametrize("below_root", [False, True])
def test_no_cut_removes_a_point_of_the_root(below_root):
    count = 0
    for seed in range(20):
        problem = mixed_problem(seed, INF if seed % 4 == 0 else 30)
        relaxation, root = relax(problem)
        domain = root.copy()
        if below_root:  # neither a node's bounds nor its local cuts may enter
            domain.lower[2], domain.upper[8] = 1, 2
            relaxation.pool.add([Cut("diagram", np.array([3, 9]), np.ones(2), 2.7)], local=True)
        for cut in cut_for_a_while(relaxation, domain, root):
            most = -least(problem, -np.bincount(cut.columns, cut.coefficients, 10))
            assert most <= cut.bound + 1e-5
            count += 1
    assert count > 40


def test_cuts_close_most_of_the_gap():
    gaps = np.zeros(2)
    for seed in range(20):
        problem = mixed_problem(seed)
        (relaxation, root), optimum = relax(problem), least(problem, problem.linear)
        relaxation.solve(root, Clock())
        before = relaxation.bound
        cut_for_a_while(relaxation, root, root)
        gaps += optimum - np.array([before, relaxation.bound])
    assert -1e-4 < gaps[1] < 0.3 * gaps[0]
