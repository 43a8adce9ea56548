"""Losses as rows, against their values."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.losses import loss_rows, without_losses


def fit(kind, parameter=0.0):
    rng = np.random.default_rng(0)
    target = np.array([1.0, -1, -1, 1, 1]) if kind == "logistic" else rng.uniform(0, 4, 5)
    weights, offset = np.array([1, 0, 2.5, 0.3, 1]), rng.normal(size=5)
    loss = Loss(kind, rng.normal(size=(5, 2)), np.array([2, 0]), target, weights, offset, parameter)
    x = np.array([0.7, 5, -1.1])
    return Problem.create(3, lower=x, upper=x, losses=(loss,)), x


@pytest.mark.parametrize("kind", ["squared", "huber"])
def test_the_least_over_the_new_columns_is_the_loss(kind):
    problem, x = fit(kind, 1.5)
    lifted = without_losses(problem, unit=3.0)
    rows = LinearConstraint(lifted.rows.toarray(), lifted.row_lower, lifted.row_upper)
    start, box = lifted.snap(np.zeros(lifted.size)), Bounds(lifted.lower, lifted.upper)
    least = minimize(lifted.objective, start, method="SLSQP", bounds=box, constraints=rows).fun
    assert not (lifted.losses or lifted.formulas)
    assert least == pytest.approx(problem.objective(x), rel=1e-5)


def test_a_kind_is_never_read_as_another():
    with pytest.raises(NotImplementedError, match="poisson"):
        loss_rows(fit("poisson")[0].losses[0])
    with pytest.raises(NotImplementedError, match="huber"):
        separable_form(fit("huber", 1.0)[0])
