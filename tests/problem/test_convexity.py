"""The convexity check stays sparse."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem


@pytest.mark.parametrize("size", [20, 50_000])  # a dense form of the second would take 20 GB
@pytest.mark.parametrize("stencil", [(1.0, -1.0), (1.0, -2.0, 1.0)])
@pytest.mark.parametrize("ridge", [0.0, -1e-6])
def test_a_sum_of_squared_differences_is_only_just_convex(size, stencil, ridge):
    shape = size + 1 - len(stencil), size
    steps = sparse.diags_array(stencil, offsets=range(len(stencil)), shape=shape)
    problem = Problem.create(size, quadratic=steps.T @ steps, ridge=np.full(size, ridge))
    assert is_convex(problem) == (ridge == 0)
