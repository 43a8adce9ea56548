"""Groups under bounds and rows, against enumeration. Convex terms, against their closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, lsq_linear

import pyomo_ddnorm as dd
from pyomo_ddnorm.hosts.groups import strategy
from tests.hosts.groups.models import enumerated, regression
from tests.solver.models import assert_proved

GROUPS = np.split(np.arange(14), 7)
ONES = np.ones(7)


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=options)


def untidy(responses=1):
    rng = np.random.default_rng(responses)
    X = rng.normal(size=(30, 14)) + rng.normal(size=(30, 1))
    Y = X @ rng.normal(size=(14, responses)) + rng.normal(size=(30, responses)) + 50
    return X + 20, Y


def bounded_fit(X, Y, bounds):
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    if not X.size:
        return float((Y**2).sum())
    return sum(2 * lsq_linear(X, y, bounds, "bvls").cost for y in Y.T)


@pytest.mark.parametrize("decisive_share", [0.0, np.inf], ids=["every node", "candidates"])
@pytest.mark.parametrize(("bounds", "responses"), [((0, np.inf), 1), ((-0.3, 0.6), 2)])
def test_bounds_that_bind(bounds, responses, decisive_share, monkeypatch):
    monkeypatch.setattr(strategy, "_FIRST_TASKS", 1)
    monkeypatch.setattr(strategy, "_DECISIVE_SHARE", decisive_share)
    X, Y = untidy(responses)
    m, norms = regression(X, Y, GROUPS)
    m.x.setlb(bounds[0]), m.x.setub(bounds[1])
    m.cost = pyo.Objective(expr=m.loss + 9 * dd.l0(norms))
    m.few = dd.ScaleConstraint(expr=dd.l0(norms) <= 4)
    least = enumerated(lambda s: bounded_fit(X[:, s], Y, bounds), GROUPS, 14, 9 * ONES, ONES, 4)
    assert_proved(m, results := solve(m), least)
    assert results.ddsbc.host == "groups" and not results.ddsbc.notes


def test_an_equation_and_a_bound_that_puts_a_group_in():
    X, Y = untidy()
    m, norms = regression(X * 1e3, Y, GROUPS)
    m.cost = pyo.Objective(expr=m.loss)
    m.few = dd.ScaleConstraint(expr=dd.l0(norms) <= 3)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 4e-3)
    m.x[13, 0].setlb(2e-3)

    def loss(s):
        """The group's other member takes up the equation."""
        if 13 not in s:
            return np.inf
        free = s[s != 12]
        lower = np.where(free == 13, 2.0, -np.inf)
        return bounded_fit(X[:, free] - X[:, [12]], Y - 4 * X[:, [12]], (lower, np.inf))

    assert_proved(m, results := solve(m), enumerated(loss, GROUPS, 14, 0 * ONES, ONES, 3))
    assert results.ddsbc.host == "groups" and not results.ddsbc.notes


def test_rows_that_no_set_can_meet():
    m, norms = regression(*untidy(), GROUPS)
    m.x.setlb(-1), m.x.setub(1)
    m.cost = pyo.Objective(expr=m.loss)
    m.few = dd.ScaleConstraint(expr=dd.l0(norms) <= 1)
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= 2.5)
    assert solve(m).ddsbc.status == "infeasible"


def test_inputs_of_a_system_whose_states_are_substituted():
    rng = np.random.default_rng(0)
    inputs, wishes = rng.normal(size=(2, 4)), rng.normal(1, 1, (12, 2))
    m = pyo.ConcreteModel()
    m.u, m.s = pyo.Var(range(12), range(4), bounds=(0, 1)), pyo.Var(range(12), range(2))

    def moves(m, t, i):
        pushed = sum(float(a) * u for a, u in zip(inputs[i], m.u[t, :]))
        return m.s[t, i] == pushed + (0.5 * m.s[t - 1, i] if t else 0)

    m.moves = pyo.Constraint(range(12), range(2), rule=moves)
    misfit = sum((m.s[key] - float(wishes[key])) ** 2 for key in m.s)
    m.cost = pyo.Objective(expr=misfit + 0.25 * sum(u**2 for u in m.u.values()))
    m.few = dd.ScaleConstraint(expr=dd.l0(dd.norm(m.u[:, j], 2) for j in range(4)) <= 2)
    decays = np.tril(0.5 ** np.subtract.outer(np.arange(12.0), np.arange(12.0)))
    X, y = np.r_[np.kron(decays, inputs), 0.5 * np.eye(48)], np.r_[wishes.ravel(), np.zeros(48)]

    def loss(s):
        return 2 * lsq_linear(X[:, s], y, (0, 1), "bvls").cost if len(s) else y @ y

    plans = [np.arange(j, 48, 4) for j in range(4)]
    assert_proved(m, results := solve(m), enumerated(loss, plans, 48, np.zeros(4), np.ones(4), 2))
    assert results.ddsbc.host == "groups" and not results.ddsbc.notes


