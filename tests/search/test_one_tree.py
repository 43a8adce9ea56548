"""Limits, Ctrl-C, workers and the record of nodes work alike on every search under the tree."""

import itertools
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize, nnls

import pyomo_ddnorm as dd
from pyomo_ddnorm.inspection import search_tree
from pyomo_ddnorm.search.tree import Tree
from tests.hosts.budget.test_budgets import allocation
from tests.hosts.chain.test_long import by_last_change, jumps
from tests.hosts.groups.models import enumerated, least_squares, regression
from tests.solver.models import assert_proved


def grouped_data(count):
    rng = np.random.default_rng(count)
    X = rng.normal(size=(40, 2 * count)) + rng.normal(size=(40, 1))
    Y = X @ rng.normal(0.2, 0.3, (2 * count, 1)) + rng.normal(size=(40, 1))
    return X, Y, np.split(np.arange(2 * count), count)


def ramp():
    y = np.linspace(0, 6, 24)
    return jumps(y, 5)[0], {"host": "chain", "width": 4}, lambda: by_last_change(y, 5)


def knapsack(host="budget", size=14):
    rng = np.random.default_rng(0)
    gains = rng.uniform(1, 2, size)
    weights = rng.uniform(1, 2, (3, size))
    room = 0.57 * size
    m = allocation(gains, weights, [room] * 3, dd.l0)
    m.gain.set_value(-m.gain.expr)
    m.gain.sense = pyo.minimize
    subsets = np.array(list(itertools.product((0, 1), repeat=size)))
    return m, {"host": host}, lambda: -(subsets @ gains)[(subsets @ weights.T <= room).all(1)].max()


def whole_knapsack():
    m, options, optimum = knapsack("linked", 8)
    m.x.domain = pyo.Binary
    return m, options | {"width": 4}, optimum


def counted_groups(signed=False):
    X, Y, groups = grouped_data(7)
    m, norms = regression(X, Y, groups)
    m.cost = pyo.Objective(expr=m.loss)
    m.few = dd.ScaleConstraint(expr=dd.l0(norms) <= 3)
    if signed:
        m.x.setlb(0)
        m.c.fix(0)

    def loss(s):
        if not len(s):
            return np.inf
        return nnls(X[:, s], Y[:, 0])[1] ** 2 if signed else least_squares(X[:, s], Y)

    return m, {}, lambda: enumerated(loss, groups, 14, np.zeros(7), np.ones(7), 3)


def group_lengths():
    """A capped length is the less of the length and the cap, and each choice is convex."""
    X, Y, groups = grouped_data(4)
    X[:, 4:] = X[:, :4] + 0.2 * X[:, 4:]  # so that the groups compete, and the search branches
    m, norms = regression(X, Y, groups)
    m.cost = pyo.Objective(expr=m.loss + 20 * dd.capped_l1(norms, 0.4))
    X, Y = X - X.mean(axis=0), Y - Y.mean()

    def least(pays_length):
        def value(b):
            lengths = np.hypot(np.hypot(b[0::2], b[1::2]), 1e-9)
            return np.sum((Y[:, 0] - X @ b) ** 2) + 20 * np.where(pays_length, lengths, 0.4).sum()

        return minimize(value, np.ones(8), method="SLSQP", tol=1e-10, options={"maxiter": 300}).fun

    return m, {"host": "groups"}, lambda: min(map(least, itertools.product((0, 1), repeat=4)))


CASES = {
    "chain": ramp,
    "budget": knapsack,
    "linked": whole_knapsack,
    "sets of groups": counted_groups,
    "lengths of groups": group_lengths,
    "choices of groups": lambda: counted_groups(signed=True),
}
pytestmark = pytest.mark.parametrize("case", CASES)


@cache
def optimum_of(case):
    return CASES[case]()[2]()


def solve(case, **more):
    m, options, _ = CASES[case]()
    return m, pyo.SolverFactory("ddsbc").solve(m, options=options | more)


def assert_stopped(case, m, found, status):
    assert found.status == status
    assert found.bound <= optimum_of(case) + 1e-6
    if found.point is not None:
        [objective] = m.component_data_objects(pyo.Objective)
        assert optimum_of(case) - 1e-4 <= found.best == pytest.approx(pyo.value(objective))
        assert all(row.slack() >= -1e-6 for row in m.component_data_objects(pyo.Constraint))


class Counting(ThreadPoolExecutor):
    """Tasks and reports are pickled, as on their way to another process and back."""

    tasks = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        sent = pickle.loads(pickle.dumps(arguments))
        return super().submit(lambda: pickle.loads(pickle.dumps(function(*sent))))


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"max_open_nodes": 1}])
def test_the_optimum_under_each_option(case, options, monkeypatch):
    monkeypatch.setattr("pyomo_ddnorm.search.parallel.workers._WARM_UP_NODES", 0)
    m, results = solve(case, **options)
    assert_proved(m, results, optimum_of(case))
    assert results.ddsbc.nodes > 3 and not results.ddsbc.notes


def test_an_executor_does_the_tasks(case, monkeypatch):
    monkeypatch.setattr("pyomo_ddnorm.search.parallel.workers._WARM_UP_NODES", 0)
    with Counting(2) as pool:
        m, results = solve(case, executor=pool)
    assert_proved(m, results, optimum_of(case))
    assert not results.ddsbc.notes
    assert pool.tasks > 1 or case == "choices of groups"  # whose nodes are solves of their own


@pytest.mark.parametrize("limit", [1, 3])
def test_a_node_limit(case, limit):
    m, results = solve(case, node_limit=limit)
    assert_stopped(case, m, results.ddsbc, "node_limit")
    assert results.ddsbc.nodes == limit


@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_a_stop_just_as_a_task_begins(case, status, monkeypatch):
    next_task = Tree._next_task

    def stop_and_go_on(tree, workers):
        ledger = tree.ledger
        if ledger.nodes >= 2 and not ledger.clock.expired:
            if status == "interrupted":
                signal.raise_signal(signal.SIGINT)
            else:
                ledger.clock.limit = 0.0
        return next_task(tree, workers)

    monkeypatch.setattr(Tree, "_next_task", stop_and_go_on)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        m, results = solve(case)
    finally:
        signal.signal(signal.SIGINT, before)
    assert_stopped(case, m, results.ddsbc, status)


def test_the_recorded_tree_leads_to_the_optimum(case):
    m, results = solve(case, record_tree=True)
    found = results.ddsbc
    assert_proved(m, results, optimum_of(case))
    tree = search_tree(results)
    assert len(tree) > 3 and sum(not tree.in_degree(node) for node in tree) == 1
    holders = []
    for index, record in enumerate(found.tree):
        assert (record.fate == "branched") == bool(tree.out_degree(index))
        assert record.fate in ("branched", "pruned", "infeasible")
        lower, upper, hole = record.domain
        x = found.point
        if ((lower - 1e-9 <= x) & (x <= upper + 1e-9) & (abs(x) > hole)).all():
            holders.append(index)
            assert record.bound <= found.best + 1e-7
    assert holders[0] == 0 and 1 < len(holders) < len(tree)
