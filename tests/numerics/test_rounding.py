"""Rounding arithmetic, against exact fractions."""

from fractions import Fraction

import numba
import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.numerics import extended, rounding


@numba.njit
def _all_of(a, b):
    return (
        rounding.two_sum(a, b),
        rounding.two_product(a, b),
        extended.quotient(a, 0.0, b, 0.0),
        extended.square_root(abs(a), 0.0),
        rounding.sum_error(60, a),
    )


@numba.njit
def _compensated_dot(a, b):
    total = rest = size = 0.0
    for i in range(len(a)):
        total, rest = rounding.add_product(total, rest, a[i], b[i])
        size += abs(a[i] * b[i])
    return total + rest, rounding.compensated_error(len(a), total + rest, size)


def exact(*parts):
    return sum(map(Fraction, parts))


def exact_dot(*vectors):
    return sum(np.prod([Fraction(v) for v in entries]) for entries in zip(*vectors))


def spread(rng, *shape):
    return rng.normal(size=shape) * 10.0 ** rng.integers(-12, 13, shape)


def test_single_operations_keep_what_rounding_drops():
    for a, b in spread(np.random.default_rng(0), 300, 2):
        total, product, ratio, root, _ = _all_of(a, b)
        assert exact(*total) == exact(a, b)
        assert exact(*product) == Fraction(a) * Fraction(b)
        assert abs(exact(*ratio) * Fraction(b) / Fraction(a) - 1) < 2 * extended.EXTENDED_UNIT
        assert abs(exact(*root) ** 2 / Fraction(abs(a)) - 1) < 4 * extended.EXTENDED_UNIT


@pytest.mark.parametrize("seed", range(20))
def test_a_dot_product_is_within_its_stated_error(seed):
    a, b = spread(np.random.default_rng(seed), 2, 60)
    b[-1] = -(a[:-1] @ b[:-1]) / a[-1]  # so that nearly everything cancels
    truth, size = exact_dot(a, b), abs(a) @ abs(b)
    value, error = _compensated_dot(a, b)
    assert abs(Fraction(value) - truth) <= error < 1e-27 * size
    assert abs(Fraction(a @ b) - truth) <= _all_of(size, 1.0)[4]


@pytest.mark.parametrize("convert", [np.asarray, sparse.csc_array])
def test_a_gram_matrix_and_a_fit_in_twice_the_precision(convert):
    rng = np.random.default_rng(0)
    X, weights = spread(rng, 40, 4) * (rng.random((40, 4)) < 0.7), rng.random(40)
    total, rest = extended.extended_gram(convert(X), weights)
    for i, j in np.ndindex(4, 4):
        miss = exact(total[i, j], rest[i, j]) - exact_dot(X[:, i], X[:, j], weights)
        assert abs(miss) <= 44 * extended.EXTENDED_UNIT * (weights @ abs(X[:, i] * X[:, j]))
    x = rng.normal(size=4)
    fit = extended.extended_fit(convert(X), x, -(X @ x))
    truth = [float(exact_dot(row, x) - Fraction(start)) for row, start in zip(X, X @ x)]
    assert fit == pytest.approx(truth, rel=1e-9, abs=0)
