"""Substitution against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.numerics.expansion import expand
from pyomo_ddnorm.presolve.substitution import substitute_defined
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from tests.hosts.scip.grid import entries

exact = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("whole", [False, True])
def test_each_cell_lies_within_its_radius(whole):
    rng, kept, defined = np.random.default_rng(1), 4, 25
    lines = np.tril(rng.normal(size=(defined + 3, kept + defined)), kept - 1)
    pivots = rng.uniform(0.5, 2, defined)
    if whole:
        lines, pivots = np.round(lines), np.full(defined, -1.0)
    middle, radius = expand(sparse.csr_array(lines), kept + np.arange(defined), pivots, 1000)
    truth = exact(np.eye(kept + defined))
    for i in range(defined + 3):
        row = exact(lines[i]) @ truth / (Fraction(pivots[i]) if i < defined else 1)
        assert (abs(row - exact(middle[[i]].toarray()[0])) <= radius[[i]].toarray()[0]).all()
        if i < defined:
            truth[kept + i] = row
    assert radius.nnz == 0 if whole else not (radius > 3e-16 * abs(middle)).nnz


def test_a_result_that_is_too_large_is_refused():
    sums = sparse.csr_array(sparse.hstack([sparse.eye_array(50), sparse.eye_array(50, k=-1)]))
    assert expand(sums, 50 + np.arange(50), np.ones(50), 1000) is None


def states(gains, starts, ridge=0.0):
    """Minimise ridge |u|^2 + |s|^2 + l0(u), with 3 s = gains @ u + starts."""
    height, width = gains.shape
    return Problem.create(
        width + height,
        rows=sparse.csr_array(np.c_[-gains, 3 * np.eye(height)]),
        row_lower=starts,
        row_upper=starts,
        ridge=np.r_[np.full(width, ridge), np.ones(height)],
        entries=entries(L0(), width, weight=1e-30),
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_pays_for_rounded_coefficients(seed):
    rng = np.random.default_rng(seed)
    gains = rng.normal(size=(6, 2))
    problem = states(gains, -gains @ [1e7, -3e7] + rng.normal(size=6) / 100)
    reduction = substitute_defined(problem, np.zeros(8, bool))
    [loss] = reduction.problem.losses

    def least(table):
        gram = table.T @ table
        for j in range(2):
            gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        return gram[2, 2]

    true = least(exact(np.c_[gains, problem.row_upper]) / 3)
    rounded = least(exact(np.c_[loss.matrix, loss.offset]))
    assert abs(rounded - true) > 1e-10 * true
    assert 0.999 * true < reduction.bound(float(rounded)) <= true


def test_rounding_on_a_variable_that_can_go_far_stops_the_substitution():
    twins = np.array([[1.0, 1.0], [0.7, 0.7], [0.1, 0.1]])
    assert substitute_defined(states(twins, np.ones(3)), np.zeros(5, bool)) is None
    assert substitute_defined(states(twins, np.ones(3), ridge=1.0), np.zeros(5, bool)) is not None
