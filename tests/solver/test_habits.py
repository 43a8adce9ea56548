"""Whole solves of models that use the rest of Pyomo, and terms over expressions."""

import math
from itertools import combinations, pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_ddnorm as dd
from tests.solver.models import X, Y, assert_proved, least, subset


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=options)


def test_an_abstract_model_with_blocks_and_a_data_file(tmp_path):
    def group(b, g):
        m = b.model()
        b.x = pyo.Var(m.I)
        b.count = pyo.Expression(expr=dd.l0(b.x))
        b.few = dd.ScaleConstraint(expr=b.count <= g)

    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.target, m.k = pyo.Param(m.I), pyo.Param()
    m.group = pyo.Block([1, 2], rule=group)
    m.few = dd.ScaleConstraint(rule=lambda m: sum(b.count for b in m.group.values()) <= m.k)
    m.cost = pyo.Objective(
        rule=lambda m: sum(dd.squared_loss(np.eye(3), m.group[g].x, m.target) / g for g in m.group)
    )
    data = tmp_path / "model.dat"
    data.write_text("set I := a b c; param target := a 3 b -2.5 c 1; param k := 2;")
    instance = m.create_instance(str(data))
    assert_proved(instance, solve(instance), 7.25 + 7.25 / 2)


def test_scale_model():
    m = subset()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((m.x[0], 10), (m.x[3], 0.3), (m.few, 2), (m.cost, 0.5)):
        m.scaling_factor[component] = factor
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m)
    assert_proved(scaled, solve(scaled), 0.5 * least())
    scaling.propagate_solution(scaled, m)
    assert pyo.value(m.cost) == pytest.approx(least(), 1e-4) and m.few.slack() >= 0


def either(term, limit, price):
    """Get near (3, 2, 1). Either the term is limited, or there is a price to pay."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-4, 4))
    m.limited, m.paying = Disjunct(), Disjunct()
    m.limited.few = dd.ScaleConstraint(expr=term(m.x) <= limit)
    m.choice = Disjunction(expr=[m.limited, m.paying])
    distance = sum((m.x[i] - (3 - i)) ** 2 for i in m.x)
    m.cost = pyo.Objective(expr=distance + price * m.paying.binary_indicator_var)
    return m


@pytest.mark.parametrize("price", [2, 20])
@pytest.mark.parametrize(
    ("term", "limit", "distance"),
    [
        (dd.l0, 1, 5),
        (lambda x: dd.l0([x[0] - 2 * x[1] + 1, x[2], x[1] + x[0] - 2]), 0, 6),
        (lambda x: dd.norm(x, 2), 1, (math.sqrt(14) - 1) ** 2),
        (lambda x: dd.norm(x, math.inf), 1, 5),
    ],
)
def test_gdp_bigm(term, limit, distance, price):
    m = either(term, limit, price)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=10)
    assert_proved(m, solve(m), min(price, distance))


def test_gdp_hull_is_refused_by_name():
    m = either(dd.l0, 1, 2)
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    with pytest.raises(ValueError, match=r"few.*gdp.hull cannot reformulate a scale term"):
        solve(m)


def test_sos_is_solved_or_refused_by_name():
    m = subset()
    m.single = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ValueError, match="host 'highs' cannot take this model.*single"):
        solve(m, host="highs")
    assert_proved(m, solve(m), least(1))


@pytest.mark.parametrize("host", ["auto", "highs", "scip"])
def test_a_limit_on_trades(host):
    m, held = subset(), np.linspace(0.1, 0.9, 7)
    m.few.set_value(dd.l0(m.x[j] - held[j] for j in m.x) <= 2)
    assert_proved(m, solve(m, host=host), least(2, y=Y - X @ held))
    assert sum(m.x[j].value != held[j] for j in m.x) == 2


@pytest.mark.parametrize("host", ["auto", "highs", "scip"])
def test_jumps_in_a_signal(host):
    signal = np.array([0.1, 0.3, 0.2, 1.7, 1.4, 1.6, -0.5, -0.3])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(-2, 2))
    m.cost = pyo.Objective(expr=sum((m.x[i] - signal[i]) ** 2 for i in m.x))
    m.few = dd.ScaleConstraint(expr=dd.l0(a - b for a, b in pairwise(m.x.values())) <= 2)
    splits = (np.split(signal, cuts) for cuts in combinations(range(1, 8), 2))
    optimum = min(sum(len(part) * part.var() for part in parts) for parts in splits)
    assert_proved(m, solve(m, host=host), optimum)
    assert len({x.value for x in m.x.values()}) == 3


@pytest.mark.parametrize("size", [abs, lambda residual: residual])
def test_the_line_through_the_most_points(size):
    t = np.linspace(0.1, 1.9, 8)
    y = 0.3 * t + 0.7 + np.array([0, 1, 0, 0, -2, 0, 0, 0])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-5, 5))
    m.cost = pyo.Objective(expr=dd.l0(size(b - (a * m.x[0] + m.x[1])) for a, b in zip(t, y)))
    assert_proved(m, solve(m), 2)


def test_the_largest_entry_as_a_cost():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 6)
    m.cost = pyo.Objective(expr=dd.norm(m.x, math.inf) + 1.5 * dd.l0(m.x))
    assert_proved(m, solve(m), 6 / 2 + 3)


def test_solver_io_is_accepted():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x)
    assert pyo.SolverFactory("ddsbc", solver_io="python").solve(m).ddsbc.best == 1
