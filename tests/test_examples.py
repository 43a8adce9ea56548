"""Each example is run, and what it claims is checked by other means."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.optimize import LinearConstraint, linprog, minimize

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(request, tmp_path, monkeypatch, capsys):
    """The variables and the output of the script that the test is named after."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    script = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    variables = runpy.run_path(str(script))
    pyplot.close("all")
    pictures = [pyplot.imread(path) for path in tmp_path.glob(f"{script.stem}.png")]
    drew = any(picture.std() > 0.05 for picture in pictures)
    return SimpleNamespace(**variables, output=capsys.readouterr().out, drew=drew)


def test_every_script_is_listed_and_tested():
    table = (EXAMPLES / "README.md").read_text()
    for script in EXAMPLES.glob("*.py"):
        assert f"({script.name})" in table and f"test_{script.stem}" in globals()


def test_change_points(example):
    assert example.found_glitches == example.glitches and example.drew
    assert example.found_shifts == pytest.approx(example.shifts, abs=2)
    assert example.found_bends == pytest.approx(example.bends, abs=8)
    kept = np.delete(np.arange(example.SIZE), example.glitches)
    segments = np.split(example.stepped[kept], np.searchsorted(kept, example.found_shifts))
    cost = sum(len(part) * part.var() for part in segments) + 12 * 4 + 8 * 5
    assert example.proof.bound <= cost == pytest.approx(example.proof.best)


def test_diabetes_scad(example):
    b = np.array([entry.value for entry in example.m.b.values()])
    residual = example.y - example.X @ b - example.m.intercept.value

    def penalty(b):
        t = np.minimum(np.abs(b), 3.7 * 4)
        return 4 * t - np.maximum(t - 4, 0) ** 2 / (2 * 2.7)

    cost = np.mean(residual**2) / 2 + penalty(b).sum()
    assert cost * (1 - 1e-4) <= example.results.ddsbc.bound <= cost
    assert "Status   optimal" in example.output and f"It costs {cost:.2f}." in example.output
    # No move of one coefficient, however far, gets below the bound.
    steps, slopes = np.linspace(-60, 60, 1201)[:, None], example.X.T @ residual / len(residual)
    changes = steps**2 / 2 - steps * slopes + penalty(b + steps) - penalty(b)
    assert cost + changes.min() >= example.results.ddsbc.bound


def test_network(example):
    flows = np.reshape([link.value for link in example.m.ship.values()], example.price.shape)
    assert (flows.sum(axis=1) <= example.supply).all() and (
        flows.sum(axis=0) == example.demand
    ).all()
    cost, (plain, found) = (example.price * flows**0.6).sum(), example.runs.values()
    assert found.status == "optimal" and cost * (1 - 1e-4) <= found.bound <= cost
    assert plain.root_bound < 0.95 * cost < 0.99 * cost < found.root_bound and plain.gap > 0.01
    assert f"{cost:,.1f}" in example.output


def test_paper_diagram(example):
    assert example.states == {1: [0, 2, 3], 2: [0, 2, 3, 4, 5, 6]}
    assert "-16 <= x1 + x2 + x3 <= 14" in example.output and example.drew
    direction, bound = example.cut
    assert 4 * np.abs(direction).max() <= bound < direction @ [8, 8, 0]
    # Each variable may reach the far end of an interval and pay only for the near end.
    assert example.maxima == pytest.approx({3: 14, 15: 4 + 3, 60: 4 + 3 / 4, 150: 4 + 3 / 10})


def test_local_versus_proved(example):
    *local, best = example.fits.values()
    assert example.proved.status_ == "optimal"
    assert example.objective(best) == pytest.approx(example.proved.objective_)
    assert np.array_equal(best != 0, example.truth != 0)
    for b in local:
        assert example.objective(b) > 1.2 * example.objective(best)
        assert not np.array_equal(b != 0, example.truth != 0)
        moves = itertools.product(np.eye(30), [-1, -1e-3, 1e-3, 1])
        assert min(example.objective(b + t * axis) for axis, t in moves) > example.objective(b)


def least_variance(example, trades):
    """Every set of traded assets, and every choice of those among them that end up held."""
    held, mean, least = example.held, example.mean, np.inf
    rules = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda w: mean @ (w - held), "jac": lambda w: mean},
    ]
    for traded in map(list, itertools.combinations(range(12), trades)):
        room = 5 - np.count_nonzero(np.delete(held, traded))
        for kept in map(list, itertools.combinations(traded, room) if room else []):
            lower, upper = held.copy(), held.copy()
            lower[traded], upper[traded], upper[kept] = 0, 0, 0.4
            found = minimize(
                lambda w: (w @ example.covariance @ w, 2 * example.covariance @ w),
                held,
                jac=True,
                bounds=list(zip(lower, upper)),
                constraints=rules,
                tol=1e-12,
            )
            least = min(least, found.fun) if found.success else least
    return least


