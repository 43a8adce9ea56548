"""Dependent, independent and doubtful columns."""

import numpy as np
import pytest

from pyomo_ddnorm.numerics.cholesky import is_definite, pivoted_cholesky
from pyomo_ddnorm.numerics.dependence import DEPENDENT, DOUBTFUL, INDEPENDENT, find_dependence


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("samples", [12, 3000])
def test_dummies_duplicates_and_rounded_sums_are_dependent(samples):
    X, dummies = noise(samples, 2) * [1e8, 1e7], np.eye(3)[np.arange(samples) % 3]
    X = np.c_[X, dummies, np.ones(samples), 0.1 * X[:, 0], X[:, 0] - X[:, 1], np.zeros(samples)]
    found = find_dependence(X)
    assert list(found.kinds) == [INDEPENDENT] * 5 + [DEPENDENT] * 4
    assert found.combinations[5] == pytest.approx([0, 0, 1, 1, 1], abs=1e-12)
    assert found.factor @ found.factor.T == pytest.approx(X[:, :5].T @ X[:, :5], rel=1e-9, abs=1e-3)


@pytest.mark.parametrize("distance", [1e-6, 1e-10, 1e-13])
def test_near_twins_are_independent(distance):
    X = noise(20, 2)
    assert list(find_dependence(np.c_[X[:, 0], X @ [1, distance]]).kinds) == [INDEPENDENT] * 2


def test_no_power_of_the_years_is_called_dependent():
    kinds = find_dependence(np.arange(1990.0, 2010)[:, None] ** np.arange(7)).kinds
    assert list(kinds[:5]) == [INDEPENDENT] * 5 and DOUBTFUL in kinds and DEPENDENT not in kinds


def test_a_row_with_no_weight_tells_no_columns_apart():
    X = np.array([[1.0, 1.0], [2.0, 2.0], [0.0, 1.0]])
    assert find_dependence(X, np.array([1.0, 3.0, 0.0])).kinds[1] == DEPENDENT


def test_the_pivoted_factor_stops_at_the_rank():
    X = noise(3, 5) * np.geomspace(1e-6, 1e6, 5)
    factor, order = pivoted_cholesky(X.T @ X, 1e-12)
    assert len(factor) == 3
    assert factor.T @ factor == pytest.approx(X[:, order].T @ X[:, order], rel=1e-10, abs=0)


def test_definiteness_needs_a_margin():
    form = np.array([[1, 1 - 1e-10], [1 - 1e-10, 1]])
    assert is_definite(form, np.ones(2), 1e-12) and not is_definite(form, np.ones(2), 1e-10)
