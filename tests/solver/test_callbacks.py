"""A user's callbacks, which see Pyomo variables, on every host."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.solver.models import assert_proved, least, subset, values

hosts = pytest.mark.parametrize("host", ["quadratic", "highs", "scip"])


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=options)


@hosts
def test_incumbents(host):
    m, seen = subset(), []
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize

    def watch(point, best, bound):
        assert values(m) == [None] * 7
        assert sum(point[x] != 0 for x in m.x.values()) <= 3 and len(point) == 7
        assert bound >= -least() - 1e-6
        seen.append(best)

    results = solve(m, host=host, incumbent_callback=watch)
    assert_proved(m, results, -least())
    assert seen == sorted(seen) and seen[-1] == results.ddsbc.best


@hosts
def test_a_true_result_stops_the_search(host):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(35, 30)), rng.normal(size=35)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(-20, 20))
    m.cost = pyo.Objective(expr=dd.squared_loss(X, m.x, y))
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 10)
    results = solve(m, host=host, incumbent_callback=lambda *_: True)
    assert results.solver.termination_condition == "userInterrupt"
    assert results.problem.lower_bound < results.problem.upper_bound
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost)) and m.few.slack() >= 0


def pick_one():
    """Only the model's integrality says that x[0] + x[1] <= 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=pyo.Binary)
    m.row = pyo.Constraint(expr=2 * m.x[0] + 2.1 * m.x[1] <= 3.5)
    m.cost = pyo.Objective(expr=(m.x[0] - 1) ** 2 + 2 * (m.x[1] - 1) ** 2 + 0.01 * dd.l0(m.x))
    return m


@pytest.mark.parametrize("host", ["quadratic", "highs"])
def test_cuts(host):
    m = pick_one()

    def separate(point):
        assert values(m) == [None] * 2
        if point[m.x[0]] + point[m.x[1]] > 1 + 1e-6:
            yield 1 - m.x[0] >= m.x[1]

    results = solve(m, host=host, cut_callback=separate)
    assert_proved(m, results, 1.01)
    assert results.ddsbc.cuts["user"] >= 1


@hosts
@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda m: m.x[0] ** 2 <= 400, "is not linear"),
        (lambda m: [m.x[0]], "must return linear inequalities"),
        (lambda m: m.spare <= 1, "'spare' is in no active objective or constraint"),
    ],
)
def test_bad_cuts(host, cut, message):
    m = subset()
    m.spare = pyo.Var()
    with pytest.raises(ValueError, match="cut_callback: .*" + message):
        solve(m, host=host, cut_callback=lambda _: cut(m))


def test_callbacks_pass_through_pyomos_config_objects():
    seen = []
    classic, contrib = pyo.SolverFactory("ddsbc"), dd.Ddsbc()
    classic.options["incumbent_callback"] = lambda *found: seen.append(("classic", len(found)))
    contrib.config.incumbent_callback = lambda *found: seen.append(("contrib", len(found)))
    for solver in (classic, contrib):
        solver.solve(subset())
    assert set(seen) == {("classic", 3), ("contrib", 3)}
