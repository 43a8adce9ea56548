"""Whole solves of series with segments: each loss with each kind of levels and of constraint."""

import itertools
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import huber_loss, l0
from tests.properties.series import KINDS, LEVELS, RULES, Series

MODELS = int(os.environ.get("DDNORM_MODELS", 0))
SEED = int(os.environ.get("DDNORM_SEED", 0))


def check(case, **options):
    m = case.model()
    found = pyo.SolverFactory("ddsbc").solve(m, options={"host": "chain", **options}).ddsbc
    optimum = case.optimum()
    if optimum == math.inf:
        assert found.status == "infeasible"
        return
    assert found.status == "optimal" and not found.notes, found
    assert found.bound <= optimum + 1e-9 * (1 + abs(optimum))
    assert 0 <= found.best - found.bound <= 1.0001e-4 * abs(found.best) + 1e-9
    x = np.array([v.value or 0.0 for v in m.x.values()]).reshape(case.shape)
    assert case.worth(x) == pytest.approx(found.best, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("kind", KINDS)
def test_segments_meet_enumeration(kind, levels):
    """By default each pair of a loss and a kind of levels gets one rule, in turn."""
    first = KINDS.index(kind) + 2 * list(LEVELS).index(levels) + SEED
    turns = itertools.islice(itertools.cycle(RULES.values()), first, None)
    for seed, rule in zip(range(first, first + 1 + MODELS // 500), turns):
        check(Series(kind, seed, **LEVELS[levels], **rule), presolve=seed % 4 > 0)


def test_several_series_and_a_stray_difference_share_one_model():
    cases = Series("poisson", 1), Series("quantile", 3, width=2, apart=2)
    m = pyo.ConcreteModel()
    m.first, m.second = (case.model() for case in cases)
    m.u, m.v = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(2, 3))
    for part in m.first, m.second:
        part.cost.deactivate()
    m.cost = pyo.Objective(expr=m.first.cost.expr + m.second.cost.expr + l0([m.u - m.v]))
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    optimum = 1 + sum(case.optimum() for case in cases)
    assert (found.status, found.host) == ("optimal", "chain")
    assert found.bound <= optimum + 1e-9 and found.best == pytest.approx(pyo.value(m.cost))
    assert found.best == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"record_tree": True}])
def test_a_ring_pays_for_the_change_that_closes_it(options):
    y = np.repeat([0.0, 3.0, 0.2], 10)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(-1, 4))
    steps = [m.x[t] - m.x[t - 1 if t else 29] for t in m.x]
    m.cost = pyo.Objective(expr=huber_loss(np.eye(30), m.x, y, 1) + 2 * l0(steps))
    found = pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc
    optimum = 2 * 2 + 20 * 0.1**2  # the first and the last level are both 0.1
    assert (found.status, found.host) == ("optimal", "chain")
    assert found.bound <= optimum and found.best == pytest.approx(pyo.value(m.cost))
    assert found.best == pytest.approx(optimum, rel=1e-4)
