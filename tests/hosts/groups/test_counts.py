"""Groups that l0 counts, against enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize, nnls

import pyomo_ddnorm as dd
from tests.hosts.groups.models import data, enumerated, least_squares, regression, standard
from tests.solver.models import assert_proved


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, timelimit=60, options=options)


def counted(m, norms, prices, costs, limit):
    m.cost = pyo.Objective(expr=m.loss + dd.l0(norms, weights=prices))
    m.few = dd.ScaleConstraint(expr=dd.l0(norms, weights=costs) <= limit)


@pytest.mark.parametrize("seed", range(12))
def test_untidy_regressions(seed):
    X, Y, groups = data(seed, rows=(24, 14)[seed % 5 == 4], responses=1 + seed % 3)
    rng = np.random.default_rng(seed)
    prices, costs = 9 * (seed % 2) * rng.random(7), rng.integers(1, 2 + seed // 6, 7)
    m, norms = regression(X, Y, groups, p=(2, 1, np.inf, 0.5)[seed % 4])
    counted(m, norms, prices, costs, limit := 2 + seed % 4)
    least = enumerated(lambda s: least_squares(X[:, s], Y), groups, len(X.T), prices, costs, limit)
    assert_proved(m, results := solve(m), least)
    assert results.ddsbc.host == "groups" and not results.ddsbc.notes


def small(seed):
    X, Y, groups = data(seed)
    return standard(X[:, 7:15]), Y - Y.mean(), [group - 7 for group in groups[2:6]]


@pytest.mark.parametrize("host", ["auto", "quadratic", "highs", "scip"])
@pytest.mark.parametrize("overlap", [False, True])
def test_every_host_with_signs_and_overlap(host, overlap):
    X, Y, groups = small(1)
    groups = [*groups, np.array([1, 3])] if overlap else groups
    m, norms = regression(X, Y, groups)
    m.x.setlb(0), m.x.setub(9), m.c.fix(0)
    prices, costs = np.full(len(groups), 0.5), np.ones(len(groups))
    counted(m, norms, prices, costs, 2)

    def loss(s):
        return nnls(X[:, s], Y[:, 0])[1] ** 2 if len(s) else np.sum(Y**2)

    assert_proved(m, solve(m, host=host), enumerated(loss, groups, 8, prices, costs, 2))


def test_a_bound_that_the_best_fit_breaks():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-1, 1))
    m.loss = pyo.Expression(expr=dd.squared_loss(np.eye(4), m.x, [3, 0, 2, 2]))
    counted(m, [dd.norm([m.x[0], m.x[1]], 2), dd.norm([m.x[2], m.x[3]], 2)], 0, 1, 1)
    assert_proved(m, solve(m), 9 + 1 + 1)


def test_a_logistic_loss():
    X, Y, groups = small(2)
    signs = np.sign(Y[:, 0])
    m, norms = regression(X, Y, groups)
    m.loss.expr = dd.logistic_loss(X, m.x, signs)
    m.loss.expr += 0.1 * sum(x**2 for x in m.x.values())
    counted(m, norms, prices := np.full(4, 0.7), np.ones(4), 2)

    def loss(s):
        def value(b):
            return np.logaddexp(0, -signs * (X[:, s] @ b)).sum() + 0.1 * b @ b

        return minimize(value, np.zeros(len(s))).fun if len(s) else value(np.zeros(0))

    assert_proved(m, solve(m), enumerated(loss, groups, 8, prices, np.ones(4), 2))


def test_groups_of_differences_with_a_ridge_towards_a_prior():
    """At most one of two plans may change, and the penalty pulls each entry toward 1."""
    m, held = pyo.ConcreteModel(), [0.3, 0.7, 0.1, 0.9]
    m.x = pyo.Var(range(4))
    fit = dd.squared_loss(np.eye(4), m.x, [3, 1, 0, 1])
    m.loss = pyo.Expression(expr=fit + sum((x - 1) ** 2 for x in m.x.values()))
    counted(m, [dd.norm((m.x[j] - held[j] for j in g), 2) for g in ([0, 1], [2, 3])], 0, 1, 1)
    assert_proved(m, solve(m), 2 + 0.1**2 + 0.9**2 + 2 * 0.1**2)
    assert [m.x[2].value, m.x[3].value] == held[2:]
    counted_plain = [dd.norm([m.x[0], m.x[1]], 2), dd.norm([m.x[2], m.x[3]], 2)]
    m.few.set_value(dd.l0(counted_plain) <= 1)
    assert_proved(m, solve(m), 2 + 3)


def test_a_node_limit_leaves_true_bounds():
    X, Y, groups = data(3)
    m, norms = regression(X, Y, groups)
    counted(m, norms, 0, 1, 3)
    least = enumerated(lambda s: least_squares(X[:, s], Y), groups, 17, np.zeros(7), np.ones(7), 3)
    for limit in (0, 2, 9):
        found = solve(m, node_limit=limit).ddsbc
        assert found.nodes <= limit and found.bound <= least <= found.best * (1 + 1e-7)


@pytest.mark.parametrize("name", ["ddnorm.mip", "ddnorm.cuts"])
def test_transformations(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-1, 2))
    pairs = [m.x[0], m.x[1]], [m.x[2], m.x[3]]
    m.few = dd.ScaleConstraint(expr=dd.l0(dd.norm(pair, 2) for pair in pairs) <= 1)
    charge = dd.capped_l1([dd.norm(pair, 1) for pair in pairs], 0.5)
    m.cost = pyo.Objective(expr=m.x[0] - 2 * m.x[1] - m.x[2] - m.x[3] + charge)
    assert_proved(m, solve(m), -4.5)
    pyo.TransformationFactory(name).apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert -9 < pyo.value(m.cost) <= -4.5 + 1e-6
    assert name == "ddnorm.cuts" or pyo.value(m.cost) == pytest.approx(-4.5)
