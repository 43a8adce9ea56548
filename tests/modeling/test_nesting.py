"""Norms within norms, against numpy. Bounds hold each variable, so the least is the value."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import norm

POINT = np.array([0.5, -1.5, 0.0, 2.0, -0.25])


def plain_norm(entries, p, weights=1.0):
    sizes, weights = np.abs(entries), np.array(weights)
    if p == math.inf:
        return np.max(weights * sizes)
    return np.sum(weights * (sizes > 0)) if p == 0 else np.sum(weights * sizes**p) ** (1 / p)


def nested(f, x, outer, middle, inner):
    first = f([x[0], 3 * x[1] - 1, 0.75], inner, weights=[1, 0.5, 2])
    second = f([-2 * f([x[2], x[3]], inner), x[4], first], middle)
    return f([first, 0.5 * second, f([x[3], x[4]], middle), 1.25], outer, weights=[2, 1, 3, 1])


def held():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=lambda m, j: (POINT[j], POINT[j]))
    m.x[4].fix(POINT[4])
    return m


LINEAR = list(itertools.product([0, 1, math.inf], [1, math.inf], [1, math.inf]))
CURVED = [(2, 1, 2), (math.inf, 2, 1), (2, 2, math.inf), (1, 2, 2), (0.5, math.inf, 1)]


@pytest.mark.parametrize("powers", LINEAR + CURVED)
def test_a_nested_norm_is_minimised_at_its_value(powers):
    m, right = held(), nested(plain_norm, POINT, *powers)
    m.cost = pyo.Objective(expr=nested(norm, m.x, *powers))
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 100}).ddsbc
    assert found.status == "optimal" and right * (1 - 2e-4) <= found.bound <= right * (1 + 1e-9)
    assert (found.best, pyo.value(m.cost)) == pytest.approx((right, right))


@pytest.mark.parametrize("powers", [powers for powers in LINEAR if powers[0]])
def test_a_nested_norm_in_the_textbook_form(powers):
    m = held()
    m.cost = pyo.Objective(expr=nested(norm, m.x, *powers))
    pyo.TransformationFactory("ddnorm.mip").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(nested(plain_norm, POINT, *powers))


def test_a_limit_on_the_largest_of_two_sums():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4))
    m.limit = pyo.Constraint(
        expr=norm([norm([x[0], x[1]], 1), norm([x[2], x[3]], 1)], math.inf) <= 2
    )
    m.gain = pyo.Objective(expr=x[0] + 2 * x[1] - 3 * x[2] + x[3], sense=pyo.maximize)
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 100}).ddsbc
    assert (found.status, found.best, found.bound) == ("optimal", *[pytest.approx(10, 2e-4)] * 2)
    assert pyo.value(m.limit.body) <= 2
