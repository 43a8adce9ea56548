"""A user's steps, where the last digit of an argument or of a limit decides what is paid."""

import itertools
import math
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, milp

import pyomo_ddnorm as dd
from pyomo_ddnorm.hosts.highs.incumbent import Incumbent
from pyomo_ddnorm.modeling.points import settled, start_point
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.search import clock
from pyomo_ddnorm.search.settings import Settings


def solve(m, **options):
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 5000, **options}).ddsbc
    if found.point is not None:
        assert found.best == pytest.approx(pyo.value(m.cost), rel=1e-12, abs=1e-12)
        for limit in m.component_data_objects(pyo.Constraint):
            assert limit.slack() >= -1e-7
    return found


def assert_optimal(found, least):
    assert found.status == "optimal", found.notes
    assert found.best == pytest.approx(least, rel=1e-4, abs=1e-8)
    assert found.bound <= least + 1e-9


def beyond(edge):
    return lambda t: float(abs(t) > edge)


@pytest.mark.parametrize("host", ["budget", "chain", "quadratic", "highs"])
@pytest.mark.parametrize(("unit", "fee"), [(1e-3, 1.0), (1e-5, 0.1), (1.0, 0.1), (1.0, 1e6 + 0.1)])
def test_tiers_that_fill_their_limit(host, unit, fee):
    """Three fees of 0.1 come to a little more than 0.3."""
    wishes = [7.0, -6.0, 6.5, 2.0]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.cost = pyo.Objective(expr=sum((m.x[j] / unit - wishes[j]) ** 2 for j in m.x))
    fees = dd.scale(m.x, lambda t: fee * ((t != 0) + int(abs(t) > 4 * unit)))
    m.limit = dd.ScaleConstraint(expr=fees <= round(3 * fee, 9))
    assert_optimal(solve(m, host=host), 3**2 + 2**2 + 2.5**2 + 2**2)


SPELLINGS = {
    "product": lambda m, x: 0.1 * x,
    "two products": lambda m, x: 0.01 * (m.ten * x),
    "quotient of a sum": lambda m, x: (x + 0 * m.y + m.zero) / 10,
    "quotient of a size": lambda m, x: abs(x) / 10,
    "product of a size": lambda m, x: 0.3 * abs(x / 3),
    "quotient of a norm": lambda m, x: dd.norm([x, m.y], 2) / 10,
    "shifted": lambda m, x: (x - 1) / 10 + 0.1,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("least", [0, 3, 7])
def test_whole_numbers_on_a_jump_pay_what_value_says(spelling, least):
    """The bound allows for the tolerance of a row, so a gap may stay open."""
    edge = max(least, 3) / 10
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers, bounds=(least, 9))
    m.y = pyo.Var(bounds=(0, 0), initialize=0)
    m.zero = pyo.Var(initialize=0)
    m.zero.fix()
    m.ten = pyo.Param(initialize=10, mutable=True)
    m.cost = pyo.Objective(expr=20 * dd.scale([SPELLINGS[spelling](m, m.x)], beyond(edge)) - m.x)
    values = []
    for m.x.value in range(least, 10):
        values.append(pyo.value(m.cost))
    found = solve(m)
    assert found.bound <= min(values) <= found.best < math.inf
    m.x.value = round(10 * edge)
    if pyo.value(m.cost) < 0:
        assert_optimal(found, min(values))


COPIES = {
    "multiple": (lambda x: 0.1 * x, 3),
    "shift": (lambda x: x - 19.7, 20),
    "both": (lambda x: 0.1 * x + 0.2, 1),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize(
    ("host", "whole"),
    [
        *itertools.product(["quadratic", "highs", "scip"], [False, True]),
        *itertools.product(["budget", "chain"], [False]),
    ],
)
def test_a_copy_may_stay_on_the_cheap_side(copy, host, whole):
    """At the least x the copy rounds to just above 0.3, but its row accepts w = 0.3."""
    formula, least = COPIES[copy]
    assert 0.3 < formula(least) < 0.3 + 1e-14
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers if whole else pyo.Reals, bounds=(least, least + 5))
    m.w = pyo.Var()
    m.copy = pyo.Constraint(expr=m.w == formula(m.x))
    m.limit = dd.ScaleConstraint(expr=dd.l0([m.w]) <= 1)
    m.cost = pyo.Objective(expr=(m.x - least - 2) ** 2 + 9 * dd.scale([m.w], beyond(0.3)))
    assert_optimal(solve(m, host=host), 4)


@pytest.mark.parametrize("host", ["auto", "highs"])
@pytest.mark.parametrize("level", [0.7, 123.4, 1e6 + 0.1])
def test_a_series_whose_steps_all_rest_on_an_edge(host, level):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7))
    steps = [m.x[t + 1] - m.x[t] for t in range(6)]
    m.gentle = dd.ScaleConstraint(expr=dd.scale(steps, beyond(0.3)) <= 0)
    m.cost = pyo.Objective(expr=sum((m.x[t] - (level + t)) ** 2 for t in m.x))
    assert_optimal(solve(m, host=host), sum((0.7 * (t - 3)) ** 2 for t in range(7)))


