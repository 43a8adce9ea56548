"""Separable costs under budgets, against grids, knapsacks and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.hosts.chain.cases import KINDS

RANGES = [(0, 3), (-2, 2), (-3, 0), (0.1, 2)]


def solve(m, **options):
    options = {"host": "budget", "rel_gap": 1e-6, "abs_gap": 1e-12, "node_limit": 50_000} | options
    return pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc


def values(m):
    return np.array([entry.value for entry in m.x.values()])


def random_case(seed, kind, size=3, shift=0.0):
    """A model, its ranges, and a function that values its points, which is infinite outside."""
    rng, (f, _, term) = np.random.default_rng(seed), KINDS[kind]
    ranges = np.array(RANGES)[rng.integers(4, size=size)]
    curve, wish = rng.choice([0, 1, 0.3, -0.2], size), rng.normal(0, 2, size)
    gain, price = rng.normal(size=size), rng.random(size) * (seed % 3 == 0)
    weights = rng.uniform(1, 2, (1 + seed % 2, size))
    linear = rng.random(size) * np.sign(ranges.sum(1)) * (seed % 4 == 1)
    least = np.clip(0, *ranges.T)
    limits = weights @ f(least) + linear @ least + rng.uniform(0.2, 0.8, len(weights)) * size

    def worth(x):
        cost = (curve * (x - wish) ** 2 - gain * x + price * f(x)).sum(-1)
        used = f(x) @ weights.T + (x @ linear)[..., None]
        return np.where((used <= limits + 1e-6).all(-1), cost, np.inf)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=lambda _, j: tuple(shift + ranges[j]))
    t = [v - shift if shift else v for v in m.x.values()]
    cost = sum(c * (v - w) ** 2 - g * v for c, v, w, g in zip(curve, t, wish, gain))
    m.cost = pyo.Objective(expr=cost + sum(p * term(v, 1) for p, v in zip(price, t)))
    m.limits = pyo.ConstraintList()
    for row, limit in zip(weights, limits):
        m.limits.add(sum(w * term(v, 1) + a * v for w, a, v in zip(row, linear, t)) <= limit)
    return m, ranges, worth


@pytest.mark.parametrize("kind", KINDS)
def test_no_point_of_a_grid_is_better(kind):
    for seed in range(2 if kind == "own" else 5):
        shift = 8.0 * (seed == 4)
        m, ranges, worth = random_case(seed, kind, shift=shift)
        gap = 1e-4 if kind == "own" else 1e-6
        found = solve(m, rel_gap=gap)
        axes = [np.linspace(*ends, 13 if kind == "own" else 41) for ends in ranges]
        known = worth(np.stack(np.meshgrid(*axes), -1)).min()
        assert found.status == "optimal" and not found.notes
        assert worth(values(m) - shift) == pytest.approx(found.best, abs=1e-9)
        assert found.bound <= known + 1e-9 and found.best <= known + gap * abs(known)


@pytest.mark.parametrize("unit, shift", [(1e-6, 0), (1e5, 0), (1, 1e6)])
def test_other_units_change_nothing(unit, shift):
    wish, weights = np.random.default_rng(4).uniform(1, 3, (2, 20))

    def best(unit, shift):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(20))
        t = [v - shift for v in m.x.values()]
        m.cost = pyo.Objective(expr=sum((v - unit * w) ** 2 for v, w in zip(t, wish)))
        used = dd.mcp(t, unit, 1.5, weights=weights / unit**2)
        m.budget = dd.ScaleConstraint(expr=used <= 9)
        found = solve(m, abs_gap=0)
        assert found.status == "optimal" and not found.notes and pyo.value(used) <= 9 + 1e-6
        return found.best / unit**2

    assert best(unit, shift) == pytest.approx(best(1, 0), rel=2e-6)


def allocation(gains, weights, limits, term, most=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(gains)), bounds=(0, most))
    m.gain = pyo.Objective(expr=sum(g * v for g, v in zip(gains, m.x.values())), sense="maximize")
    m.limits = dd.ScaleConstraint(
        range(len(limits)), rule=lambda m, b: term(m.x, weights=weights[b]) <= limits[b]
    )
    return m


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"record_tree": True}])
def test_a_knapsack_with_three_rows(options):
    rng = np.random.default_rng(0)
    gains, weights = rng.uniform(1, 2, 14), rng.uniform(1, 2, (3, 14))
    subsets = np.array(list(itertools.product((0, 1), repeat=14)))
    known = (subsets @ gains)[(subsets @ weights.T <= 8).all(1)].max()
    m = allocation(gains, weights, [8] * 3, dd.l0)
    found = solve(m, **options)
    assert found.status == "optimal" and found.nodes > 1
    assert found.best == pytest.approx(known) == gains @ values(m) and found.bound >= known
    assert (weights @ (values(m) != 0) <= 8).all()


def root(x, weights):
    return dd.lp(x, 0.5, weights=weights)


def test_many_variables_under_one_concave_budget():
    """With equal weights the best gains are filled, and the next one takes what is left."""
    gains = np.random.default_rng(1).uniform(1, 2, 3000)
    m = allocation(gains, np.ones((1, 3000)), [1401.0], root, most=4)
    found, ranked = solve(m, host="auto"), np.sort(gains)[::-1]
    known = 4 * ranked[:700].sum() + ranked[700]
    assert (found.host, found.status) == ("budget", "optimal")
    assert found.bound >= known and found.best == pytest.approx(known, rel=1e-6)
    assert found.nodes < 50
    assert np.sqrt(values(m)).sum() <= 1401 + 1e-6


def test_the_core_fills_the_budget_at_the_root():
    """No point is worth more than the best ratios, with a fraction of the last."""
    gains, weights = np.random.default_rng(3).uniform(1, 2, (2, 1500))
    order = np.argsort(weights / gains)
    most = np.interp(600, np.cumsum(weights[order]), np.cumsum(gains[order]))
    m = allocation(gains, weights[None], [600], root)
    found = solve(m, rel_gap=1e-4)
    assert (found.status, found.nodes) == ("optimal", 1)
    assert found.bound == pytest.approx(most, rel=1e-5) and found.bound >= most
    assert gains @ values(m) >= most * (1 - 1e-4) and weights @ np.sqrt(values(m)) <= 600 + 1e-6


def test_the_budget_bounds_a_variable_that_has_no_bound():
    gains, weights = np.array([1.0, 2.5, 3.0]), np.array([[1.0, 1.5, 2.0]])
    found = solve(allocation(gains, weights, [6.0], root, most=None))
    assert found.status == "optimal"
    assert found.bound >= 40 - 1e-12 and found.best == pytest.approx(2.5 * (6 / 1.5) ** 2)


def test_a_node_limit_leaves_true_bounds():
    rng = np.random.default_rng(2)
    data = rng.uniform(1, 2, 30), rng.uniform(1, 2, (3, 30)), [9] * 3, root
    known, found = solve(allocation(*data)).best, solve(allocation(*data), node_limit=3)
    assert found.status == "node_limit" and found.best <= known < found.bound


@pytest.mark.parametrize(
    ("row", "known"),
    [
        (lambda x: sum(x) == 2.5, lambda gains: gains[0] + gains[1] + gains[2] / 2),
        (lambda x: x[0] - x[9] <= 0.1, lambda gains: gains[1:4].sum()),
    ],
)
def test_a_row_that_is_no_budget_is_priced_if_the_host_is_asked_for(row, known):
    gains = np.linspace(2, 1, 30)
    m = allocation(gains, np.ones((1, 30)), [3], dd.l0)
    m.row = pyo.Constraint(expr=row(list(m.x.values())))
    assert solve(m, host="auto").host != "budget"
    found = solve(m)
    assert (found.status, found.notes) == ("optimal", []) and found.bound >= known(gains)
    assert found.best == pytest.approx(known(gains)) == gains @ values(m)
    assert m.row.slack() >= -1e-9 and np.count_nonzero(values(m)) <= 3


def test_a_budget_may_have_no_term():
    wish = np.array([0.5, 2.0, 1.0, 3.0, 0.2, 2.5])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, 5))
    m.few = pyo.Constraint(expr=dd.l0(m.x) <= 2)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 4.5)
    m.cost = pyo.Objective(expr=sum((m.x[j] - wish[j]) ** 2 for j in m.x))
    found, known = solve(m), wish @ wish - 3.0**2 - 2.5**2 + 2 * 0.5**2
    assert found.status == "optimal" and found.bound <= known + 1e-9
    assert found.best == pytest.approx(known) and values(m)[[3, 5]] == pytest.approx([2.5, 2], 1e-2)


def test_a_zero_that_rounds_to_just_outside_the_range():
    """0.3 / 3 is under 0.1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 5))
    m.few = pyo.Constraint(expr=dd.l0([3 * v - 0.3 for v in m.x.values()]) <= 1)
    m.cost = pyo.Objective(expr=sum((m.x[j] - j - 1.1) ** 2 for j in m.x))
    found = solve(m)
    assert (found.status, found.notes) == ("optimal", []) and found.bound <= 5 + 1e-9
    assert values(m) == pytest.approx([0.1, 0.1, 3.1])


def test_tied_variables_close_at_the_root():
    """A unit of the budget gains most at x = 2/3, and the limit pays for 300 such variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000), bounds=(0, 3))
    m.cost = pyo.Objective(expr=sum((v - 1) ** 2 for v in m.x.values()))
    limit = 300 * np.sqrt(2 / 3)
    m.budget = dd.ScaleConstraint(expr=dd.lp(m.x, 0.5) <= limit)
    found, least = solve(m, rel_gap=1e-3, node_limit=1), 1000 - 300 * 8 / 9
    assert found.status == "optimal" and found.bound <= least * (1 + 1e-9)
    assert found.best == pytest.approx(least, 1e-3)
    assert ((values(m) - 1) ** 2).sum() == pytest.approx(found.best)
    assert np.sqrt(values(m)).sum() <= limit * (1 + 1e-6)
