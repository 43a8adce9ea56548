"""`ddnorm.cuts` gives a linear model that keeps every feasible point, and is worth having."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_ddnorm as dd

CUTS = pyo.TransformationFactory("ddnorm.cuts")


def ball(relation, bounds=(-2, 3)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=bounds)
    m.cost = pyo.Objective(expr=-m.x[0] - 0.9 * m.x[1] + 1.2 * m.x[2] - 0.7 * m.x[3])
    m.ball = dd.ScaleConstraint(expr=relation(m.x))
    return m


def optimum(m):
    results = SolverFactory("highs").solve(
        m, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    return math.inf if results.incumbent_objective is None else results.incumbent_objective


def fee(t):
    return 0 if t == 0 else 0.5 + (t if t > 0 else -2 * t)


@pytest.mark.parametrize(
    "relation",
    [
        lambda x: dd.l0(x) <= 2,
        lambda x: dd.norm(x, 0.5) <= 4,
        lambda x: dd.norm(x, 2) <= 2,
        lambda x: dd.scad(x, 0.5, 3) + dd.norm(x, math.inf) <= 2 + 0.1 * x[0],
        lambda x: dd.mcp([x[0] - x[1], -2 * x[2], x[3] - 1], 1, 2) <= 1.5,
        lambda x: dd.scale(x, fee) <= 3,
    ],
)
def test_no_feasible_point_is_cut_off(relation, tmp_path):
    m = ball(relation)
    m.cost.set_value(m.cost.expr + 0.2 * dd.lp(m.x, 0.5))
    relaxed = CUTS.create_using(m)
    relaxed.write(str(tmp_path / "model.lp"))
    assert optimum(relaxed) > -10  # the box alone allows -10.2
    rng, tried = np.random.default_rng(0), 0
    while tried < 12:
        for x in m.x.values():
            x.value = float(rng.uniform(-2, 3) * (rng.random() < 0.6))
        if 0 <= m.ball.slack() < 0.3:
            tried += 1
            for j, x in m.x.items():
                relaxed.x[j].fix(x.value)
            assert optimum(relaxed) <= pyo.value(m.cost) + 1e-6


def test_diagram_cuts_tighten_the_envelopes():
    m = ball(lambda x: dd.lp(x, 0.5) <= 2.5)
    envelopes = optimum(CUTS.create_using(m, diagram="off"))
    diagrams = optimum(CUTS.create_using(m))
    least = -3 - 1.2 * (2.5 - math.sqrt(3)) ** 2
    assert envelopes + 0.2 < diagrams <= least + 1e-9
    assert diagrams == pytest.approx(least, 0.02)


def test_a_ball_bounds_free_variables():
    m = ball(lambda x: dd.norm(x, 0.5) <= 2, bounds=(None, None))
    assert optimum(CUTS.create_using(m)) == pytest.approx(-2.4, 1e-6)


@pytest.mark.parametrize("relation", [lambda x: dd.l0(x) <= 3, lambda x: dd.norm(x, 2) <= -1])
def test_an_infeasible_model_stays_so(relation):
    assert optimum(CUTS.create_using(ball(relation, bounds=(1, 2)))) == math.inf


def test_an_unknown_keyword():
    with pytest.raises(ValueError, match="Did you mean 'width'"):
        CUTS.apply_to(ball(lambda x: dd.l0(x) <= 2), widht=4)
