"""One problem in many spellings and units, on untidy data, with presolve and without."""

import dataclasses
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import l0, squared_loss
from tests.properties.fits import DATA, ROOTED, SPELLINGS, Fit
from tests.properties.models import KINDS, RESPELLINGS, assert_true_answer, random_spec, solve
from tests.properties.oracle import Curve, feasible_points

ROUNDS = max(int(os.environ.get("DDNORM_MODELS", 0)) // 1000, 1)
SEEDS = [1000 * int(os.environ.get("DDNORM_SEED", 0)) + k for k in range(ROUNDS)]
# Without presolve a spelling may be slow. It must be true all the same.
AS_WRITTEN = {"presolve": False, "node_limit": 15 if ROUNDS > 1 else 5}


def solved(m, **options):
    found = pyo.SolverFactory("ddsbc").solve(m, options={"time_limit": 20, **options}).ddsbc
    return found, None if found.point is None else np.array([v.value for v in m.x.values()])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", DATA)
def test_a_fit_has_one_optimum_however_it_is_written(kind, seed):
    fit = Fit.random(seed, kind)
    least = fit.least_misfits()[fit.limit]
    for spelling in SPELLINGS:
        worth = math.sqrt if spelling in ROOTED else float
        for options in {}, AS_WRITTEN:
            found, x = solved(fit.model(spelling), **options)
            case = spelling, options, found, least
            assert found.status == "optimal" or options, case
            assert found.bound <= worth(least) * (1 + 1e-7) and found.status != "unbounded", case
            if x is not None:
                assert np.count_nonzero(x[:5]) <= fit.limit, case
                assert found.best >= worth(fit.misfit(x)) * (1 - 2e-5), case
            if found.status == "optimal":
                assert worth(fit.misfit(x)) == pytest.approx(worth(least), rel=2e-4), case


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", DATA)
def test_a_loss_in_a_row_and_under_a_logarithm(kind, seed):
    fit = Fit.random(seed, kind)
    least, samples = fit.least_misfits(), len(fit.y)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    loss, count = squared_loss(fit.X, m.x, fit.y), l0([m.x[j] for j in range(5)])
    m.cost = pyo.Objective(expr=samples * pyo.log(loss) + math.log(samples) * count)
    criterion = min(samples * math.log(least[k]) + math.log(samples) * k for k in range(6))
    found, x = solved(m)
    assert found.status == "optimal" and found.bound <= criterion + 1e-6
    assert found.best == pytest.approx(criterion, rel=2e-4, abs=1e-5)

    limit = 1.01 * least[fit.limit]
    m.near, m.cost.expr = pyo.Constraint(expr=loss <= limit), count
    found, x = solved(m)
    fewest = min(k for k in range(6) if least[k] <= limit)
    assert (found.status, found.bound, found.best) == ("optimal", fewest, fewest)
    assert np.count_nonzero(x[:5]) == fewest and fit.misfit(x) <= limit * (1 + 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("budgeted", [False, True], ids=["penalty", "constraint"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_term_in_any_spelling(kind, budgeted, seed):
    spec = random_spec((seed, len(kind), 7), kind, budgeted)
    known = spec.objective(feasible_points(spec)).min(initial=np.inf)
    for respelling in RESPELLINGS:
        found, x = solve(spec, respelling)
        assert_true_answer(spec, found, x, known, worth_within=1e-5)
        assert found.status == ("optimal" if known < np.inf or x is not None else "infeasible")
        assert_true_answer(spec, *solve(spec, respelling, **AS_WRITTEN), known, worth_within=np.inf)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", Curve.SHAPES)
@pytest.mark.parametrize("kind", ["l0", "mcp"])
def test_a_nonlinear_row_in_any_unit(kind, shape, seed):
    rng = np.random.default_rng([seed, len(kind), len(shape)])
    spec = random_spec(rng.integers(2**32), kind, rng.random() < 0.5)
    box = {"lower": np.maximum(spec.lower, -4), "upper": np.minimum(spec.upper, 4)}
    spec = dataclasses.replace(spec, **box)
    points = feasible_points(spec)
    curve = Curve(shape, rng.normal(size=spec.size), 0.0, rng.choice([1e-7, 1.0, 1e6]))
    if len(points):  # it cuts off about half of them
        curve.limit = float(np.median(curve.body(points.T, np))) + 0.01
    known = spec.objective(points[curve.body(points.T, np) <= curve.limit]).min(initial=np.inf)
    spec = dataclasses.replace(spec, curve=curve)
    for options in {"time_limit": 2}, AS_WRITTEN:
        assert_true_answer(spec, *solve(spec, **options), known)
