"""Duals and reduced costs, against finite differences of the optimum."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.util import NoDualsError
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_ddnorm as dd

RNG = np.random.default_rng(5)
X, Y = RNG.normal(size=(9, 4)), 3 * RNG.normal(size=9)
GAINS, WISH = [3.0, -2.0, 1.5, 0.7], [2.0, -1.5, 1.0, 0.4]


def gain(m):
    return sum(a * x for a, x in zip(GAINS, m.x.values()))


def miss(m):
    return sum((x - a) ** 2 for a, x in zip(WISH, m.x.values()))


def total(m):
    return m.x[0] - m.x[1] + 2 * m.x[2] + m.x[3]


def deviations(m):
    return [y - sum(a * x for a, x in zip(row, m.x.values())) for row, y in zip(X.tolist(), Y)]


# The cost, and a relation that binds and has the limit m.b.
MODELS = {
    "linear": lambda m: (2 * dd.l0(m.x) - gain(m), total(m) <= 4 * m.b),
    "equation": lambda m: (dd.squared_loss(X, m.x, Y) + 3 * dd.l0(m.x), total(m) == 5 * m.b),
    "scad": lambda m: (miss(m) + dd.scad(m.x, 0.6, 3.7), total(m) >= 8 * m.b),
    "trades": lambda m: (
        miss(m) + 0.5 * dd.l0(x - 0.9 for x in m.x.values()),
        total(m) <= 3.8 * m.b,
    ),
    "l1 of sums": lambda m: (dd.lp(deviations(m), 1), total(m) == 2 * m.b),
    "abs": lambda m: (sum(map(abs, deviations(m)[:5])), total(m) == 2 * m.b),
    "quantile": lambda m: (dd.quantile_loss(X, m.x, Y, 0.3), total(m) == 2 * m.b),
    "max": lambda m: (MaxExpression(tuple(deviations(m))) + miss(m), total(m) == 2 * m.b),
    "budget": lambda m: (miss(m), dd.lp(m.x, 0.5) <= 2 * m.b),
    "negated budget": lambda m: (miss(m), -dd.lp(m.x, 1) >= -2 * m.b),
    "ball": lambda m: (miss(m), 3 * dd.norm(m.x, 2) <= 4 * m.b),
    "box": lambda m: (miss(m), 2 * dd.norm([m.x[0], 3 * m.x[1], m.x[2] + 1], math.inf) <= 3 * m.b),
    "peak": lambda m: (miss(m) + dd.norm(m.x, math.inf), total(m) <= m.b),
    "curved row": lambda m: (dd.l0(m.x) - gain(m), sum(map(pyo.exp, m.x.values())) <= 8 * m.b),
    "integer": lambda m: (miss(m) + (m.n - 2.4) ** 2, total(m) + m.n <= 5 * m.b),
    "own": lambda m: (miss(m) + dd.scale(m.x, lambda t: 0.1 * (t != 0) + abs(t)), total(m) <= m.b),
}


def build(name, sense):
    m = pyo.ConcreteModel()
    m.b, m.top = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=1.6, mutable=True)
    m.x, m.n = pyo.Var(range(4), bounds=(-3, m.top)), pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    cost, relation = MODELS[name](m)
    m.cost, m.limit = (
        pyo.Objective(expr=int(sense) * cost, sense=sense),
        pyo.Constraint(expr=relation),
    )
    m.idle = dd.ScaleConstraint(expr=dd.l0(m.x) <= 4)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def optimum_and_limit(m, step):
    """With the limit and the variables' upper bound both moved."""
    m.b, m.top = 1 + step, 1.6 + step
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert found.status == "optimal"
    return np.array([found.best, m.limit.lb if m.limit.ub is None else m.limit.ub])


@pytest.mark.parametrize(("k", "name"), list(enumerate(MODELS)))
def test_against_finite_differences(k, name):
    m = build(name, (pyo.minimize, pyo.maximize)[k % 2])
    pyo.SolverFactory("ddsbc").solve(m)
    dual, at_top = m.dual[m.limit], sum(m.rc[x] for x in m.x.values() if x.value > 1.6 - 1e-6)
    assert m.dual[m.idle] == 0 and abs(dual) > 0.01
    assert all(abs(m.rc[x]) < 2e-3 for x in m.x.values() if 0 < x.value < 1.5)
    del m.dual, m.rc
    change, moved = optimum_and_limit(m, 0.01) - optimum_and_limit(m, -0.01)
    assert change == pytest.approx(dual * moved + at_top * 0.02, rel=3e-3)


