"""The LP relaxation on its own: its bounds, its domain reductions and its pool of cuts."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut, cut_callbacks
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.shapes import CONCAVE, CONVEX, MIXED, scale_shapes
from pyomo_ddnorm.search.clock import Clock
from tests.hosts.highs.models import SCALES, evaluate, make, random_problem


def relax(problem):
    domain, entries = Domain.box(problem.lower, problem.upper), problem.entries
    chords = scale_shapes(entries.table)[entries.scale] == CONCAVE
    return Relaxation(separable_form(problem), domain, 0.0, chords), domain


def linear_problems(scale, form):
    """Boxed problems with a linear objective, and feasible points of each."""
    rng = np.random.default_rng(0)
    for seed in range(25):
        problem = random_problem(seed, scale, form)
        if separable_form(problem).problem is problem and not problem.integer.any():
            points = rng.uniform(-3, 3, (5000, 3)) * (rng.random((5000, 3)) < 0.7)
            points = np.clip(points, problem.lower, problem.upper)
            values, misses = evaluate(problem, points)
            if (misses <= 0).any():
                yield problem, points[misses <= 0], values[misses <= 0]


def test_shapes():
    shapes = scale_shapes(tabulate(SCALES)).tolist()
    assert shapes == [CONCAVE] * 3 + [CONVEX] + [CONCAVE] * 4 + [MIXED]


@pytest.mark.parametrize("seed", range(12))
def test_the_separable_form_has_the_same_objective(seed):
    problem, x = random_problem(seed, SCALES[1], "both"), np.array([0.3, -1.2, 0.7])
    model = separable_form(problem)
    z = model.extend(x)
    value = model.problem.objective(z) + model.softplus @ np.logaddexp(0, z)
    assert value == pytest.approx(evaluate(problem, x[None])[0][0])
    assert (model.problem.rows @ z)[2:] == pytest.approx(model.problem.row_upper[2:])


@pytest.mark.parametrize(("stencil", "ridge"), [([1, -1], 0), ([1, -1], 0.3), ([1, -2, 1], 0.1)])
def test_a_long_banded_form_becomes_few_short_squares(stencil, ridge):
    size, x = 5000, np.random.default_rng(0).normal(size=5000)
    shape = size + 1 - len(stencil), size
    differences = sparse.diags_array(
        np.array(stencil, float), offsets=range(len(stencil)), shape=shape
    )
    form = sparse.csr_array(differences.T @ differences)
    model = separable_form(make(size, quadratic=form, ridge=np.full(size, float(ridge))))
    short = 1 - model.problem.objective(model.extend(x)) / (x @ form @ x + ridge * x @ x)
    assert -1e-14 < short < 1e-9 and model.matrix.nnz < 4 * size


@pytest.mark.parametrize("form", ["penalty", "both"])
@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_shrinking_keeps_every_point_under_the_limit(scale, form):
    narrowed = 0
    for problem, points, values in linear_problems(scale, form):
        relaxation, domain = relax(problem)
        assert relaxation.solve(domain, Clock()) is Outcome.SOLVED
        assert relaxation.bound <= values.min() + 1e-12
        limit = np.quantile(values, 0.1)
        relaxation.shrink(domain, limit)
        relaxation.shrink_basics(domain, limit)
        good = points[values < limit]
        assert ((domain.lower <= good) & (good <= domain.upper) & (abs(good) > domain.hole)).all()
        narrowed += (domain.upper - domain.lower < 0.9 * (problem.upper - problem.lower)).sum()
    assert narrowed


def test_the_tableau_bounds_a_basic_variable():
    """min y + 2 z with x = 1 + y - z: within a cost of 1, x runs from 0.5 to 2."""
    limits = {"row_lower": [1], "row_upper": [1]}
    problem = make(
        3, lower=[-9, 0, 0], upper=[9, 9, 9], linear=[0, 1, 2], rows=[[1, -1, 1]], **limits
    )
    relaxation, domain = relax(problem)
    relaxation.solve(domain, Clock())
    relaxation.shrink_basics(domain, 1.0)
    assert (domain.lower[0], domain.upper[0]) == pytest.approx((0.5, 2))


@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_callbacks_cut_the_point_and_no_feasible_point_of_a_domain_with_a_hole(scale):
    kinds, rng = set(), np.random.default_rng(1)
    for problem, points, _ in linear_problems(scale, "constraint"):
        domain = Domain(problem.lower, problem.upper, np.array([-1, 0.1, -1]))
        points = points[np.abs(points[:, 1]) > 0.1]
        lifted = np.hstack([points, scale.value(points)])
        for corner in rng.random((4, 3)) < 0.5:
            point = np.append(np.where(corner, problem.lower, problem.upper), np.zeros(3))
            for cut in (cut for each in cut_callbacks(problem, 32) for cut in each(domain, point)):
                kinds.add(cut.kind)
                assert point[cut.columns] @ cut.coefficients > cut.bound
                assert (lifted[:, cut.columns] @ cut.coefficients <= cut.bound + 1e-9).all()
    assert kinds == {"envelope", "diagram"}


def at_most(bound):
    return Cut("user", np.array([0]), np.array([1.0]), bound)


def test_local_cuts_stay_local_and_slack_cuts_age_out():
    relaxation, domain = relax(make(1, lower=[0], upper=[9], linear=[-1]))
    pool = relaxation.pool

    def optimum():
        relaxation.solve(domain, Clock())
        assert relaxation.bound == pytest.approx(-relaxation.point[0])
        return relaxation.point[0]

    pool.add([at_most(5 + k / 10) for k in range(20)], local=False)
    pool.add([at_most(2.0)], local=True)
    assert optimum() == 2
    inherited = pool.inherited()
    pool.enter(())
    assert [optimum() for _ in range(15)] == [5] * 15
    pool.purge()
    assert [cut.bound for cut in pool.cuts] == [5] and optimum() == 5
    pool.enter(inherited)
    assert optimum() == 2
