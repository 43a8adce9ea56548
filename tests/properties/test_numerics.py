"""Hard numerics. The outcome is a true proof, or an honest stop with a true bound."""

import itertools
import os

import numpy as np
import pytest

from tests.properties.models import HOSTS, solve
from tests.properties.oracle import Spec, Term

ROUNDS = max(int(os.environ.get("DDNORM_MODELS", 0)) // 4000, 1)
SIZE = 6


def plain(rng):
    X = rng.normal(size=(15, SIZE))
    return X, X[:, :2] @ [1.5, -2] + 0.5 * rng.normal(size=15)


def scaled_columns(rng):
    X, y = plain(rng)
    return X * rng.permutation(np.geomspace(1e-8, 1e8, SIZE)), y


def conditioned(number):
    def data(rng):
        left, _, right = np.linalg.svd(rng.normal(size=(15, SIZE)), full_matrices=False)
        X = left * np.geomspace(1, 1 / number, SIZE) @ right
        return X, left @ rng.normal(size=SIZE) + 0.1 * rng.normal(size=15)

    return data


def near_twins(distance):
    def data(rng):
        """The best pair is two columns that differ only in their last digits."""
        X, y = plain(rng)
        X[:, 5] = X[:, 4] + distance * y
        return X, y

    return data


def wide(rng):
    X, y = plain(rng)
    return X[:4], y[:4]


def perfect_fit(rng):
    X, _ = plain(rng)
    return 100 * X, X[:, 2:4] @ [300.0, -100.0]


def zero_target(rng):
    return plain(rng)[0], np.zeros(15)


def huge_target(rng):
    X, y = plain(rng)
    return X, 1e5 * y


def tiny_target(rng):
    X, y = plain(rng)
    return X, 1e-5 * y


def dummies(rng):
    X, y = plain(rng)
    X[:, 2:5], X[:, 5] = np.eye(3)[np.arange(15) % 3], 1
    return X, y + 3 * X[:, 2]


DATA = {f.__name__: f for f in (scaled_columns, wide, perfect_fit, zero_target, dummies)}
DATA |= {f.__name__: f for f in (huge_target, tiny_target)}
DATA |= {f"condition {c:g}": conditioned(c) for c in (1e4, 1e8, 1e12)}
DATA |= {f"twins {d:g}": near_twins(d) for d in (1e-5, 1e-8, 1e-11)}
ONES = np.ones(SIZE)
TERMS = {
    "subset": Term("l0", (), ONES, 2),
    "l0": Term("l0", (), 0.3 * ONES),
    "scad": Term("scad", (0.5, 3), ONES),
    "mcp ball": Term("mcp", (1, 2), ONES, 2.0),  # two saturated entries spend it exactly
}


def regression(X, y, term, **more):
    free = np.full(SIZE, np.inf)
    return Spec(X, y, -free, free, np.zeros(SIZE, bool), np.zeros(SIZE), [term], **more)


def best_refit(spec):
    """The best feasible least-squares fit on any support, valued in extended precision."""
    norms, best = np.linalg.norm(spec.X, axis=0), np.inf
    for used in itertools.product([False, True], repeat=SIZE):
        x, used = np.zeros(SIZE), np.array(used)
        x[used] = np.linalg.lstsq((spec.X / norms)[:, used], spec.y, rcond=1e-14)[0] / norms[used]
        if spec.violation(x) == 0:
            best = min(best, float(spec.objective(x.astype(np.longdouble))))
    return best


def honest(spec, host, **options):
    found, x = solve(spec, host=host, time_limit=1, **options)
    known, rounding = best_refit(spec), 1e-14 * spec.factor * (spec.y @ spec.y)
    assert found.status in ("optimal", "stalled", "time_limit")
    assert found.bound <= known * (1 + 1e-6) + rounding
    if x is not None:
        assert spec.violation(x) <= 1e-6
        # Cancelling coefficients leave the objective itself uncertain.
        blur = 1e-15 * np.sum(np.abs(spec.X) @ np.abs(x)) * np.sqrt(found.best * spec.factor)
        assert found.best == pytest.approx(spec.objective(x), rel=1e-9, abs=rounding + blur)
    if found.status == "optimal":
        assert found.best - found.bound <= max(1e-4 * found.best, options.get("abs_gap", 1e-9))
    return found


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("data", DATA)
def test_hard_data_gives_no_false_bound(host, term, data):
    for number in range(ROUNDS):
        found = honest(regression(*DATA[data](np.random.default_rng(number)), TERMS[term]), host)
        if host == "quadratic" and not data.endswith(("e+08", "e+12", "e-08", "e-11")):
            assert found.status == "optimal"


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("term", TERMS)
def test_the_size_of_the_objective_does_not_matter(host, factor, term):
    spec = regression(*plain(np.random.default_rng(0)), TERMS[term], factor=factor)
    found = honest(spec, host, abs_gap=0)
    assert found.status == "optimal" or host != "quadratic"


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("p", [0.01, 0.2, 0.99, 1.01, 10])
@pytest.mark.parametrize("budget", [None, 0.0, 1.5, 2.0])
def test_extreme_powers(host, p, budget):
    spec = regression(*plain(np.random.default_rng(1)), Term("lp", (p,), ONES, budget))
    found = honest(spec, host)
    assert found.status == "optimal" or host != "quadratic"
    assert budget != 0 or found.best == pytest.approx(spec.y @ spec.y, rel=1e-12)


@pytest.mark.parametrize("p", [10, 100])
def test_a_steep_power_beside_a_limit(p):
    X, y = plain(np.random.default_rng(2))
    X[:, 5] = X[:, 4] + 1e-4 * X[:, 5]  # next to no curvature, so the power alone stops a variable
    spec = regression(X, 0.4 * y, Term("lp", (p,), ONES))
    spec.terms.append(TERMS["subset"])
    assert honest(spec, "quadratic").status == "optimal"