def test_a_large_transport_model_in_money_agrees_with_highs():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(30), range(40), bounds=(0, None))
    supply, need = rng.uniform(2e5, 3e5, 30), rng.uniform(1e5, 2e5, 40)
    m.out = pyo.Constraint(range(30), rule=lambda m, i: sum(m.x[i, :]) / 1e3 <= supply[i] / 1e3)
    m.into = pyo.Constraint(range(40), rule=lambda m, j: sum(m.x[:, j]) >= need[j])
    m.cost = pyo.Objective(expr=sum(rng.uniform(1e3, 1e4) * x for x in m.x.values()))
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    found = []
    for name in ("appsi_highs", "ddsbc"):
        pyo.SolverFactory(name).solve(m)
        rows = m.component_data_objects(pyo.Constraint)
        found.append([*(m.dual[row] for row in rows), *(m.rc[x] for x in m.x.values())])
    assert found[1] == pytest.approx(found[0], rel=1e-7, abs=1e-6)


def test_every_interface_gives_them(caplog):
    m = build("linear", pyo.minimize)
    m.slack, m.basis = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = pyo.SolverFactory("ddsbc").solve(m, load_solutions=False)
    assert not m.dual and "no values for the suffix 'basis'" in caplog.text
    m.solutions.load_from(results)
    assert m.slack[m.idle] == m.idle.slack() == 2
    duals, costs = dict(m.dual.items()), [m.rc[x] for x in m.x.values()]
    for solver in (dd.Ddsbc(), dd.AppsiDdsbc()):
        loader = solver.solve(m).solution_loader
        assert loader.get_duals() == duals and list(loader.get_duals([m.limit])) == [m.limit]
        assert list(loader.get_reduced_costs(list(m.x.values())).values()) == costs


def two_suppliers():
    """The cheap one delivers all, so a unit of need costs 2, and the dear one 5 - 2 more."""
    m = pyo.ConcreteModel()
    m.x, m.need = pyo.Var(range(2), bounds=(0, 9)), pyo.Param(initialize=4, mutable=True)
    m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= m.need)
    m.cost = pyo.Objective(expr=2 * m.x[0] + 5 * m.x[1])
    return m


@pytest.mark.parametrize("is_declared", [True, False])
def test_a_stored_solution_has_them(is_declared):
    m = two_suppliers()
    if is_declared:
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = pyo.SolverFactory("ddsbc").solve(m, suffixes=[] if is_declared else ["dual|rc"])
    m.solutions.store_to(results)
    assert results.solution(0).constraint["enough"] == pytest.approx({"Dual": 2})
    assert results.solution(0).variable["x[1]"] == pytest.approx({"Value": 0, "Rc": 3})


def test_appsi_prices_the_model_as_it_was_with_its_fixed_variables():
    m, solver = two_suppliers(), dd.AppsiDdsbc()
    m.x[1].fix(1.5)
    solver.update_config.treat_fixed_vars_as_params = False
    loader = solver.solve(m).solution_loader
    assert m.x[1].fixed and m.x[1].value == 1.5 and m.x[1].bounds == (0, 9)
    m.need, m.x[1] = 7, 0.5
    assert loader.get_slacks() == pytest.approx({m.enough: 0}, abs=1e-8)
    assert loader.get_reduced_costs([m.x[1]])[m.x[1]] == pytest.approx(3)


def test_the_reason_is_given_where_there_are_none(caplog):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(bounds=(-1, 1), initialize=0.5), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cost, m.limit = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x >= 2)
    lenient = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    with pytest.raises(NoDualsError, match="No point was found"):
        dd.Ddsbc().solve(m, **lenient).solution_loader.get_duals()
    m.x.value, m.y = 0, pyo.Var(initialize=0)
    m.cost.set_value(m.y + m.x**2)
    m.limit.set_value(m.y**2 <= 0)  # its slope vanishes at the only point, so no multiplier fits
    pyo.SolverFactory("ddsbc").solve(m, warmstart=True, node_limit=0)
    assert not m.dual and "No multipliers fit" in caplog.text
