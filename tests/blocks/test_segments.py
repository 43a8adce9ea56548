"""The block of segments by itself, against enumeration."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.blocks.base import Goal, Mixture, Part, Stopped
from pyomo_ddnorm.blocks.segments.block import SegmentBlock
from pyomo_ddnorm.blocks.segments.finding import find_layout, find_segments
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.search.clock import Clock
from tests.properties.series import KINDS, Series

ANY = Goal(math.inf, 0.0, Clock())
NO_PRICES = np.zeros(0)


def block_of(model):
    """The block that holds all of a model's variables, and the model's constant."""
    problem = read_model(model).problem
    layout = find_layout(problem, with_plain=True)
    assert len(layout.columns) == problem.size
    ties = np.setdiff1d(np.arange(len(problem.row_upper)), layout.rows)
    part = Part(layout.columns, replace(problem, constant=0.0), ties, problem.row_upper[ties])
    return SegmentBlock(part, 256, layout), problem.constant


def assert_tight(bound, value, optimum):
    assert optimum - 1e-6 * (1 + abs(optimum)) <= bound <= optimum + 1e-12 * (1 + abs(optimum))
    assert value == pytest.approx(optimum, rel=1e-7, abs=1e-7)


def counted(x):
    return dd.l0([b - a for a, b in pairwise(x)])


@pytest.mark.parametrize("kind", KINDS)
def test_a_domain_bars_and_forces_changes(kind):
    for seed in range(4):
        case = Series(kind, seed, width=1 + seed % 2, apart=1 + seed // 2)
        block, constant = block_of(case.model())
        domain, changes = block.root(), block.layout.series.counted
        names = [block.part.problem.variable_name(j) for j in block.layout.series.levels[:, 0]]
        at = [t if names[0] < names[-1] else len(names) - t for t in (2, 4)]
        domain.box.lower[changes[at[0]]] = domain.box.upper[changes[at[0]]] = 0.0
        domain.box.hole[changes[at[1]]] = 0.0
        found, optimum = block.minimise(NO_PRICES, domain, ANY), case.optimum([2], [4])
        if optimum == math.inf:
            assert found.bound == math.inf and found.point is None
        else:
            assert_tight(found.bound + constant, found.cost + constant, optimum)
            assert block.part.problem.is_feasible(found.point)


@pytest.mark.parametrize("is_line", [False, True])
def test_prices_reach_levels_and_differences(is_line):
    """The block pays for a row as if it stood in the objective."""
    rng, n, price = np.random.default_rng(0), 6, 0.7
    y, on_levels, on_steps = rng.normal(size=(3, n, 2)) * [[[3]], [[1]], [[1]]]
    m = pyo.ConcreteModel()
    m.x, m.step = pyo.Var(range(n), range(2)), pyo.Var(range(1, n), range(2))
    m.steps = pyo.Constraint(
        m.step.index_set(), rule=lambda m, t, c: m.x[t, c] == m.x[t - 1, c] + m.step[t, c]
    )
    fits = np.array([[[1, t * is_line], [0, 1]] for t in range(n)], float)
    misfit = sum((fits[t, i] @ list(m.x[t, :]) - y[t, i]) ** 2 for t, i in m.x)
    m.cost = pyo.Objective(expr=misfit + 4 * dd.l0([dd.norm(m.step[t, :], 2) for t in range(1, n)]))
    body = sum(on_levels[k] * m.x[k] for k in m.x) + sum(on_steps[k] * m.step[k] for k in m.step)
    m.row = pyo.Constraint(expr=body <= 0)

    steps = np.r_[[[0, 0]], on_steps[1:], [[0, 0]]]
    slopes = price * (on_levels + steps[:-1] - steps[1:])

    def cost(a, b):
        X, target, slope = fits[a:b].reshape(-1, 2), y[a:b].ravel(), slopes[a:b].sum(axis=0)
        x = np.linalg.solve(X.T @ X, X.T @ target - slope / 2)
        return np.sum((X @ x - target) ** 2) + slope @ x

    cuts = (cut for count in range(n) for cut in combinations(range(1, n), count))
    optimum = min(
        4 * len(cut) + sum(cost(*ends) for ends in pairwise([0, *cut, n])) for cut in cuts
    )
    block, constant = block_of(m)
    found = block.minimise(np.array([price]), block.root(), ANY)
    assert_tight(found.bound + constant, found.cost + constant + price * found.use[0], optimum)


@pytest.mark.parametrize("kind", KINDS)
def test_a_limit_becomes_a_state(kind):
    for seed, price, room in (0, 0.0, math.inf), (1, 0.2, 1e-3), (3, 0.1, -1e-3):
        case = Series(kind, seed, width=2, limit=2, is_line=kind == "squared")
        block, constant = block_of(case.model())
        prices, limit = np.array([price]), block.part.sole_limits[0]
        beyond = block.minimise(prices, block.root(), ANY)._replace(use=np.array([limit + 1]))
        domain = block.sharpen(prices, block.root(), Mixture(np.ones(1), [beyond]), ANY)
        optimum = case.optimum() - constant + price * limit
        found = block.minimise(prices, domain, ANY._replace(ceiling=optimum + room))
        if room < 0:
            assert optimum + room <= found.bound <= optimum
        elif optimum < math.inf:
            assert found.use == [limit]
            assert_tight(found.bound, found.cost + price * limit, optimum)


def exact_misfit(times, y):
    """Of the best straight line."""
    t, y = [Fraction(v) for v in times], [Fraction(v) for v in y]
    t, y = [v - sum(t) / len(t) for v in t], [v - sum(y) / len(y) for v in y]
    explained = sum(a * b for a, b in zip(t, y)) ** 2 / (sum(a * a for a in t) or 1)
    return sum(b * b for b in y) - explained


@pytest.mark.parametrize(
    "start, step, height", [(1.7e9, 1, 0), (1.7e9, 1e-2, 0), (0, 1e-9, 0), (0, 1, 1e9)]
)
def test_lines_far_from_the_origin_have_a_true_and_close_bound(start, step, height):
    n, rng = 12, np.random.default_rng(1)
    times = (start + step * np.arange(n)).tolist()
    y = (height + abs(np.arange(n) - 5.0) + rng.normal(0, 0.2, n)).tolist()
    m = pyo.ConcreteModel()
    m.b, m.a = pyo.Var(range(n)), pyo.Var(range(n))
    moved = [dd.norm([m.b[t] - m.b[t - 1], m.a[t] - m.a[t - 1]], 2) for t in range(1, n)]
    misfit = sum((times[t] * m.b[t] + m.a[t] - y[t]) ** 2 for t in range(n))
    m.cost = pyo.Objective(expr=misfit + dd.l0(moved))
    best = [Fraction(-1)]
    for end in range(1, n + 1):
        best.append(min(best[s] + 1 + exact_misfit(times[s:end], y[s:end]) for s in range(end)))
    block, constant = block_of(m)
    found = block.minimise(NO_PRICES, block.root(), ANY)
    assert best[n] - 1e-7 < Fraction(found.bound) + Fraction(constant) <= best[n]
    assert found.cost + constant == pytest.approx(float(best[n]), rel=1e-6)


def test_a_cost_that_falls_without_end_has_no_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    x = list(m.x.values())
    m.cost = pyo.Objective(
        expr=dd.huber_loss(np.eye(5), x, np.zeros(5), 1) + counted(x) + 2.5 * x[2]
    )
    block, _ = block_of(m)
    found = block.minimise(NO_PRICES, block.root(), ANY)
    assert found.bound == -math.inf and found.cost < -1e5


def test_an_expired_clock_stops_it():
    block, _ = block_of(Series("huber", 0).model())
    with pytest.raises(Stopped):
        block.minimise(NO_PRICES, block.root(), Goal(math.inf, 0.0, Clock(0.0)))


def folded(x, a, b, c, d):
    """Two of these can count the steps of one path from both of its ends."""
    return dd.norm([x[a] - x[b], x[c] - x[d]], 2)


def huber(x):
    return dd.huber_loss(np.eye(len(x)), x, np.arange(len(x)), 1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: sum((v - 1) ** 2 for v in x) + counted(x),
        lambda x: dd.huber_loss(np.eye(5), x[:5], np.ones(5), 1, intercept=x[5]) + counted(x[:5]),
        lambda x: dd.huber_loss(np.tri(6), x, np.ones(6), 1) + counted(x),
        lambda x: huber(x) + counted(x) + (x[1] - x[2]) ** 2,
        lambda x: huber(x) + counted(x) + x[1] * x[2],
        lambda x: huber(x) + counted(x) - x[1] ** 2,
        lambda x: huber(x) + counted(x) + pyo.sin(x[1]),
        lambda x: huber(x) + counted(x) + dd.lp(x, 0.5),
        lambda x: huber(x) + counted(x) + dd.lp([x[2] - x[1]], 0.5),
        lambda x: huber(x) + counted(x) + dd.l0([x[2] - x[4]]),
        lambda x: huber(x) + dd.l0([folded(x, 0, 4, 3, 1), folded(x, 4, 2, 1, 2)]),
        lambda x: huber(x) + counted(x) + dd.l0([folded(x, 0, 1, 3, 4)]),
        lambda x: huber(x) + dd.l0([b - 0.9 * a for a, b in pairwise(x)]),
        lambda x: huber(x) + dd.l0([b - a - 1 for a, b in pairwise(x)]),
    ],
)
def test_what_is_no_series_of_segments_is_not_claimed(cost):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    m.cost = pyo.Objective(expr=cost(list(m.x.values())))
    assert find_segments(read_model(m).problem) is None


@pytest.mark.parametrize(
    "times, weights, limit, is_claimed",
    [
        ([1, 2, 3], [1, 1, 1], 1, True),
        ([1, 2, 3], [2, 3, 2], 3.5, True),
        ([1, 2, 3], [1, 1, 1], 2, False),
        ([1, 2, 3], [1, 1, 2], 1, False),
        ([1, 2, 4], [1, 1, 1], 1, False),
    ],
)
def test_only_one_change_in_a_stretch_is_a_least_length(times, weights, limit, is_claimed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    x = list(m.x.values())
    m.cost = pyo.Objective(expr=huber(x) + counted(x))
    m.apart = dd.ScaleConstraint(
        expr=dd.l0([x[t] - x[t - 1] for t in times], weights=weights) <= limit
    )
    assert len(find_segments(read_model(m).problem).rows) == 5 + is_claimed
