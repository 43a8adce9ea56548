"""Derivatives against differences, and the local steps against closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse

from pyomo_ddnorm.problem.derivatives import gradient, jacobian
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.polish import descend, polish, restore, settle
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from tests.hosts.scip.grid import arrays, entries, squares

X0, X1, X2 = (("x", j) for j in range(3))


@pytest.mark.parametrize("owner", [OBJECTIVE, 0])
def test_derivatives(owner):
    waves = ("*", ("sin", X0), ("cos", X1), ("exp", X2))
    powers = ("/", ("^", X0, X2), ("sqrt", ("abs", X1)))
    data = np.random.default_rng(0).standard_normal((4, 3))
    problem = Problem.create(
        3,
        quadratic=sparse.csr_array(data.T @ data),
        losses=squares(data, [1, 2, 3, 4]) + squares(data, [1, -1, 1, 1], kind="logistic"),
        entries=entries(Lp(0.5), 3, owner, 2.0),
        formulas={owner: ("+", waves, powers, ("log", X2), ("^", X1, 3.0))},
        **arrays(rows=[[1, 2, 3]], row_upper=[1], linear=[1, 0, -1], ridge=[0, 2, 1]),
    )
    x = np.array([0.7, -1.3, 2.1])
    for derived, function in (
        (gradient(problem, x), problem.objective),
        (jacobian(problem, x).toarray()[0], lambda x: problem.activities(x)[0]),
    ):
        assert derived == pytest.approx(optimize.approx_fprime(x, function), rel=1e-5)


def test_settling_finds_zeros_and_the_cheap_side_of_jumps():
    fee = Custom(lambda x: abs(x) + (abs(x) > 1))
    x = np.array([1e-8, -1 - 1e-8, 0.5, 1.001, 1e-8])
    settled = settle(Problem.create(5, entries=entries(fee, 4)), x, np.full(5, 1e-7))
    assert settled.tolist() == [0, -1, 0.5, 1.001, 1e-8]


def test_restoring_keeps_zeros_and_meets_curved_rows():
    circle = {0: ("+", ("^", X0, 2.0), ("^", X1, 2.0), X2)}
    sides = arrays(row_lower=[1], row_upper=[1])
    problem = Problem.create(3, formulas=circle, entries=entries(L0(), 3), **sides)
    assert restore(problem, np.array([0.63, 0.84, 0]), Clock()) == pytest.approx([0.6, 0.8, 0])
    assert restore(problem, np.zeros(3), Clock()) is None


def test_descent_follows_a_budget():
    fit, terms = squares(np.eye(3), [3, 3, 3]), entries(Lp(2), 3, 0)
    problem = Problem.create(3, losses=fit, entries=terms, **arrays(row_upper=[1]))
    found = descend(problem, np.array([0.9, 0.1, 0]), Clock())
    assert found == pytest.approx([math.sqrt(0.5), math.sqrt(0.5), 0], abs=1e-5)


@pytest.mark.parametrize("kind", ["squared", "logistic"])
def test_polishing_reaches_the_minimum_of_a_face(kind):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((30, 3))
    labels = np.sign(matrix[:, 0] - matrix[:, 2] + rng.standard_normal(30))
    data = arrays(rows=[[1, 1, 1]], row_lower=[0.1], row_upper=[0.1])
    fit, terms = squares(matrix, labels, kind=kind), entries(Lp(0.5), 3, weight=0.2)
    problem = Problem.create(3, losses=fit, entries=terms, **data)
    least = optimize.minimize_scalar(
        lambda t: problem.objective(np.array([t, 0, 0.1 - t])), bounds=(0.2, 5), method="bounded"
    )
    found = polish(problem, np.array([0.6, 0, -0.5]), Clock())
    assert found == pytest.approx([least.x, 0, 0.1 - least.x], abs=1e-5)


@pytest.mark.parametrize(("bound", "stands"), [(1 + 1e-4, True), (2, False)])
def test_another_solvers_bound_falls_to_a_point_that_cannot_be_made_exact(bound, stands):
    """The one variable is fixed, and misses its row within the tolerance."""
    data = arrays(rows=[[1]], row_lower=[1 + 1e-7], lower=[1], upper=[1], linear=[1])
    ledger = Ledger(Problem.create(1, **data), Settings(), Clock(), Observer())
    assert ledger.offer(np.ones(1))
    ledger.prove(bound)
    assert Incumbents(ledger, np.zeros(1)).bears_out_bound(2e-5, 0.0) == stands
