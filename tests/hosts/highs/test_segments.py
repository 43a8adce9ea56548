"""The MILP below a problem with concave terms."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.milp import handover, runs
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes
from tests.hosts.highs.models import INF, OBJECTIVE, SCALES, assert_proves, make, run, terms

CONCAVE_SCALES = [s for s, shape in zip(SCALES, scale_shapes(tabulate(SCALES))) if shape == CONCAVE]


def least_at(form, x, cuts=()):
    problem = Milp(form, cuts).problem
    problem.lower[0] = problem.upper[0] = x
    rows = LinearConstraint(problem.rows, problem.row_lower, problem.row_upper)
    box = Bounds(problem.lower, problem.upper)
    return milp(problem.linear, constraints=rows, bounds=box, integrality=problem.integer).fun


@pytest.mark.parametrize("lower", [-3, 0.2])
@pytest.mark.parametrize("scale", CONCAVE_SCALES, ids=repr)
def test_chords_lie_below_a_term_and_meet_it_at_the_knots(scale, lower):
    problem = make(1, lower=[lower], upper=[4], entries=terms((scale, [0], 2, OBJECTIVE)))
    form, knots = (
        Formulation(problem, Domain.box(problem.lower, problem.upper), Dialect()),
        [0.5, 2.2],
    )
    for knot in knots:
        form.sharpen_at(np.array([knot]))
    for x in lower, lower / 2 + 0.15, *knots, 1.0, 4.0:
        short = 2 * scale.value(np.array([x]))[0] - least_at(form, x)
        assert -1e-7 < short < (1e-6 if x in (lower, *knots, 4) else INF)


def test_a_cut_on_what_an_entry_pays_lifts_the_chord():
    problem = make(1, lower=[0], upper=[4], entries=terms((SCALES[1], [0], 1, OBJECTIVE)))
    form = Formulation(problem, Domain.box(problem.lower, problem.upper), Dialect())
    paid = SCALES[1].value(np.ones(1))[0]
    cut = Cut("diagram", np.array([1]), np.array([-1.0]), -paid)
    assert least_at(form, 1.0) < least_at(form, 1.0, [cut]) == pytest.approx(paid)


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
    monkeypatch.setattr(handover.Rounds, "_glance", lambda *_: None)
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
