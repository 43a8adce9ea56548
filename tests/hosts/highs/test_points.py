"""The heuristics of the highs host, by the points that they have found after little work."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm.hosts.highs.drops import Drops
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.hosts.highs.workspace import Workspace, root_domain
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.search.settings import Settings
from tests.hosts.highs.models import (
    INF,
    OBJECTIVE,
    SCALES,
    assert_proves,
    make,
    run,
    sensing,
    terms,
)


@pytest.mark.parametrize("owner", [8, OBJECTIVE], ids=["budget", "penalty"])
def test_drops_and_swaps_reach_the_best_support_of_a_packing_problem(owner):
    rng = np.random.default_rng(1)
    rows, profits = rng.random((8, 9)) ** 3 + np.eye(8, 9), rng.uniform(1, 2, 9)
    price, counts = (0.5, range(1, 6)) if owner == OBJECTIVE else (0, [3])
    supports = (list(s) for k in counts for s in itertools.combinations(range(9), k))
    best = min(linprog(-profits[s], rows[:, s], np.ones(8)).fun + price * len(s) for s in supports)
    problem = make(
        9,
        lower=np.zeros(9),
        linear=-profits,
        rows=np.r_[rows, np.zeros((1, 9))],
        row_upper=[1] * 8 + [3],
        entries=terms((SCALES[0], range(9), price or 1, owner)),
    )
    model = separable_form(problem)
    space = Workspace(problem, model, Settings(), root_domain(model))
    space.bound(space.root)
    start = space.relaxation.point[:9].copy()
    assert not problem.is_feasible(start) or problem.objective(start) > best + 0.1
    drops = Drops(space)
    drops.descend(start, 1000)
    drops.swap(1000)
    assert problem.is_feasible(space.incumbent.point)
    assert space.incumbent.best == pytest.approx(best)


def test_the_root_has_the_bound_of_the_perspective():
    """Three of 12 variables that add up to 1. Without it, the bound is that of using all 12."""
    ridge = np.linspace(1, 2, 12)
    problem = make(
        12,
        lower=np.zeros(12),
        ridge=ridge,
        rows=[np.ones(12), np.zeros(12)],
        row_lower=[1, -INF],
        row_upper=[1, 3],
        entries=terms((SCALES[0], range(12), 1, 1)),
    )
    best, result = 1 / (1 / ridge[:3]).sum(), run(problem, presolve=False)
    assert_proves(problem, result, best)
    assert result.root_bound > 0.99 * best


def test_the_optimum_is_proved_without_any_one_mechanism():
    problem, best = sensing(2, 6, 14)
    with measuring() as tallies:
        run(problem)
    names = [name for name in tallies if name.startswith(("points/", "bounds/"))]
    assert {"points/drops", "bounds/tighten", "bounds/tableau"} <= set(names)
    for name in names:
        with measuring([name]) as others:
            assert_proves(problem, run(problem), best)
        assert name not in others
