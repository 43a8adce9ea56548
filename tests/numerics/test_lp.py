"""One LP and one sparse factor, against answers that are known."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.numerics.lp import solve_lp
from pyomo_ddnorm.numerics.sparse_cholesky import sparse_cholesky
from pyomo_ddnorm.search.clock import Clock

ROWS = np.array([[1.0, 2.0], [3.0, 1.0]])
POSITIVE = np.zeros(2), np.full(2, np.inf)


@pytest.mark.parametrize("solver", ["simplex", "ipm"])
@pytest.mark.parametrize("clock", [None, Clock()])
def test_an_lp_gives_its_vertex_and_its_duals(clock, solver):
    limits = np.full(2, -np.inf), np.array([4.0, 6.0])
    x, duals = solve_lp(-np.ones(2), ROWS, limits, POSITIVE, clock, solver=solver)
    assert x == pytest.approx([1.6, 1.2]) and duals == pytest.approx([-0.4, -0.2])


@pytest.mark.parametrize("most", [-1.0, np.inf], ids=["infeasible", "unbounded"])
def test_an_lp_with_no_optimum_gives_none(most):
    assert solve_lp(-np.ones(2), ROWS, (np.full(2, -np.inf), np.full(2, most)), POSITIVE) is None


def test_a_sparse_factor_exists_only_above_the_least_eigenvalue():
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    least = 2 - 2 * np.cos(np.pi / 41)
    definite = chain - 0.99 * least * sparse.eye_array(40)
    factor = sparse_cholesky(definite)
    assert abs(factor @ factor.T - definite).max() < 1e-12
    assert sparse_cholesky(chain - 1.01 * least * sparse.eye_array(40)) is None
    assert sparse_cholesky(sparse.csr_array([[0.0, 1.0], [1.0, 0.0]])) is None