def distances():
    y = np.random.default_rng(0).normal(size=(20, 3))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), range(3))
    m.cost = pyo.Objective(expr=sum((m.x[key] - float(y[key])) ** 2 for key in m.x))
    return m, [dd.norm(m.x[g, :], 2) for g in range(20)], np.linalg.norm(y, axis=1)


def test_the_group_lasso_with_squares_of_single_variables():
    m, norms, sizes = distances()
    m.cost.expr += 3 * dd.lp(norms, 1)
    assert_proved(m, results := solve(m), np.where(sizes < 1.5, sizes**2, 3 * sizes - 2.25).sum())
    assert results.ddsbc.host == "groups"


def test_a_limit_on_the_sum_of_lengths_leaves_exact_zeros():
    m, norms, sizes = distances()
    m.ball = dd.ScaleConstraint(expr=dd.lp(norms, 1) <= 5)
    shrink = brentq(lambda t: np.maximum(sizes - t, 0).sum() - 5, 0, 9)
    assert_proved(m, results := solve(m), (np.minimum(sizes, shrink) ** 2).sum())
    assert results.ddsbc.host == "quadratic"
    assert [m.x[g, 0].value != 0 for g in range(20)] == list(sizes > shrink)


@pytest.mark.parametrize("term", [sum, lambda norms: dd.lp(norms, 1)])
def test_the_least_sum_of_lengths_under_an_equation(term):
    """All goes to the group with the longest coefficients."""
    m, norms, _ = distances()
    a = np.random.default_rng(1).normal(size=(20, 3))
    m.cost.expr = term(norms)
    m.meets = pyo.Constraint(expr=sum(float(a[key]) * m.x[key] for key in m.x) == 7)
    assert_proved(m, results := solve(m), 7 / np.linalg.norm(a, axis=1).max())
    assert results.ddsbc.host == "highs" and results.ddsbc.nodes <= 1


@pytest.mark.parametrize("p", [1.5, 3])
def test_a_convex_power_of_lengths_under_an_equation(p):
    """By Hoelder's inequality, with the lengths of the groups' coefficients. Three stand alone."""
    m, norms, _ = distances()
    a = np.random.default_rng(1).normal(size=(20, 3))
    m.cost.expr = dd.lp([*m.x[0, :], *norms[1:]], p)
    m.meets = pyo.Constraint(expr=sum(float(a[key]) * m.x[key] for key in m.x) == 7)
    dual = np.linalg.norm(np.r_[a[0], np.linalg.norm(a[1:], axis=1)], p / (p - 1))
    assert_proved(m, results := solve(m), (7 / dual) ** p)
    assert results.ddsbc.host == "highs" and results.ddsbc.nodes <= 1


@pytest.mark.filterwarnings("error")
def test_a_weight_of_zero_in_a_group_lasso_under_an_equation():
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(8, 4)), rng.normal(size=8)
    found = []
    for kept in slice(None), slice(1, None):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), range(2))
        misfit = dd.squared_loss(X[kept], m.x, y[kept], weights=np.sign(np.arange(8.0))[kept])
        m.cost = pyo.Objective(expr=misfit + dd.lp([dd.norm(m.x[g, :], 2) for g in range(2)], 1))
        m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
        found.append(solve(m).ddsbc)
    assert found[0].status == "optimal"
    assert found[0].best == pytest.approx(found[1].best, rel=1e-4)