@pytest.mark.parametrize("p", [1, 2, math.inf])
def test_a_group_on_the_edge_of_its_band(p):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-5, 5))
    charge = dd.scale([dd.norm([m.x[j] - 0.1 for j in m.x], p)], beyond(0.7))
    m.cost = pyo.Objective(expr=sum((m.x[j] - 1.1) ** 2 for j in m.x) + 9 * charge)
    assert_optimal(solve(m), 3 * (1 - 0.7 / 3 ** (1 / p)) ** 2)


def test_groups_that_an_equation_holds_on_their_edges():
    """Only the equation's tolerance lets both 1-norms stay within their bands."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 3))
    sizes = [dd.norm([m.x[0], m.x[1]], 1), dd.norm([m.x[2], m.x[3]], 1)]
    m.free = dd.ScaleConstraint(expr=dd.scale(sizes, beyond(0.3)) <= 0)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 0.6)
    m.cost = pyo.Objective(expr=0)
    reading = read_model(m)
    claimed = start_point(reading, lambda x: 0.1 + 0.1 * (x.index() % 2))
    claimed[reading.auxiliaries.all] = 0.3
    final = settled(reading, claimed)
    for j, x in reading.columns.variables():
        x.value = final[j]
    assert pyo.value(m.free.body) == 0 and pyo.value(m.total.body) == pytest.approx(0.6, rel=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_flows_that_rest_on_their_free_allowances(seed, unit):
    """An LP's point misses such an edge by its rounding, which is large in large units."""
    rng = np.random.default_rng(seed)
    arcs = list(itertools.permutations(range(3), 2)) + [(0, 1), (0, 2)]
    flow = np.array([[(tail == node) - (head == node) for tail, head in arcs] for node in (0, 1)])
    most = rng.integers(2, 6, 8)
    supply = flow @ rng.integers(0, 3, 8)
    costs, fees = rng.uniform(-1, 1, 8).round(2), rng.uniform(1, 5, 8).round(2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=lambda _, j: (0, unit * most[j]))
    m.balance = pyo.Constraint(
        [0, 1], rule=lambda m, i: flow[i] @ list(m.x.values()) == unit * supply[i]
    )
    charges = dd.scale(m.x, beyond(0.5 * unit), weights=fees)
    m.cost = pyo.Objective(expr=costs / unit @ list(m.x.values()) + charges)
    rows = [
        LinearConstraint(np.c_[flow, 0 * flow], supply, supply),
        LinearConstraint(np.c_[np.eye(8), -5 * np.eye(8)], ub=0.5),
    ]
    limits = 0, np.r_[most, np.ones(8)]
    exact = milp(
        np.r_[costs, fees], constraints=rows, integrality=np.repeat([0, 1], 8), bounds=limits
    )
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 5000}).ddsbc
    assert found.status == "optimal" and found.best == pytest.approx(pyo.value(m.cost))
    assert (found.bound, found.best) == pytest.approx((exact.fun, exact.fun), rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("miss", [-8e-5, 6e-11])
def test_an_lp_point_just_off_its_edges_is_put_on_them(miss):
    """Inside the edges it breaks the row, and beyond them it pays."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 1e6)
    m.cost = pyo.Objective(expr=dd.scale(m.x, beyond(5e5)))
    incumbent = Incumbent(read_model(m).problem, Settings())
    assert incumbent.offer(np.full(2, 5e5 + miss))
    assert incumbent.best == 0 and incumbent.point == pytest.approx(5e5, abs=1e-9, rel=0)


def test_an_earlier_point_stands_in_for_one_that_the_model_refuses():
    """No whole numbers with x + y = 3 make 0.1 x + 0.1 y as small as 0.3."""
    assert all(
        0.1 * x + 0.1 * y > 0.3 for x, y in itertools.product(range(4), repeat=2) if x + y > 2
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 3), initialize=1)
    m.free = dd.ScaleConstraint(expr=dd.scale([0.1 * m.x[0] + 0.1 * m.x[1]], beyond(0.3)) <= 0)
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1])
    found = pyo.SolverFactory("ddsbc").solve(m, warmstart=True).ddsbc
    assert found.bound <= found.best == pyo.value(m.cost) == -2
    assert pyo.value(m.free.body) == 0


SHAPES = {
    "bands": lambda t, size: float(abs(t) > size),
    "roots": lambda t, size: math.sqrt(abs(t) / size),
    "clipped squares": lambda t, size: min(t * t, size),
}


@pytest.mark.parametrize("limited", [False, True], ids=["price", "limit"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_time_limit_holds_while_many_functions_are_sampled(shape, limited, monkeypatch):
    """Only the calls take time here, a millisecond each, and 485 of them check a function."""
    count, calls = 40, [0]

    def slow(size):
        def function(t):
            calls[0] += 1
            return SHAPES[shape](t, size)

        return function

    monkeypatch.setattr(time, "perf_counter", lambda: calls[0] / 1000)
    monkeypatch.setattr(clock, "compile_seconds", lambda: 0.0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, 10))
    charge = dd.scale([m.x[j] - 1 for j in m.x], [slow(s) for s in np.linspace(0.1, 0.5, count)])
    misfit = sum((m.x[j] - 3) ** 2 for j in m.x)
    if limited:
        m.limit = dd.ScaleConstraint(expr=charge <= 5)
    m.cost = pyo.Objective(expr=misfit + (0 if limited else charge))
    found = solve(m, time_limit=30, node_limit=50)
    assert calls[0] < 33_000 and found.point is not None
