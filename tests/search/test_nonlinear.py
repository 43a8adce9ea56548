"""Best subset with one nonlinear variable, against every subset on a grid of that variable."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.search.outer import nonlinear
from tests.solver.models import assert_proved

_RNG = np.random.default_rng(1)
X = _RNG.normal(size=(40, 24))
PHASES = np.arange(40) % 4
Y = X[:, :3] @ [1.0, -1.0, 0.4] + 2 * np.sin(2.2 * PHASES) + _RNG.normal(0, 0.5, 40)


def with_wave(cost=lambda rate: 0):
    m = pyo.ConcreteModel()
    m.x, m.wave, m.rate = pyo.Var(range(24)), pyo.Var(range(4)), pyo.Var(bounds=(0, 3))
    m.defined = pyo.Constraint(range(4), rule=lambda m, i: m.wave[i] == 2 * pyo.sin(i * m.rate))
    misfit = dd.squared_loss(np.c_[X, np.eye(4)[PHASES]], [*m.x.values(), *m.wave.values()], Y)
    m.cost = pyo.Objective(expr=misfit + cost(m.rate))
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 2)
    return m


def least(cost=lambda rate: 0):
    bases = np.linalg.qr(np.array([X[:, pair] for pair in combinations(range(24), 2)]))[0]
    rates = np.linspace(0, 3, 301)
    for width in 0.01, 0.0:
        targets = Y[:, None] - 2 * np.sin(np.outer(PHASES, rates))
        gains = ((bases.transpose(0, 2, 1) @ targets) ** 2).sum(axis=1).max(axis=0)
        values = (targets**2).sum(axis=0) - gains + cost(rates)
        rates = rates[values.argmin()] + np.linspace(-width, width, 301)
    return values.min()


def test_an_unknown_frequency_that_has_a_cost_of_its_own(capsys):
    m = with_wave(lambda rate: 9 * pyo.log(1 + rate))
    results = pyo.SolverFactory("ddsbc").solve(m, tee=True)
    assert_proved(m, results, least(lambda rate: 9 * np.log1p(rate)))
    assert "branched on the nonlinear rate" in capsys.readouterr().out
    assert results.ddsbc.host == "quadratic"


def test_scip_goes_on_if_the_boxes_gain_too_little(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(nonlinear, "_TRIAL", 1)
    monkeypatch.setattr(nonlinear, "_GAP_LEFT", 0.0)
    with measuring() as tallies:
        found = pyo.SolverFactory("ddsbc").solve(with_wave(), options={"node_limit": 40}).ddsbc
    assert tallies["method/scip"].calls == 1
    assert found.bound <= least() <= found.best + 1e-5


def test_the_best_point_narrows_a_far_bound():
    m = with_wave(lambda rate: 20 * rate)
    m.rate.setub(1e30)
    results = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 60})
    assert_proved(m, results, least(lambda rate: 20 * rate))
