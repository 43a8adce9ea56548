"""The search for points: by itself against enumeration, and as users meet it."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_ddnorm import ScaleConstraint, l0, logistic_loss, lp, mcp, norm, squared_loss
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.points.sources import Sources
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve


def model(size, **keywords):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(size), **keywords), pyo.ConstraintList()
    return m, list(m.x.values())


def correlated(seed, height, width):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(height, width)) + rng.normal(size=(height, 1))
    return X * 10 ** rng.uniform(-1, 1, width), rng.normal(size=height)


def misfit(X, y, columns):
    part = X[:, list(columns)]
    return np.sum((y - part @ np.linalg.lstsq(part, y)[0]) ** 2)


def subsets(count, size):
    return map(list, itertools.combinations(range(count), size))


def assert_reaches(m, optimum, runs=40):
    """With no tree, and with the point judged by the model as it was read."""

    def by_a_host(ledger, start):
        found = solve(ledger.problem, ledger.settings, start, ledger.clock)
        if found.point is not None:
            ledger.offer(found.point)

    ledger = Ledger(read_model(m).problem, Settings(), Clock(), Observer())
    sources = Sources(ledger, by_a_host)
    for _ in range(runs):
        if ledger.best > optimum + 1e-5 * abs(optimum):
            sources.run_next()
    assert ledger.problem.is_feasible(ledger.point)
    assert ledger.problem.objective(ledger.point) == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("price", [None, 0.8])
def test_least_squares_with_an_intercept(seed, price):
    X, y = correlated(seed, 14, 10)
    m, x = model(10)
    m.level = pyo.Var()
    m.cost = pyo.Objective(expr=squared_loss(X, x, y, intercept=m.level) + (price or 0) * l0(x))
    m.few = ScaleConstraint(expr=l0(x) <= 4)
    X, y = X - X.mean(axis=0), y - y.mean()
    values = (misfit(X, y, s) + (price or 0) * k for k in range(5) for s in subsets(10, k))
    assert_reaches(m, min(values))


def test_a_curved_price_on_orthogonal_columns():
    """Each coefficient is then a problem of its own, which a grid solves."""
    rng = np.random.default_rng(0)
    X, wish = np.linalg.qr(rng.normal(size=(30, 12)))[0], rng.uniform(-3, 3, 12)
    m, x = model(12)
    m.cost = pyo.Objective(expr=squared_loss(X, x, X @ wish) + mcp(x, 1.5, 2))
    size = np.linspace(0, 3, 30_001)[:, None]
    assert_reaches(m, ((size - abs(wish)) ** 2 + 1.5 * size - size**2 / 4).min(axis=0).sum())


def test_logistic_loss():
    X, y = correlated(1, 40, 8)
    X, labels = X / X.std(axis=0), np.sign(y + X[:, 2] / X[:, 2].std())
    m, x = model(8)
    m.cost = pyo.Objective(expr=logistic_loss(X, x, labels))
    m.few = ScaleConstraint(expr=l0(x) <= 2)

    def least(s):
        return optimize.minimize(lambda b: np.logaddexp(0, -labels * (X[:, s] @ b)).sum(), [0, 0])

    assert_reaches(m, min(least(s).fun for s in subsets(8, 2)))


def test_groups():
    X, y = correlated(2, 30, 18)
    m, x = model(18)
    m.cost = pyo.Objective(expr=squared_loss(X, x, y))
    m.few = ScaleConstraint(expr=l0(norm(x[j : j + 3], 2) for j in range(0, 18, 3)) <= 2)
    members = np.arange(18).reshape(6, 3)
    assert_reaches(m, min(misfit(X, y, members[s].ravel()) for s in subsets(6, 2)))


def test_a_portfolio():
    X, _ = correlated(3, 20, 9)
    form = X.T @ X
    m, x = model(9)
    m.rows.add(sum(x) == 1)
    m.cost = pyo.Objective(expr=np.array(x) @ form @ np.array(x))
    m.few = ScaleConstraint(expr=l0(x) <= 3)
    assert_reaches(m, min(1 / np.linalg.inv(form[np.ix_(s, s)]).sum() for s in subsets(9, 3)))


def test_change_points_under_a_total():
    y = np.repeat([0, 2, -1], 8) + np.random.default_rng(4).normal(size=24)
    m, x = model(24)
    m.rows.add(sum(x) == y.sum() + 12)
    m.cost = pyo.Objective(expr=squared_loss(np.eye(24), x, y))
    m.few = ScaleConstraint(expr=l0(b - a for a, b in itertools.pairwise(x)) <= 2)
    steps = np.tri(24)
    # The total shifts every level by a half.
    assert_reaches(m, 6 + min(misfit(steps, y, [0, s[0] + 1, s[1] + 1]) for s in subsets(23, 2)))


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("price", [None, 6])
def test_a_packing_problem(price, is_whole):
    rng = np.random.default_rng(5)
    sizes, gains = rng.integers(1, 9, (5, 9)), rng.integers(3, 12, 9)
    m, x = model(9, bounds=(0, 4), domain=pyo.Integers if is_whole else pyo.Reals)
    for row in sizes:
        m.rows.add(row @ np.array(x) <= 41)
    m.cost = pyo.Objective(expr=(price or 0) * l0(x) - gains @ np.array(x))
    m.few = ScaleConstraint(expr=l0(x) <= 3)

    def least(s):
        rows = optimize.LinearConstraint(sizes[:, s], ub=41)
        found = optimize.milp(-gains[s], constraints=rows, bounds=(0, 4), integrality=is_whole)
        return found.fun + (price or 0) * len(s)

    assert_reaches(m, min(least(s) for k in (1, 2, 3) for s in subsets(9, k)))


def test_a_sparse_solution_of_equations_in_free_variables():
    rng = np.random.default_rng(6)
    A = rng.normal(size=(12, 30))
    m, x = model(30)
    for row in A:
        m.rows.add(row @ np.array(x) == row[[3, 11, 20]] @ [1.0, -2.0, 0.5])
    m.cost = pyo.Objective(expr=lp(x, 0.5))
    assert_reaches(m, 1 + 2**0.5 + 0.5**0.5)


def test_a_sparse_principal_component():
    form = np.corrcoef(correlated(7, 12, 9)[0].T)
    m, x = model(9, bounds=(-1, 1))
    m.rows.add(sum(v**2 for v in x) <= 1)
    m.cost = pyo.Objective(expr=-(np.array(x) @ form @ np.array(x)))
    m.few = ScaleConstraint(expr=l0(x) <= 3)
    assert_reaches(m, -max(np.linalg.eigvalsh(form[np.ix_(s, s)])[-1] for s in subsets(9, 3)))


def wide_fit(limit=6):
    X, y = correlated(8, 30, 400)
    m, x = model(400)
    m.cost = pyo.Objective(expr=squared_loss(X, x, y))
    m.few = ScaleConstraint(expr=l0(x) <= limit)
    return m, X, y


def quick(m, warmstart=False, **options):
    options = {"node_limit": 1} | options
    found = pyo.SolverFactory("ddsbc").solve(m, options=options, warmstart=warmstart).ddsbc
    assert found.bound <= found.best == pytest.approx(pyo.value(m.cost))
    return found


def assert_no_swap_gains(m, X, y):
    used = {j for j in m.x if m.x[j].value}
    assert len(used) == 6
    swapped = (misfit(X, y, used - {i} | {j}) for i in used for j in range(X.shape[1]))
    assert pyo.value(m.cost) <= min(swapped) * (1 + 1e-6)


def test_one_node_gives_a_fit_that_no_swap_improves():
    m, X, y = wide_fit()
    assert quick(m).status == "node_limit"
    assert_no_swap_gains(m, X, y)


def test_no_descent_follows_the_ray_of_a_portfolio_without_risk():
    """Five holdings can cancel the risk of four days, and still earn."""
    returns = np.random.default_rng(0).normal(size=(4, 7))
    means = returns.mean(axis=0)
    m, x = model(7)
    m.rows.add(sum(x) == 1)
    m.few = ScaleConstraint(expr=l0(x) <= 5)
    m.cost = pyo.Objective(expr=squared_loss(returns - means, x, np.zeros(4)) - means @ x)
    with measuring([]) as tallies:
        found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert (found.status, found.bound) == ("unbounded", -np.inf)
    assert "points/relaxation" not in tallies


def test_many_customers_have_a_point_after_one_node():
    """A second site would cost more than all the squares, so the cheap one takes all."""
    m, x = model(45 * 5, bounds=(0, 1))
    shares = np.reshape(x, (5, 45))
    for customer in shares.T:
        m.rows.add(sum(customer) == 1)
    fees = [1, 100, 100, 100, 100]
    m.cost = pyo.Objective(expr=sum(v**2 for v in x) + l0(list(shares.sum(axis=1)), weights=fees))
    with measuring([]) as tallies:
        found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 1}).ddsbc
    assert not tallies["reduction/substitution"].successes
    assert found.bound - 1e-6 <= 46 == pytest.approx(pyo.value(m.cost))
    assert [v.value for v in x] == pytest.approx([1] * 45 + [0] * 180, abs=1e-6)


def test_a_warm_start_is_improved_on():
    m, X, y = wide_fit()
    for j in m.x:
        m.x[j].value = 0.01 * (j < 6)
    others = ["nothing", "path", "without_terms", "relaxation"]
    with measuring(f"points/{name}" for name in others):
        quick(m, warmstart=True)
    assert_no_swap_gains(m, X, y)


def test_one_seed_gives_one_answer_and_another_makes_other_choices():
    def course(seed):
        m = wide_fit(limit=12)[0]
        found = quick(m, node_limit=4000, seed=seed)
        return {state.best for state in found.history}

    assert course(0) == course(0) != course(1)


def test_the_log_names_the_source_of_a_point(capsys):
    pyo.SolverFactory("ddsbc").solve(wide_fit()[0], options={"node_limit": 1}, tee=True)
    starred = [line.split() for line in capsys.readouterr().out.splitlines() if line[:1] == "*"]
    sources = {"nothing", "path", "without_terms", "relaxation", "best"}
    assert starred and {row[-1] for row in starred} <= sources


def test_every_part_has_a_point_before_any_is_searched():
    """Zero is not feasible, and one node cannot reach every part."""
    m, x = model(60, bounds=(0, 1))
    rng = np.random.default_rng(9)
    parts = [x[j : j + 10] for j in range(0, 60, 10)]
    m.few = ScaleConstraint(range(6), rule=lambda _, k: l0(parts[k]) <= 3)
    for part in parts:
        m.rows.add(sum(part) == 1)
    fits = (squared_loss(rng.normal(size=(6, 10)), part, np.zeros(6)) for part in parts)
    m.cost = pyo.Objective(expr=sum(fits))
    assert quick(m).best < np.inf
    for part in parts:
        assert pyo.value(sum(part)) == pytest.approx(1) and pyo.value(l0(part)) <= 3
