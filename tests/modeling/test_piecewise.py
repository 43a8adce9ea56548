"""Terms from tables, against enumeration of their lines."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.solver.models import assert_proved

# Breakpoints, costs, and the same by hand: (from, to, constant, slope) on [-4, 4].
TIERS = [0, 1, 2], [0, 0.3, 2.3], [(0, 1, 0, 0.3), (1, 4, -1.7, 2)]
FEE = [0, 0, 1.5, 2], [0, 0.7, 2.2, 2.3], [(0, 0, 0, 0), (0, 1.5, 0.7, 1), (1.5, 4, 1.9, 0.2)]
STEP = [0, 1.1, 1.1], [0, 0, 1.3], [(0, 1.1, 0, 0), (1.1, 4, 1.3, 0)]
UNEVEN = (
    [-2, -1, -1, 0.5, 1],
    [1.5, 1, 0, 0, 0.4],
    [(-4, -1, 0.5, -0.5), (-1, 0.5, 0, 0), (0.5, 4, -0.4, 0.8)],
)
TABLES = [TIERS, FEE, STEP, UNEVEN]
BREAKPOINTS, COSTS, _ = map(list, zip(*TABLES))
WISH = [2.0, -2.7, 1.6, -1.9]


def lines(table):
    mirrored = [(-end, -start, low, -slope) for start, end, low, slope in table[2]]
    return table[2] + (mirrored if table[0][0] == 0 else [])


def by_hand(table, x):
    return min(low + slope * x for start, end, low, slope in lines(table) if start <= x <= end)


def nearest(table, wish):
    """The least (x - wish)^2 + cost."""
    points = (np.clip(wish - slope / 2, start, end) for start, end, _, slope in lines(table))
    return min((x - wish) ** 2 + by_hand(table, x) for x in points)


def model(**kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), **kind)
    m.paid = pyo.Expression(expr=dd.piecewise(m.x, BREAKPOINTS, COSTS))
    return m


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, **options)


@pytest.mark.parametrize("table", TABLES)
def test_values(table):
    m = model()
    term = dd.piecewise(m.x[0], *table[:2], weights=2)
    edges = np.array([-1.1, -1, 0, 1.1])
    for x in [*np.linspace(-4, 4, 33), *edges, *np.nextafter(edges, 9), *np.nextafter(edges, -9)]:
        m.x[0].value = float(x)
        assert pyo.value(term) == pytest.approx(2 * by_hand(table, x), abs=1e-14)


@pytest.mark.parametrize("host", ["budget", "quadratic", "highs", "scip"])
def test_a_penalty_with_no_bounds(host):
    m = model()
    m.cost = pyo.Objective(expr=sum((m.x[i] - WISH[i]) ** 2 for i in m.x) + m.paid)
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 3)
    gains = sorted(nearest(table, wish) - wish**2 for table, wish in zip(TABLES, WISH))
    assert_proved(m, solve(m, host=host), np.dot(WISH, WISH) + sum(gains[:3]))


def test_changes_along_a_chain():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    change = dd.piecewise(m.x[1] - m.x[0], *UNEVEN[:2], weights=0.5)
    m.cost = pyo.Objective(expr=(m.x[0] - 1) ** 2 + (m.x[1] + 0.9) ** 2 + change)
    assert_proved(m, solve(m, host="chain"), nearest(UNEVEN, -1.9) / 2)


def test_lengths_of_groups():
    m = model()
    sizes = [dd.norm([m.x[0], m.x[1]], 2), dd.norm(m.x[3], 2)]
    miss = sum((m.x[i] - WISH[i]) ** 2 for i in m.x)
    m.cost = pyo.Objective(expr=miss + dd.piecewise(sizes, *UNEVEN[:2]))
    assert_proved(m, solve(m), nearest(UNEVEN, math.hypot(2, 2.7)) + nearest(UNEVEN, 1.9))


@pytest.mark.parametrize("way", ["highs", "linked", "scip", "paper", "subsolver", "mip"])
@pytest.mark.parametrize("limited", [False, True])
def test_whole_amounts(way, limited):
    gain = [0.9, -0.6, 0.4, -0.7]
    m = model(domain=pyo.Integers, bounds=(-3, 3))
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == 1)
    earned = sum(gain[i] * m.x[i] for i in m.x)
    m.cost = pyo.Objective(expr=-earned if limited else m.paid - earned)
    m.limit = dd.ScaleConstraint(expr=m.paid <= (3.1 if limited else 99))
    plans = [x for x in itertools.product(range(-3, 4), repeat=4) if sum(x) == 1]
    paid = np.array([sum(map(by_hand, TABLES, x)) for x in plans])
    values = -np.dot(plans, gain)
    best = values[paid <= 3.1 + 1e-9].min() if limited else (values + paid).min()
    if way == "mip":
        exact = pyo.TransformationFactory("ddnorm.mip").create_using(m)
        pyo.SolverFactory("highs").solve(exact)
        assert pyo.value(exact.cost) == pytest.approx(best)
        return
    options = {"paper": {"method": "paper"}, "subsolver": {"subsolver": "highs"}}
    assert_proved(m, solve(m, **options.get(way, {"host": way})), best)


@pytest.mark.parametrize(
    "entry", [lambda x: 0.1 * x, lambda x: x / 10, lambda x: abs(x) / 10, lambda x: -0.7 * abs(x)]
)
def test_a_jump_is_where_value_has_it(entry):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(-9, 9))
    step = dd.piecewise(entry(m.n), [-2.1, -2.1, 0, 0.3, 0.3], [7, 0, 0, 0, 20])
    m.cost = pyo.Objective(expr=step - m.n + 0.02 * m.n**2)

    def cost_at(n):
        m.n.value = n
        return pyo.value(m.cost)

    best = min(map(cost_at, range(-9, 10)))
    assert_proved(m, solve(m), best)
    m.cost.expr = step - m.n
    exact = pyo.TransformationFactory("ddnorm.mip").create_using(m)
    pyo.SolverFactory("highs").solve(exact)
    assert pyo.value(exact.cost) == pytest.approx(min(map(cost_at, range(-9, 10))))


def test_a_limit_that_equals_a_ceiling_leaves_all_beyond_it_open():
    for start, end, ceiling in itertools.product([0.1, 0.7], [0.9, 1.3, 2.3], [0.3, 1.1, 2.9]):
        assert pyo.value(dd.piecewise(end, [0, start, end, 5], [0, 0, ceiling, ceiling])) <= ceiling


def test_the_textbook_form_needs_bounds_only_where_it_is_not_convex():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=dd.piecewise(m.x, *TIERS[:2]) + m.x)
    exact = pyo.TransformationFactory("ddnorm.mip").create_using(m)
    pyo.SolverFactory("highs").solve(exact)
    assert pyo.value(exact.cost) == pytest.approx(-0.7)
    m.cost.expr = dd.piecewise(m.x, *FEE[:2])
    with pytest.raises(ValueError, match="'x' has no finite upper bound"):
        pyo.TransformationFactory("ddnorm.mip").apply_to(m)


def test_a_table_of_params_in_copies_of_the_model():
    m = pyo.ConcreteModel()
    m.fee = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + dd.piecewise(m.x, [0, 0], [0, m.fee]))
    for copy, fee in (m, 1), (m.clone(), 3), (pickle.loads(pickle.dumps(m)), 5):
        copy.fee = fee
        assert_proved(copy, solve(copy), min(fee, 4))
    m.fee = -1
    with pytest.raises(ValueError, match="objective 'cost': piecewise must not fall.*entry x"):
        solve(m)


def test_ways_to_give_a_table_for_each_entry():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], initialize={"a": 1, "b": 3})
    rows = {"b": [0, 10, 14], "a": [0, 2, 3]}
    cells = {(key, k): cost for key, row in rows.items() for k, cost in enumerate(row)}
    m.costs = pyo.Param(["b", "a"], range(3), initialize=cells, mutable=True)
    m.ends = pyo.Param(range(3), initialize={0: 0, 1: 2, 2: 4})
    in_order = [rows["a"], rows["b"]]
    frame = pd.DataFrame(rows).T
    for costs in rows, cells, m.costs, in_order, np.array(in_order), frame, pd.Series(rows):
        assert pyo.value(dd.piecewise(m.x, m.ends, costs)) == 1 + 12


@pytest.mark.parametrize(
    ("breakpoints", "costs", "message"),
    [
        ([0, 1], [0, 1, 2], "2 breakpoints and 3 costs"),
        ([], [], "two breakpoints or more"),
        (5, [0, 1], "breakpoints must be a list"),
        ([0, "1"], [0, 1], "must be a number"),
        ([0, 2, 1], [0, 1, 2], "1 follows 2"),
        ([0, math.inf], [0, 1], "the breakpoint inf"),
        ([0, 1], [0, math.nan], "the cost nan"),
        ([1, 2], [0, 1], "add the breakpoint 0"),
        ([0, 1], [3, 4], "give the breakpoint 0 twice"),
        ([-1, 1], [1, 1], "must be 0 at 0"),
        ([0, 0, 1], [2, 0, 1], "must not fall"),
        ([0, 1, 1, 2], [0, 5, 4, 8], "from 5 at 1 to 4 at 1"),
        ([-1, 0, 1], [-1, 0, 1], "must not fall"),
        ([-1, 0], [1, 0], "would fall beyond 0"),
        ([[0, 1]] * 3, [0, 1], "breakpoints has 3 items, but x has 4"),
    ],
)
def test_bad_tables_are_named(breakpoints, costs, message):
    with pytest.raises(ValueError, match=message):
        dd.piecewise(model().x, breakpoints, costs)


def test_an_integer_that_has_one_size_left_is_split_by_its_sign():
    """The model is unbounded in z, which takes a feasible point to prove."""
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(range(3), bounds=(-2, 2), domain=pyo.Integers), pyo.Var()
    paid = dd.piecewise(m.x[0], [-1, 0, 1.5, 1.5], [2, 0, 1, 3])
    m.above = pyo.Constraint(expr=m.z >= 2 - m.x[0] + paid)
    m.cost = pyo.Objective(expr=0.98 * m.x[0] - 0.2 * m.x[1] - 1.4 * m.x[2] - 0.3 * m.z)
    results = solve(m, load_solutions=False, options={"host": "highs", "node_limit": 50})
    assert results.ddsbc.status == "unbounded"
