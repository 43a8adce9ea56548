"""Quadratic programs, by their optimality conditions and against linear programming."""

import numpy as np
import pytest
from scipy import optimize, sparse

from pyomo_ddnorm.numerics.quadratic_program import KktSystem, minimise


def program(seed, size, rank, density=1.0):
    """It holds a point, has rows of each kind, and its columns differ in size."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-2, 2, size)
    factor = sparse.random_array((rank, size), density=density, rng=rng).toarray() / units
    rows = sparse.random_array((size // 2, size), density=density, rng=rng).toarray() / units
    inside = rng.uniform(-1, 1, size) * units
    levels, kind = rows @ inside, np.arange(len(rows)) % 3
    lower = np.r_[-units, np.where(kind == 1, -np.inf, levels - (kind == 2))]
    return factor.T @ factor, rng.normal(size=size) / units, rows, lower, np.r_[units, levels]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("size", "rank", "density"), [(8, 8, 1), (12, 3, 1), (300, 100, 0.01)])
def test_the_step_is_feasible_and_no_vertex_lies_downhill(seed, size, rank, density):
    hessian, gradient, rows, lower, upper = program(seed, size, rank, density)
    store = sparse.csr_array if density < 1 else np.array
    found = minimise(store(hessian), gradient, store(rows), lower, upper)
    values = np.r_[found.step, rows @ found.step]
    assert found.is_feasible and (lower - 1e-6 <= values).all() and (values <= upper + 1e-6).all()
    slopes = gradient + hessian @ found.step
    limits = optimize.LinearConstraint(rows, lower[size:], upper[size:])
    vertex = optimize.milp(slopes, constraints=limits, bounds=(lower[:size], upper[:size]))
    assert vertex.fun == pytest.approx(slopes @ found.step, rel=1e-5, abs=1e-6)


def test_rows_that_cannot_hold_are_reported():
    lower, upper = np.array([0.0, 0.0, 3.0]), np.array([1.0, 1.0, 3.0])
    found = minimise(np.eye(2), np.zeros(2), np.ones((1, 2)), lower, upper)
    assert not found.is_feasible and found.step == pytest.approx([1, 1])


def test_it_asks_before_each_factorisation():
    answers = iter([True, True, False])
    assert minimise(*program(0, 12, 3), lambda products: next(answers)) is None
    assert next(answers, None) is None


def test_fill_is_foreseen_from_the_pattern():
    """A shuffled band with one full row is cheap, and a random pattern of as many cells is not."""
    size, rng = 5000, np.random.default_rng(0)
    order = rng.permutation(size)
    band = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    scattered = sparse.random_array((size, size), density=3 / size, rng=rng)
    total = sparse.csr_array(np.ones((1, size)))
    assert KktSystem(band[order][:, order], total).factor_products() < 20 * size
    assert KktSystem(scattered + scattered.T, total).factor_products() > size**3 / 100
