"""Models on which the search for prices once went wrong, against closed forms and enumeration."""

import math
from itertools import combinations, pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import pyomo_ddnorm as dd
from pyomo_ddnorm.blocks.base import Minimum, Mixture, Part
from pyomo_ddnorm.blocks.patterns import split_pattern
from pyomo_ddnorm.hosts.priced.ascent import Aims, Ascent, master_for
from pyomo_ddnorm.hosts.priced.dearest import dearest
from pyomo_ddnorm.hosts.priced.dual import Trial
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.problem.domain import Domain


def solve(m, host, **options):
    """No other host may take over."""
    options = {"host": host, "node_limit": 100, "presolve": False} | options
    result = pyo.SolverFactory("ddsbc").solve(m, options=options, load_solutions=False).ddsbc
    assert not result.notes
    return result


def assert_proved(result, optimum):
    assert result.status == "optimal"
    assert result.bound <= optimum + 1e-6
    assert result.best == pytest.approx(optimum, rel=2e-4)


def series(size, bounds=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    return m, list(m.x.values()), [b - a for a, b in pairwise(m.x.values())]


def least_with_changes(cost, size, most, price, row):
    """Over all sets of changes, where row(x) >= 0."""
    values = []
    for changes in (c for k in range(most + 1) for c in combinations(range(1, size), k)):
        runs = np.diff([0, *changes, size])
        found = optimize.minimize(
            lambda levels, runs=runs: cost(np.repeat(levels, runs)),
            np.ones(len(runs)),
            constraints={"type": "ineq", "fun": lambda z, runs=runs: row(np.repeat(z, runs))},
            tol=1e-10,
        )
        values.append(found.fun + price * len(changes))
    return min(values)


@pytest.mark.parametrize("far", [40, 1000, 1e30])
def test_far_bounds_do_not_spoil_the_tangents(far):
    m, x, _ = series(4, (-far, far))
    m.cost = pyo.Objective(expr=dd.poisson_loss(np.eye(4), x, [3, 1, 7, 2]))
    m.few = pyo.Constraint(expr=dd.l0(x) <= 2)
    assert_proved(solve(m, "budget"), 2 + sum(y - y * math.log(y) for y in (3, 7)))


@pytest.mark.parametrize("host", ["budget", "chain"])
def test_prices_prove_that_there_is_no_point(host):
    m, x, _ = series(5, (0, 1))
    m.cost = pyo.Objective(expr=sum((entry - 0.3) ** 2 for entry in x))
    m.few = pyo.Constraint(expr=dd.l0(x) <= 2)
    m.need = pyo.Constraint(expr=sum(x) >= 2.5)
    assert solve(m, host).status == "infeasible"


def test_no_point_is_dearer_than_the_dearest():
    rng = np.random.default_rng(0)
    m, x, steps = series(3, (-3, 2))
    X, y = rng.normal(size=(4, 3)), [1, 0, 2, 5]
    m.cost = pyo.Objective(expr=0)
    costs = dd.poisson_loss(X, x, y), dd.lp(steps, 0.5), -x[0] * x[1], pyo.exp(-x[2]), 9 - x[0]
    for cost in costs:
        m.cost.expr = cost
        most = dearest(read_model(m).problem)
        for point in rng.choice([-3.0, 0.5, 2.0], (30, 3)):
            m.x.set_values(dict(enumerate(point)))
            assert pyo.value(cost) <= most < math.inf


def test_a_count_beside_another_term_is_split_at_zero():
    """Halving the range would leave both 0 and a nonzero in one half for ever."""
    m, x, _ = series(1, (0, 5))
    m.cost = pyo.Objective(expr=dd.lp(x, 1) + dd.l0(x))
    problem, none = read_model(m).problem, np.zeros(0, np.int64)
    part = Part(np.arange(1), problem, none, np.zeros(0))
    mixture = Mixture(np.array([0.3, 0.7]), [Minimum(0.0, np.array([t])) for t in (0.0, 2.0)])
    box = Domain.box(problem.lower, problem.upper)
    off, on = split_pattern(part, np.zeros(0), box, mixture, np.ones(1, bool)).halves
    assert off.upper[0] == 0 and on.hole[0] == 0 and on.upper[0] == 5


def test_the_price_of_a_tie_that_is_always_met_does_not_run_away():
    """The least of |x - y|^2 where x = 0, beside a tie that nothing uses."""
    y = np.arange(1.0, 7.0)

    def trial_at(prices):
        x = y - prices[:-1] / 2
        cost = float((x - y) @ (x - y))
        value = cost + prices[:-1] @ x
        return Trial(prices, value, [], 0.0, cost, np.r_[x, 0.0], value)

    master = master_for(np.ones(7), np.full(7, -np.inf), np.full(7, np.inf))
    ascent = Ascent(trial_at, trial_at(np.zeros(7)), Aims(math.inf, lambda _: 1e-6), master)
    ascent.run()
    assert ascent.top.bound == pytest.approx(y @ y)
    assert abs(ascent.top.prices[-1]) < 1e4


@pytest.mark.parametrize("seed", [6, 20])
def test_a_robust_series_under_a_side_row_is_proved(seed):
    """High prices leave no least cost, and rough ones leave a gap at a node with no split."""
    rng = np.random.default_rng(seed)
    y, weights = rng.normal(0, 2, 5), rng.normal(size=5)
    m, x, steps = series(5)
    m.cost = pyo.Objective(expr=dd.huber_loss(np.eye(5), x, y, 1.5) + 2 * dd.l0(steps))
    m.row = pyo.Constraint(expr=weights @ x >= weights @ y + 4)

    def cost(levels):
        miss = abs(levels - y)
        return np.where(miss < 1.5, miss**2, 3 * miss - 2.25).sum()

    optimum = least_with_changes(cost, 5, 4, 2, lambda levels: weights @ (levels - y) - 4)
    assert_proved(solve(m, "chain"), optimum)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_end_of_a_range_costs_nothing(sign):
    m, x, _ = series(4, (0, 3))
    m.cost = pyo.Objective(expr=dd.l0(x) + sum(entry**2 for entry in x))
    low, high = sorted([4 * sign, 1e20 * sign])
    m.need = pyo.Constraint(expr=(low, sign * sum(x), high))
    assert_proved(solve(m, "budget"), min(k + 16 / k for k in (2, 3, 4)))


def test_slack_in_many_ties_does_not_end_the_ascent():
    """The nearest x <= 0 to y. Most y are far below that, so their prices stay 0."""
    y = np.r_[1.0, 3.0, 8.0, np.full(12, -1e8)]
    curves = np.r_[1.0, 10.0, 0.1, np.ones(12)]

    def trial_at(prices):
        x = y - prices / (2 * curves)
        cost = float(curves @ (x - y) ** 2)
        return Trial(prices, cost + prices @ x, [], 0.0, cost, x, cost + prices @ x)

    master = master_for(np.ones(15), np.zeros(15), np.full(15, np.inf))
    ascent = Ascent(trial_at, trial_at(np.zeros(15)), Aims(math.inf, lambda _: 1e-6), master)
    ascent.run()
    assert ascent.top.bound == pytest.approx(curves[:3] @ y[:3] ** 2)
