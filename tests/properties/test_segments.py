"""Whole solves of series with segments: each loss with each kind of levels and of constraint."""

import itertools
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest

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
