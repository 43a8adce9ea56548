"""Groups that l0 counts, against enumeration."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import minimize, nnls

import pyomo_ddnorm as dd
from pyomo_ddnorm.hosts.groups import counts
from pyomo_ddnorm.hosts.groups.bases import Bases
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


@pytest.mark.parametrize("work", [10.0, 60.0, 400.0])
def test_tasks_too_short_to_bound_every_child(work, monkeypatch):
    monkeypatch.setattr(counts, "_WORK_PER_TASK", work)
    monkeypatch.setattr(counts, "TASK_WORK", 0.0)  # such tasks earn the search for points nothing
    X, Y, groups = data(int(work), responses=2)
    m, norms = regression(X, Y, groups)
    prices = np.linspace(1, 4, 7)
    counted(m, norms, prices, np.ones(7), 5)
    least = enumerated(lambda s: least_squares(X[:, s], Y), groups, 17, prices, np.ones(7), 5)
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


@pytest.mark.parametrize("term", [dd.l0, sum])
def test_sparse_data_is_never_dense_all_at_once(term):
    """Each column has rows of its own, so each group's best fit is known."""
    rng = np.random.default_rng(0)

    def peak_and_size(rows, columns):
        X = sparse.csc_array(sparse.identity(rows, format="csc")[:, :columns])
        y = np.r_[
            rng.choice([0.1, 3.0], columns // 2, p=[0.9, 0.1]).repeat(2), np.zeros(rows - columns)
        ]
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(columns))
        norms = [dd.norm([m.x[j], m.x[j + 1]], 2) for j in range(0, columns, 2)]
        m.cost = pyo.Objective(expr=dd.squared_loss(X, m.x, y) + term(norms))
        r = np.hypot(y[0:columns:2], y[1:columns:2])
        least = np.minimum(r**2, 1) if term is dd.l0 else np.where(r < 0.5, r**2, r - 0.25)
        tracemalloc.start()
        try:
            results = solve(m, host="groups")
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert_proved(m, results, least.sum())
        assert not results.ddsbc.notes
        return peak, 8 * rows * columns

    peak_and_size(8, 4)  # loads the kernels
    peak, dense = peak_and_size(100_000, 60)
    assert peak < dense / 2


def many_groups():
    """Half of 100 groups matter, so the sets grow large and their nodes slow."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(500, 300))
    Y = X[:, :150] @ rng.normal(size=(150, 1)) + rng.normal(size=(500, 1))
    m, norms = regression(X, Y, np.split(np.arange(300), 100))
    m.cost = pyo.Objective(expr=m.loss + 12 * dd.l0(norms))
    return m, least_squares(X[:, :150], Y) + 12 * 50


def test_the_kernel_returns_after_a_few_slow_nodes(monkeypatch):
    """It is between its calls that the clock is heard."""
    stops = []
    sift = counts.sift
    monkeypatch.setattr(counts, "sift", lambda *given: stops.append(sift(*given)) or stops[-1])
    m, planted = many_groups()
    found = solve(m, node_limit=120).ddsbc
    assert found.bound <= found.best == pytest.approx(pyo.value(m.cost))
    assert found.bound <= planted and found.nodes == 120
    assert max(stop.nodes for stop in stops if stop.depth > 40) < 20


def test_an_interrupt_during_the_set_up_ends_it(monkeypatch):
    groups = []
    orthonormal = Bases.orthonormal

    def interrupted(bases, group):
        groups.append(group)
        bases._clock.interrupted = len(groups) > 3
        return orthonormal(bases, group)

    monkeypatch.setattr(Bases, "orthonormal", interrupted)
    m, planted = many_groups()
    found = solve(m).ddsbc
    assert (found.status, found.nodes, len(groups)) == ("interrupted", 0, 4)
    assert found.bound <= planted <= found.best == pytest.approx(pyo.value(m.cost))
