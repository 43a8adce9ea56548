"""Penalties on the lengths of groups, against a grid of lengths and against local searches."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_ddnorm as dd
from tests.hosts.groups.models import data, enumerated, regression, standard
from tests.solver.models import assert_proved

# Each term, and its value at a length.
PENALTIES = {
    "mcp": (lambda x: dd.mcp(x, 1, 1.2), lambda r: np.where(r < 1.2, r - r * r / 2.4, 0.6)),
    "capped": (lambda x: dd.capped_l1(x, 0.8), lambda r: np.minimum(r, 0.8)),
    "root": (lambda x: dd.lp(x, 0.5), np.sqrt),
    "log": (lambda x: dd.log_sum(x, 0.3), lambda r: np.log1p(r / 0.3)),
    "lasso": (sum, lambda r: r),
    "own": (lambda x: dd.scale(x, lambda t: np.tanh(abs(t))), np.tanh),
}


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, timelimit=60, options=options)


@pytest.mark.parametrize("name", PENALTIES)
def test_against_local_searches_on_each_support(name):
    term, penalty = PENALTIES[name]
    X, Y, groups = data(len(name))
    X = np.c_[X[:, :4], standard(X[:, 9:12]) + 50]  # full dummies, and offsets
    groups = [groups[0], *(group - 5 for group in groups[3:5])]
    m, norms = regression(X, Y, groups)
    m.cost = pyo.Objective(expr=m.loss + 12 * term(norms))
    Z, y = X - X.mean(axis=0), Y[:, 0] - Y.mean()

    def lowest(s):
        def value(b):
            x = np.bincount(s, b, 7)
            lengths = np.array([np.linalg.norm(x[group]) for group in groups])
            return np.sum((y - Z @ x) ** 2) + 12 * penalty(lengths).sum()

        fit = np.linalg.lstsq(Z[:, s], y, rcond=1e-9)[0]
        return (
            min(minimize(value, share * fit, tol=1e-3).fun for share in (1, 0.3))
            if len(s)
            else y @ y
        )

    assert_proved(
        m, results := solve(m), enumerated(lowest, groups, 7, np.zeros(3), np.zeros(3), 0)
    )
    assert results.ddsbc.host == "groups" and not results.ddsbc.notes


@pytest.mark.parametrize(
    ("host", "p"),
    [("auto", 2), ("scip", 2), ("highs", 2), ("quadratic", 2), ("highs", np.inf), ("quadratic", 1)],
)
def test_orthogonal_groups_against_a_grid(host, p):
    """Each group has two equal targets, so its best entries are equal, and its norm is known."""
    m, wishes, t = pyo.ConcreteModel(), [0.4, 0.9, 2.0], np.linspace(0, 3, 30001)
    m.x = pyo.Var(range(6), bounds=(-4, 4))
    norms = [dd.norm([m.x[2 * g], m.x[2 * g + 1]], p, weights=3) for g in range(3)]
    term, penalty = PENALTIES["mcp"]
    m.cost = pyo.Objective(expr=dd.squared_loss(np.eye(6), m.x, np.repeat(wishes, 2)) + term(norms))
    length = 3 * t if p == np.inf else 6 ** (1 / p) * t
    least = sum((2 * (t - wish) ** 2 + penalty(length)).min() for wish in wishes)
    assert_proved(m, solve(m, host=host), least)
