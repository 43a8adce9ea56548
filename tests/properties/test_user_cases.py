"""Small inputs that trip up solvers of this kind, each on every host."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, mcp, scad, squared_loss
from tests.properties.models import HOSTS

pytestmark = pytest.mark.parametrize("host", HOSTS)
RNG = np.random.default_rng(3)
DATA, TARGET = RNG.normal(size=(12, 4)), RNG.normal(size=12)


def model(size, cost, limit=None, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    m.cost = pyo.Objective(expr=cost(m.x))
    if limit is not None:
        m.few = ScaleConstraint(expr=l0(m.x) <= limit)
    return m


def regression(X, y, limit, **more):
    return model(np.shape(X)[1], lambda x: squared_loss(X, x, y), limit, **more)


def prove(m, host, optimum, **keywords):
    """The point, after checking the status, both bounds and every constraint."""
    results = pyo.SolverFactory("ddsbc").solve(m, options={"host": host}, **keywords)
    assert results.solver.termination_condition == "optimal"
    slack = 1e-4 * abs(optimum) + 1e-8
    assert optimum - 2 * slack <= results.problem.lower_bound <= optimum + 1e-3 * slack
    assert results.problem.upper_bound == pytest.approx(optimum, abs=slack)
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost), rel=1e-12, abs=1e-12)
    for row in m.component_data_objects(pyo.Constraint):
        assert row.slack() >= -1e-6
    return np.array([v.value or 0.0 for v in m.x.values()])


def least_squares(X, y, support):
    fit = np.linalg.lstsq(X[:, list(support)], y, rcond=None)[0]
    return float(np.sum((y - X[:, list(support)] @ fit) ** 2))


def best_subset(X, y, k):
    return min(least_squares(X, y, s) for s in itertools.combinations(range(X.shape[1]), k))


def best_priced(X, y, price):
    return min(best_subset(X, y, k) + price * k for k in range(X.shape[1] + 1))


@pytest.mark.parametrize("bounds", [(-1e7, 1e7), (None, None)])
def test_nothing_leaks_through_a_tolerance(host, bounds):
    m = model(1, lambda x: (x[0] - 1) ** 2 / 2 + 0.1 * l0(x), bounds=bounds)
    assert prove(m, host, 0.1) == pytest.approx([1], abs=1e-5)


def test_no_bound_is_guessed(host):
    x = prove(regression([[1, 1], [0, 0.1]], [0, 1], 2), host, 0)
    assert x == pytest.approx([-10, 10], abs=1e-3)


@pytest.mark.parametrize("start", [(0, 0, 0), (0, 0, 1), (5, 0, 0), (1, 1, 1)])
@pytest.mark.parametrize(("limit", "loss", "support"), [(1, 2 / 9, [2]), (2, 0, [0, 1])])
def test_the_best_pair_leaves_out_the_best_single(host, start, limit, loss, support):
    m = regression([[1, 0, 1], [0, 1, 1], [0, 0, 0.5]], [1, 1, 0], limit)
    m.x.set_values(dict(enumerate(start)))
    assert list(np.flatnonzero(prove(m, host, loss, warmstart=True))) == support


def test_a_zero_column(host):
    x = prove(regression(np.c_[DATA, np.zeros(12)], TARGET, 2), host, best_subset(DATA, TARGET, 2))
    assert x[4] == 0 and np.isfinite(x).all()


def test_a_constant_column_beside_an_intercept(host):
    optimum, fits = best_subset(DATA - DATA.mean(0), TARGET - TARGET.mean(), 2), []
    for shift in (0, 100):
        m = model(5, lambda x: 0, 2)
        m.b = pyo.Var()
        m.cost.expr = squared_loss(np.c_[DATA, np.full(12, 3)], m.x, TARGET + shift, intercept=m.b)
        fits.append(np.r_[prove(m, host, optimum), m.b.value])
    assert fits[1] - fits[0] == pytest.approx([0, 0, 0, 0, 0, 100], abs=1e-4)


def test_two_equal_columns(host):
    x = prove(regression(DATA[:, [0, 0]], TARGET, 1), host, least_squares(DATA, TARGET, [0]))
    assert np.count_nonzero(x) == 1


def test_a_sign_constraint_changes_the_pick(host):
    x = prove(regression(np.eye(2), [-3, 1], 1, bounds=(0, None)), host, 9)
    assert x == pytest.approx([0, 1], abs=1e-5) and x[0] == 0


@pytest.mark.parametrize(("multiplier", "lam", "value"), [(2, 1, 3), (1, 2, 16 / 3)])
def test_a_multiplier_is_not_lam(host, multiplier, lam, value):
    prove(model(1, lambda x: multiplier * mcp(x, lam, 3), bounds=(4, 4)), host, value)


def test_both_conventions_for_the_loss_agree(host):
    optimum = best_priced(DATA, TARGET, 0.6) / 2
    half = model(4, lambda x: squared_loss(DATA, x, TARGET) / 2 + 0.3 * l0(x))
    mean = model(4, lambda x: squared_loss(DATA, x, TARGET) / 24 + 0.3 / 12 * l0(x))
    assert prove(half, host, optimum) == pytest.approx(prove(mean, host, optimum / 12), abs=1e-5)


def test_a_weight_of_two_is_a_row_twice(host):
    m = model(4, lambda x: squared_loss(DATA, x, TARGET, weights=[2] + [1] * 11), 2)
    prove(m, host, best_subset(np.r_[DATA[:1], DATA], np.r_[TARGET[:1], TARGET], 2))


def test_a_weight_of_zero_is_free_and_a_negative_one_is_an_error(host):
    m = model(4, lambda x: squared_loss(DATA, x, TARGET) + l0(x, weights=[99, 0, 99, 99]))
    assert list(np.flatnonzero(prove(m, host, least_squares(DATA, TARGET, [1])))) == [1]
    with pytest.raises(ValueError, match=r"x\[2\]"):
        l0(m.x, weights=[1, 1, -1, 1])


def test_two_pairs_and_an_overall_limit(host):
    X = np.c_[DATA, TARGET + DATA[:, 0] - DATA[:, 1]]
    m = regression(X, TARGET, 2)
    m.pairs = ScaleConstraint([0, 2], rule=lambda m, j: l0([m.x[j], m.x[j + 1]]) <= 1)
    allowed = [s for s in itertools.combinations(range(5), 2) if s not in ((0, 1), (2, 3))]
    prove(m, host, min(least_squares(X, TARGET, s) for s in allowed))


@pytest.mark.parametrize("cost", [lambda x: 0, lambda x: sum(v**2 for v in x.values())])
def test_weights_that_sum_to_one_need_three_assets(host, cost):
    m = model(5, cost, 2, bounds=(0, 0.4))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.x.set_values(dict.fromkeys(m.x, 0.25))
    results = pyo.SolverFactory("ddsbc").solve(m, options={"host": host})
    assert results.solver.termination_condition == "infeasible"
    assert [v.value for v in m.x.values()] == [0.25] * 5
    m.few.set_value(l0(m.x) <= 3)
    optimum = pyo.value(m.cost) and 1 / 3
    assert np.count_nonzero(prove(m, host, optimum)) == 3


@pytest.mark.parametrize("hold", [lambda v: v.setlb(0.1), lambda v: v.fix(0.1)])
def test_a_variable_kept_off_zero_uses_up_a_place(host, hold):
    m = regression(np.eye(3), [0, 2, 3], 2)
    hold(m.x[0])
    assert prove(m, host, 4.01) == pytest.approx([0.1, 0, 3], abs=1e-4)


def test_one_of_two_free_variables_meets_a_row(host):
    m = model(2, lambda x: 0, 1)
    m.row = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    assert sorted(prove(m, host, 0)) == pytest.approx([0, 1])


@pytest.mark.parametrize("relation", [lambda term: term >= 1, None])
def test_a_term_on_the_wrong_side_names_its_component(host, relation):
    m = regression(DATA, TARGET, None)
    with pytest.raises(ValueError, match="culprit"):
        if relation is None:
            m.cost.deactivate()
            m.culprit = pyo.Objective(expr=scad(m.x, 1, 3), sense=pyo.maximize)
        else:
            m.culprit = ScaleConstraint(expr=relation(l0(m.x)))
        pyo.SolverFactory("ddsbc").solve(m, options={"host": host})


def test_a_thousandth_of_a_second(host):
    X, y = RNG.normal(size=(60, 40)), RNG.normal(size=60)
    m = model(40, lambda x: squared_loss(X, x, y) + scad(x, 2, 3))
    results = pyo.SolverFactory("ddsbc").solve(m, timelimit=0.001, options={"host": host})
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.lower_bound <= min(y @ y, results.problem.upper_bound)
