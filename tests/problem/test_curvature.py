"""The Hessian of formulas, against its closed form."""

import numpy as np
import pytest

from pyomo_ddnorm.numerics.quadratic_program import as_dense
from pyomo_ddnorm.problem.curvature import Curvature
from pyomo_ddnorm.problem.tape import Tape

X, Y, Z = ("x", 0), ("x", 1), ("x", 2)


@pytest.mark.parametrize("size", [3, 300], ids=["dense", "sparse"])
def test_weighted_formulas_with_a_shared_part(size):
    shared = ("+", X, ("*", 2.0, Y))
    formulas = {0: ("*", ("exp", shared), Z), 1: ("+", ("^", shared, 3.0), ("/", X, Z))}
    x, y, z = point = np.array([0.3, -0.7, 1.5])
    u, along, last = x + 2 * y, np.array([1, 2, 0]), np.array([0, 0, 1])
    first = np.exp(u) * (z * np.outer(along, along) + np.outer(along, last) + np.outer(last, along))
    quotient = np.array([[0, 0, -1 / z**2], [0, 0, 0], [-1 / z**2, 0, 2 * x / z**3]])
    second = 6 * u * np.outer(along, along) + quotient
    found = Curvature(Tape(formulas), size).hessian(np.resize(point, size), np.array([2.0, -3.0]))
    assert as_dense(found)[:3, :3] == pytest.approx(2 * first - 3 * second, rel=1e-3, abs=1e-6)


def test_linear_parts_and_kinks_have_none():
    formula = ("+", ("*", 3.0, X), ("abs", Y), ("max", X, Z))
    assert not Curvature(Tape({0: formula}), 3).hessian(np.zeros(3), np.ones(1)).any()