def test_portfolio(example):
    variances = {most: w @ example.covariance @ w for most, w in example.plans.items()}
    for most, w in example.plans.items():
        assert np.count_nonzero(w) <= 5 and np.count_nonzero(w - example.held) <= most
        assert w.sum() == pytest.approx(1) and example.mean @ (w - example.held) >= -1e-6
    assert (np.diff(list(variances.values())) < 0).all()
    for most in (2, 3):
        assert variances[most] == pytest.approx(least_variance(example, most), rel=2e-4)


def most_profit(example, changes):
    """With the price changing in these weeks, a concave program is left."""
    prices = np.eye(len(changes) + 1)[np.searchsorted(changes, example.weeks, "right")]
    count, totals = len(example.quarters), np.kron(np.eye(8), np.ones(example.QUARTER))
    carried = np.eye(count, k=-1) - np.eye(count)
    balance = np.c_[example.SENSITIVITY * totals @ prices, np.eye(count), np.eye(count), carried]
    costs = np.repeat([2, example.overtime_cost, example.holding_cost], count)

    def loss(z):
        price = prices @ z[: -3 * count]
        sold = example.market - example.SENSITIVITY * price
        slopes = np.r_[(example.SENSITIVITY * price - sold) @ prices, costs]
        return costs @ z[-3 * count :] - price @ sold, slopes

    most = np.repeat([example.capacity, 150, 300], count)
    bounds = [(5, 22)] * prices.shape[1] + [(0, limit) for limit in most]
    rule = LinearConstraint(balance, totals @ example.market, totals @ example.market)
    keywords = {"bounds": bounds, "constraints": rule, "options": {"maxiter": 1000, "ftol": 1e-10}}
    found = minimize(loss, np.mean(bounds, 1), jac=True, **keywords)
    return -found.fun - example.CHANGE_COST * len(changes)


def test_price_plan(example):
    found = example.results.ddsbc
    changes = np.flatnonzero(np.diff([entry.value for entry in example.m.price.values()])) + 1
    assert found.host == "chain" and "tied by balance[0] and 7 more" in example.output
    assert most_profit(example, changes) == pytest.approx(found.best, rel=1e-4)
    others = [changes + step * way for way in np.eye(len(changes)) for step in (-1, 1)]
    assert all(most_profit(example, other) <= found.bound for other in [*others, changes[1:]])


def test_compressed_sensing(example):
    rows = np.c_[example.A, -example.A]
    least_l1 = linprog(np.ones(rows.shape[1]), A_eq=rows, b_eq=example.measured).fun
    assert np.abs(example.recovered[1]).sum() == pytest.approx(least_l1, rel=1e-4)
    assert np.abs(example.recovered[1] - example.signal).max() > 0.5
    assert example.recovered[0.5] == pytest.approx(example.signal, abs=1e-6) and example.drew


def test_pooling(example):
    prices, sulphurs = np.array(list(example.CRUDES.values())).T
    income, limits, demands = np.array(list(example.PRODUCTS.values())).T

    def profit(tankers):
        """With the tankers fixed, so is the pool's sulphur, and an LP is left."""
        tonnes = example.TANKER * np.array(tankers)
        excess = [sulphurs @ tonnes / tonnes.sum() - limits, example.STOCK_SULPHUR - limits]
        rows = np.r_[np.hstack([np.diag(part) for part in excess]), np.tile(np.eye(2), 2)]
        gains = np.r_[income, income - example.STOCK_PRICE]
        sale = linprog(-gains, rows, [0, 0, *demands], [[1, 1, 0, 0]], [tonnes.sum()])
        return -sale.fun - prices @ tonnes if sale.success else -np.inf

    orders = list(itertools.product(range(example.MOST_TANKERS + 1), repeat=len(prices)))[1:]
    profits, suppliers = np.array(list(map(profit, orders))), np.count_nonzero(orders, axis=1)
    best = {most: profits[suppliers <= most].max() for most in (1, 2, 3, 4)}
    assert example.profits == pytest.approx(best, rel=2e-4)


def test_own_penalty(example):
    def cost(orders, freight):
        return 0.2 * ((orders @ example.reach.T - example.shortage) ** 2).sum(axis=-1) + freight

    axis = np.arange(-60, 81) / 2
    freight = np.array([example.tariff(tonnes) for tonnes in axis])
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1)
    least = cost(grid, sum(np.meshgrid(freight, freight, freight))).min()
    found = cost(example.orders, sum(map(example.tariff, example.orders)))
    assert least - 0.05 <= example.results.ddsbc.bound <= found <= least * (1 + 1e-4)
    assert f"The plan costs {found:.2f}." in example.output and example.drew
