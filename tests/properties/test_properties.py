"""Random models on every host, against enumeration.

DDNORM_MODELS=20000 is the long mode: that many models, shared among the hosts.
"""

import dataclasses
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, Phase, example, given, seed, settings
from hypothesis import strategies as st

from tests.properties.models import (
    HOSTS,
    KINDS,
    assert_true_answer,
    pyomo_model,
    random_spec,
    solve,
)
from tests.properties.oracle import Spec, Term, feasible_points

MODELS = int(os.environ.get("DDNORM_MODELS", 420))
SEED = int(os.environ.get("DDNORM_SEED", 0))
every_host = pytest.mark.parametrize("host", HOSTS)
seeds = st.integers(0, 2**32)
built_in = st.sampled_from([kind for kind in KINDS if kind != "scale"])


def examples(count):
    quiet = {"database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
    return lambda test: seed(SEED)(
        settings(max_examples=count, phases=[Phase.explicit, Phase.generate], **quiet)(test)
    )


def best_known(spec):
    return spec.objective(feasible_points(spec)).min(initial=np.inf)


@every_host
@pytest.mark.parametrize("budgeted", [False, True], ids=["penalty", "constraint"])
@pytest.mark.parametrize("kind", KINDS)
@examples(-(-MODELS // (2 * len(KINDS) * len(HOSTS))))
@given(number=seeds)
def test_the_answer_is_true(host, budgeted, kind, number):
    spec = random_spec((number, len(kind), budgeted, len(host)), kind, budgeted)
    found, x = solve(spec, host=host, time_limit=2)
    assert_true_answer(spec, found, x, best_known(spec))


@every_host
@pytest.mark.parametrize("budgeted", [False, True], ids=["penalty", "constraint"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_proved_and_is_the_oracles(host, budgeted, kind):
    for number in range(3):
        spec = random_spec((number, len(kind)), kind, budgeted)
        (found, x), known = solve(spec, host=host), best_known(spec)
        assert_true_answer(spec, found, x, known)
        assert found.status == ("optimal" if known < np.inf or x is not None else "infeasible")
        assert found.best <= known + 1e-4 * abs(known) + 1e-9


@every_host
@examples(max(MODELS // 30, 25))
@given(number=seeds, kind=built_in, budgeted=st.booleans(), limit=st.integers(0, 6))
def test_the_bound_is_true_at_any_node_limit(host, number, kind, budgeted, limit):
    spec = random_spec(number, kind, budgeted)
    found, x = solve(spec, host=host, node_limit=limit, diagram="on", rel_gap=1e-7)
    assert_true_answer(spec, found, x, best_known(spec), rel_gap=1e-7)


@pytest.mark.parametrize("host", ["quadratic", "highs"])
@examples(max(MODELS // 30, 40))
@given(number=seeds, kind=built_in, budgeted=st.booleans())
@example(number=4124892, kind="mcp", budgeted=False)  # two powers: it branches on a copy
@example(number=8585461, kind="lp", budgeted=True)  # a power and a logarithm: so does highs
def test_no_cut_or_reduction_lifts_a_node_above_a_point_inside_it(host, number, kind, budgeted):
    spec = random_spec(number, kind, budgeted)
    found, _ = solve(spec, host=host, record_tree=True, diagram="on", node_limit=200)
    points = feasible_points(spec)
    values = spec.objective(points)
    columns = [int(name[2:-1]) for name in found.variable_names]
    for node in found.tree or []:
        lower, upper, hole = node.domain
        x = points[:, columns]
        inside = ((lower <= x) & (x <= upper) & (np.abs(x) > hole)).all(axis=1)
        assert (node.bound <= values[inside] + 2e-7 * np.abs(values[inside]) + 1e-9).all()
    assert found.bound <= values.min(initial=np.inf) + 2e-7 * np.abs(values).min(initial=1e9) + 1e-9


@pytest.mark.parametrize("separation", ["min_norm", "subgradient", "lp"])
@examples(max(MODELS // 100, 12))
@given(number=seeds, kind=built_in)
@example(number=47834, kind="log_sum")  # the simplex method stalls after presolve
def test_the_root_cuts_of_highs_keep_the_optimum(separation, number, kind):
    """With no incumbent to hide a false cut, in a ball whose surface holds the optimum."""
    rng = np.random.default_rng(number)
    term = Term(kind, KINDS[kind][rng.integers(len(KINDS[kind]))], rng.uniform(0.5, 2, 4))
    term.budget = float(term.value(rng.uniform(0, 2, 4)) / 2)
    box = -rng.uniform(0, 3, 4), rng.uniform(0, 3, 4)
    spec = Spec(np.zeros((0, 4)), np.zeros(0), *box, np.zeros(4, bool), rng.normal(size=4), [term])
    cuts = pyo.TransformationFactory("ddnorm.cuts")
    relaxed = cuts.create_using(pyomo_model(spec), diagram="on", separation=separation)
    found = pyo.SolverFactory("ddsbc").solve(relaxed).ddsbc
    assert found.status == "optimal" and found.best <= best_known(spec) + 1e-7


@every_host
@examples(max(MODELS // 60, 12))
@given(number=seeds, kind=built_in, budgeted=st.booleans(), factor=st.sampled_from([1e-6, 1e7]))
def test_order_signs_and_units_change_nothing(host, number, kind, budgeted, factor):
    spec, rng = random_spec(number, kind, budgeted), np.random.default_rng(number)
    order, signs = rng.permutation(spec.size), rng.choice([-1.0, 1.0], spec.size)
    twin = dataclasses.replace(
        spec,
        X=spec.X[:, order] * signs,
        lower=np.where(signs > 0, spec.lower[order], -spec.upper[order]),
        upper=np.where(signs > 0, spec.upper[order], -spec.lower[order]),
        integer=spec.integer[order],
        cost=spec.cost[order] * signs,
        terms=[
            dataclasses.replace(
                term,
                weights=term.weights[order],
                slope=None if term.slope is None else term.slope[order] * signs,
            )
            for term in spec.terms
        ],
        rows=[(a[order] * signs, sense, b) for a, sense, b in spec.rows],
        factor=factor,
    )
    first, second = solve(spec, host=host)[0], solve(twin, host=host, abs_gap=1e-9 * factor)[0]
    slack = 2e-6 * (1 + abs(first.best)) if first.best < np.inf else 0
    assert first.bound <= second.best / factor + slack
    assert second.bound / factor <= first.best + slack
    if first.status == second.status == "optimal":
        assert second.best / factor == pytest.approx(first.best, rel=2e-4, abs=1e-6)
