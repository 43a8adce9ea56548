"""Rounds of MILPs below a problem with concave terms."""

import itertools

import numpy as np
import pytest

from pyomo_ddnorm.hosts.highs.milp import runs
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes
from tests.hosts.highs.models import INF, OBJECTIVE, SCALES, assert_proves, make, run, terms

CONCAVE_SCALES = [s for s, shape in zip(SCALES, scale_shapes(tabulate(SCALES))) if shape == CONCAVE]


@pytest.mark.parametrize("scale", CONCAVE_SCALES[1:4], ids=repr)
def test_plants_with_economies_of_scale(scale):
    """Each of 7 customers is best served by one of 4 plants, so there are 4^7 cases."""
    rng = np.random.default_rng(0)
    needs, fares, rents = rng.uniform(0.1, 1, 7), rng.uniform(0, 2, (7, 4)), rng.uniform(0, 1, 4)
    served = np.eye(4)[list(itertools.product(range(4), repeat=7))] * needs[:, None]
    made = served.sum(axis=1)
    costs = (served * fares).sum(axis=(1, 2)) + (made > 0) @ rents
    best = (costs + scale.value(made.ravel()).reshape(-1, 4).sum(axis=1)).min()
    one = np.eye(4)
    rows = np.block(
        [
            [np.kron(np.eye(7), np.ones(4)), np.zeros((7, 8))],
            [np.tile(one, 7), -one, 0 * one],
            [np.zeros((4, 28)), one, -7 * one],
        ]
    )
    problem = make(
        36,
        lower=np.zeros(36),
        upper=np.r_[[7.0] * 32, np.ones(4)],
        integer=np.arange(36) >= 32,
        linear=np.r_[fares.ravel(), np.zeros(4), rents],
        rows=rows,
        row_lower=np.r_[needs, np.zeros(4), [-INF] * 4],
        row_upper=np.r_[needs, np.zeros(8)],
        entries=terms((scale, range(28, 32), 1, OBJECTIVE)),
    )
    assert_proves(problem, run(problem), best + 1e-6)


def test_a_milp_with_many_integers_that_highs_may_not_take_goes_to_scip(monkeypatch):
    """24 triples of binaries with 2 a + 2 b + 2 c <= 3, and a count."""
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(runs, "_LARGEST_CELL", 0)
    problem = make(
        72,
        lower=np.zeros(72),
        upper=np.ones(72),
        integer=np.ones(72, bool),
        linear=np.tile([-2.0, -3.0, -2.5], 24),
        rows=np.kron(np.eye(24), [2, 2, 2]),
        row_upper=np.full(24, 3.0),
        entries=terms((SCALES[0], range(72), 0.5, OBJECTIVE)),
    )
    result = run(problem, host="auto", presolve=False, diagram="off")
    assert_proves(problem, result, -60)
    assert "The scip host took over" in result.notes[0]
