"""The many ways to write a term down, against closed forms."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, lp, norm, scad, scale, squared_loss
from tests.properties.models import HOSTS

TARGET = np.array([4.0, -3.0, 1.0])


def model(write):
    """`write` gives what to add to |x - TARGET|^2, and a constraint or None."""
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(3)), pyo.Var(bounds=(0, None))
    extra, limit = write(m.x, m.t)
    m.cost = pyo.Objective(expr=squared_loss(np.eye(3), m.x, TARGET) + extra)
    if limit is not None:
        m.limit = ScaleConstraint(expr=limit)
    return m


def assert_proved(m, optimum, **options):
    found = pyo.SolverFactory("ddsbc").solve(m, timelimit=30, **options).ddsbc
    assert found.status == "optimal"
    assert found.best == pytest.approx(optimum, rel=1e-4) == pyo.value(m.cost)
    assert optimum * (1 - 2e-4) <= found.bound <= optimum * (1 + 1e-6)
    assert all(row.slack() >= -1e-6 for row in m.component_data_objects(pyo.Constraint))


FORMS = {
    "epigraph": (lambda x, t: (t, scad(x, 1, 3) <= t), 2 + 2 + 0.75),
    "bought places": (lambda x, t: (2 * t, l0(x) <= 1 + t), 2 + 1),
    "reversed": (lambda x, t: (0, np.int64(1) >= l0(x)), 10),
    "ranged": (lambda x, t: (0, (0, l0(x), 2)), 1),
    "halved": (lambda x, t: (0, l0(x) / 2 <= 0.8), 10),
    "all but one": (lambda x, t: (0, l0(x) - l0(x[0]) <= 1), 1),
    "netted penalty": (lambda x, t: (3 * l0(x) - l0(x), None), 2 + 2 + 1),
    "nested": (lambda x, t: (0, l0([x, [x[0], t]]) <= 2), 10),
    "empty": (lambda x, t: (l0([]) + norm([], 0.5), lp([], 0.5) + l0(x) <= 2), 1),
    "largest entry": (lambda x, t: (2 * t, norm(x, math.inf) <= t), 7),
}


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("form", FORMS)
def test_every_host_takes_it(form, host):
    write, optimum = FORMS[form]
    assert_proved(model(write), optimum, host=host)


# The Euclidean norm shrinks the target by half its weight. With p = 1/2 one entry survives.
NORMS = [(2, 2, 2 * math.sqrt(26) - 1), (0.5, 6, 1 + 6 * 1 + 9 + 9)]


@pytest.mark.parametrize(("p", "weight", "optimum"), NORMS)
def test_a_norm_stands_wherever_a_term_may(p, weight, optimum):
    assert_proved(model(lambda x, t: (weight * norm(x, p), None)), optimum)
    assert_proved(model(lambda x, t: (weight * t, norm(x, p) <= t)), optimum)


@pytest.mark.parametrize(("p", "weight", "optimum"), NORMS)
def test_a_free_norm_is_transformed(p, weight, optimum):
    m = model(lambda x, t: (weight * norm(x, p), None))
    for variable in m.x.values():
        variable.bounds = (-5, 5)
    assert_proved(pyo.TransformationFactory("ddnorm.mip").create_using(m), optimum)
    relaxed = pyo.TransformationFactory("ddnorm.cuts").create_using(m)
    found = pyo.SolverFactory("ddsbc").solve(relaxed).ddsbc
    assert found.status == "optimal" and found.best <= optimum * (1 + 1e-4)


def test_a_lambda_need_not_travel_to_worker_processes():
    rng, models = np.random.default_rng(0), []
    X, y = rng.normal(size=(20, 14)), 2 * rng.normal(size=20)
    for term in (lambda x: lp(x, 0.5), lambda x: scale(x, lambda t: abs(t) ** 0.5)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(14))
        m.cost = pyo.Objective(expr=squared_loss(X, m.x, y) + 2 * term(m.x))
        models.append(m)
    optimum = pyo.SolverFactory("ddsbc").solve(models[0], rel_gap=1e-7).ddsbc.best
    with ProcessPoolExecutor(1) as executor:
        assert_proved(models[1], optimum, executor=executor)
