"""A student's partition and branching rule change the search, and never the answer."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, lp
from pyomo_ddnorm.inspection import function_diagram, longest_path, search_tree

PAPER = {"method": "paper", "rel_gap": 0.02, "width": 32}
TARGET = 3, 2.5


def model(term=lambda x: lp(x, 0.5), limit=2, **domain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], **({"bounds": (-3, 4)} | domain))
    m.ball = ScaleConstraint(expr=term(m.x) <= limit)
    m.cost = pyo.Objective(expr=sum((m.x[i] - TARGET[i]) ** 2 for i in m.x))
    return m


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=PAPER | options).ddsbc


def assert_proved(m, found, least):
    assert found.status == "optimal" and found.bound <= least + 1e-9 <= found.best + 1e-6
    assert found.best == pytest.approx(pyo.value(m.cost)) and found.best <= least / 0.98
    assert pyo.value(m.ball.body) <= m.ball.upper + 1e-6


def thirds(variable, lower, upper):
    return np.linspace(lower, upper, 4)


def widest_in_half(values, domains):
    variable = max(domains, key=lambda x: domains[x][1] - domains[x][0])
    return variable, sum(domains[variable]) / 2


def at_the_point(values, domains):
    """It is often on a bound, where the paper's rule takes over."""
    variable = next(iter(domains))
    return variable, values[variable]


@pytest.mark.parametrize(
    "options",
    [
        {"partition": thirds},
        {"partition": lambda x, lower, upper: [lower, 0, upper]},  # 0 may lie outside
        {"branch_callback": widest_in_half, "partition": lambda x, lower, upper: range(-9, 9)},
        {"branch_callback": at_the_point},
    ],
    ids=["thirds", "zero", "both", "point"],
)
def test_every_rule_reaches_the_optimum(options):
    m = model()  # on the ball's edge, x = (s^2, (2 - s)^2)
    s = np.linspace(0, 2, 200_001)
    assert_proved(m, solve(m, **options), ((s**2 - 3) ** 2 + ((2 - s) ** 2 - 2.5) ** 2).min())


def test_counts_integers_expressions_and_unbounded_variables():
    options = {"partition": thirds, "branch_callback": at_the_point}
    m = model(l0, 1, bounds=(None, None))
    assert_proved(m, solve(m, **options), 2.5**2)
    m = model(domain=pyo.Integers)
    assert_proved(m, solve(m, **options), 2**2 + 1.5**2)
    m, seen = model(lambda x: l0([x[0] - 1, x[1]]), 1), set()
    found = solve(m, partition=lambda x, *ends: seen.add(str(x)) or ends)
    assert_proved(m, found, 2**2)
    assert seen == {"x[0] - 1", "x[1]"}


def test_cuts_are_those_of_algorithm_1_on_the_partition():
    m, breakpoints = model(lambda x: lp(x, 1), 4, bounds=(-7, 8)), [-7, -2, 3, 8]
    m.cost.expr = -m.x[0] - m.x[1]
    given = []

    def partition(variable, lower, upper):
        given.append([lower, *(b for b in breakpoints if lower < b < upper), upper])
        return breakpoints

    found = solve(m, partition=partition, record_tree=True, node_limit=1, width=256)
    cut = found.diagrams.cuts[0]
    by_hand = longest_path(function_diagram(abs, given[:2], 4), cut.coefficients)
    assert cut.bound == pytest.approx(by_hand.length) and cut.bound > 4 * cut.coefficients.max()


def test_the_tree_splits_where_it_is_told_in_the_callers_thread():
    m, asked = model(), []

    def once(values, domains):
        assert all(lower <= values[x] <= upper for x, (lower, upper) in domains.items())
        asked.append(sum(domains[m.x[1]]) / 2)
        return (m.x[1], asked[0]) if len(asked) == 1 else None

    with ThreadPoolExecutor(1) as pool:
        tree = search_tree(solve(m, branch_callback=once, record_tree=True, width=4, executor=pool))
    left, right = (tree.nodes[child]["domain"]["x[1]"] for child in tree.successors(0))
    assert left[1] == right[0] == asked[0] and len(asked) > 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"partition": lambda *_: [0.5, 1]}, r"partition of x\[0\]: .* miss part of the domain"),
        ({"partition": lambda *_: None}, "two breakpoints or more, not None"),
        ({"partition": lambda *_: [-9, math.nan, 9]}, "two breakpoints or more"),
        ({"branch_callback": lambda v, d: next(iter(d))}, "a variable and a value, or None"),
        ({"branch_callback": lambda v, d: ("x[0]", 1)}, "not one of the variables"),
        ({"branch_callback": lambda v, d: (next(iter(d)), 99)}, r"split x\[0\] at 99"),
        ({"branch_callback": lambda v, d: (next(iter(d)), math.nan)}, "at nan"),
        ({"partition": thirds, "method": "auto"}, "'partition' needs method='paper'"),
        ({"branch_callback": 3}, "must be a function"),
    ],
)
def test_slips_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve(model(), width=4, **options)
