"""Numbers whose squares overflow or vanish are refused by name, and harmless ones are not."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_ddnorm import l0, lp, scad, squared_loss

X, Y = np.array([[1.0, 0], [0, 1], [0, 0]]), np.array([3.0, 2, 1])


def solve(cost, row=None, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds)
    m.cost = pyo.Objective(expr=cost(m.x))
    if row:
        m.row = pyo.Constraint(expr=row(m.x))
    return pyo.SolverFactory("ddsbc").solve(m).ddsbc


def fit(x):
    return squared_loss(X, x, Y) + 5 * l0(x)


@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize(
    ("cost", "culprit"),
    [
        (lambda x, s: squared_loss(X * [1, s], x, Y), r"'cost', the column of x\[1\]"),
        (lambda x, s: squared_loss(sparse.csr_array(X * [1, s]), x, Y), r"column of x\[1\]"),
        (lambda x, s: squared_loss(X, x, Y * s), "'cost', y"),
        (lambda x, s: s * squared_loss(X, x, Y), "'cost', the largest weight"),
        (lambda x, s: (s * x[1] - 1) ** 2, r"column of x\[1\]"),
        (lambda x, s: s * x[1] ** 2 + x[1], r"quadratic coefficient of x\[1\]"),
        (lambda x, s: s * x[1], r"'cost', the coefficient of x\[1\]"),
        (lambda x, s: l0(x, weights=[1, s]), r"weight of l0\(x\[1\]\) in 'cost'"),
        (lambda x, s: scad(x, [1, s], 3), r"scad\(x\[1\]\) in 'cost' has lam"),
        (lambda x, s: scad(s * x[1], 1, 3), r"x\[1\]\) in 'cost' has factor"),
        (lambda x, s: lp(s * x[1], 3), "'cost': the factor"),
        (lambda x, s: lp(x, 500), r"lp\(x\[0\]\) in 'cost' has p = 500"),
    ],
)
def test_an_extreme_objective_is_refused(cost, culprit, size):
    with pytest.raises(ValueError, match=culprit):
        solve(lambda x: cost(x, size))


@pytest.mark.parametrize(
    ("given", "culprit"),
    [
        ({"row": lambda x: 1e-170 * x[0] >= 1}, "coefficient of 'row'"),
        ({"row": lambda x: 1e170 * x[0] >= 1}, "coefficient of 'row'"),
        ({"row": lambda x: x[0] + x[1] <= -1e170}, "'row' is held beyond"),
        ({"bounds": (1e170, None)}, r"'x\[0\]' is held beyond"),
    ],
)
def test_an_extreme_constraint_is_refused(given, culprit):
    with pytest.raises(ValueError, match=culprit):
        solve(fit, **given)


@pytest.mark.parametrize(
    ("cost", "given"),
    [
        (fit, {"bounds": (-1e300, 1e300)}),
        (fit, {"row": lambda x: x[0] + 1e-200 * x[1] <= 1e300}),
        (lambda x: squared_loss(X + 1e-200, x, Y) + 5 * l0(x), {}),
        (lambda x: squared_loss(X * [1e-40, 1e40], x, Y) + 5 * l0(x), {}),
    ],
)
def test_harmless_extremes_are_solved(cost, given):
    found = solve(cost, **given)
    assert found.status == "optimal" and found.best == pytest.approx(10)
    assert found.bound == pytest.approx(10, rel=1e-4)


def test_masked_data_is_missing_data():
    with pytest.raises(ValueError, match=r"X\[0, 0\].* is nan"):
        solve(lambda x: squared_loss(np.ma.masked_greater(X, 0), x, Y))
    with pytest.raises(ValueError, match=r"y\[0\] is nan"):
        solve(lambda x: squared_loss(X, x, np.ma.masked_greater(Y, 2)))
