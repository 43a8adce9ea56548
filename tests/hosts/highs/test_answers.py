"""The highs host against grids, enumeration of supports and other solvers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp, minimize

from pyomo_ddnorm.hosts.highs.incumbent import objective_step
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from tests.hosts.highs.models import (
    INF,
    SCALES,
    assert_agrees_with_grid,
    assert_proves,
    loss,
    make,
    network,
    random_problem,
    regression,
    run,
    sensing,
    terms,
)


@pytest.mark.parametrize("form", ["penalty", "constraint", "both"])
@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_random_problems_agree_with_a_grid(scale, form):
    for seed in range(8):
        assert_agrees_with_grid(random_problem([seed, SCALES.index(scale), len(form)], scale, form))


@pytest.mark.parametrize("separation", ["min_norm", "subgradient", "lp"])
@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_diagrams_at_every_node_change_no_answer(scale, separation):
    for seed in range(2):
        problem = random_problem([seed, SCALES.index(scale)], scale, "constraint")
        assert_agrees_with_grid(problem, diagram="on", width=16, separation=separation)


@pytest.mark.parametrize("size", [1e-8, 1, 1e10])
@pytest.mark.parametrize("count", [1, 3])
def test_best_subset_with_free_variables_closes_tightly(count, size):
    problem, best = regression(count, np.geomspace(1e-6, 1e6, 7), size)
    assert_proves(problem, run(problem, rel_gap=1e-6, abs_gap=0), best, gap=1e-6)


def test_a_perfect_fit_with_dependent_columns():
    matrix = 100 * np.random.default_rng(0).standard_normal((12, 5))
    matrix[:, 4] = matrix[:, 0] + matrix[:, 1]
    fit = loss(matrix, matrix[:, 2:4] @ [300, -100])
    problem = make(5, losses=(fit,), row_upper=[2], entries=terms((L0(), range(5), 1, 0)))
    result = run(problem)
    assert_proves(problem, result, 0)
    assert result.point == pytest.approx([0, 0, 300, -100, 0])


def test_logistic_loss_with_a_count():
    rng = np.random.default_rng(0)
    matrix, labels = rng.standard_normal((30, 4)), rng.choice([-1, 1], 30)
    best = min(
        minimize(lambda w, s=s: np.logaddexp(0, -labels * (matrix[:, s] @ w)).sum(), [0, 0]).fun
        for s in map(list, itertools.combinations(range(4), 2))
    )
    fit = loss(matrix, labels, "logistic")
    problem = make(4, losses=(fit,), row_upper=[2], entries=terms((L0(), range(4), 1, 0)))
    assert_proves(problem, run(problem), best)


@pytest.mark.parametrize("seed", range(4))
def test_sparse_recovery_equals_the_best_vertex(seed):
    problem, best = sensing(seed, 5, 12)
    assert_proves(problem, run(problem), best)


def test_two_kinds_of_atom_on_one_variable():
    entries = terms(
        (Lp(0.5), [0, 1], 1, OBJECTIVE), (LogSum(0.5), [0, 1], 1, 0), (Lp(2), [0], 1, OBJECTIVE)
    )
    assert_agrees_with_grid(make(2, linear=[-4, 3], row_upper=[2], entries=entries))


def production(seed, integer):
    """A sparse LP or MILP, and its constraints as scipy takes them."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(1, 9, (12, 20)) * (rng.random((12, 20)) < 0.2)
    problem = make(
        20,
        lower=[0] * 20,
        upper=[6] * 20,
        integer=(np.arange(20) % 2 == 0) & integer,
        linear=-rng.uniform(1, 5, 20),
        rows=rows,
        row_upper=rng.uniform(10, 30, 12),
    )
    return problem, LinearConstraint(rows, ub=problem.row_upper)


def test_a_plain_lp_has_an_exact_bound():
    problem, rows = production(0, False)
    best = linprog(problem.linear, rows.A, rows.ub, bounds=(0, 6)).fun
    assert_proves(problem, run(problem), best, gap=1e-12)


@pytest.mark.parametrize("own_tree", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_plain_milp(seed, own_tree):
    problem, rows = production(seed, True)
    best = milp(
        problem.linear, constraints=rows, integrality=problem.integer, bounds=Bounds(0, 6)
    ).fun
    assert_proves(problem, run(problem, record_tree=own_tree), best + 1e-6)


@pytest.mark.parametrize("own_tree", [False, True])
@pytest.mark.parametrize("limit", [10, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_network_with_fixed_charges_equals_the_textbook_model(seed, limit, own_tree):
    problem = network(seed, limit)
    arcs, flows = np.eye(problem.size), problem.rows.toarray()
    blocks = np.block([[flows, 0 * flows], [arcs, -40 * arcs]])
    blocks[len(flows) - 1, problem.size :] = 1
    lower, upper = (
        [*ends, *[end] * problem.size]
        for ends, end in [(problem.row_lower, -INF), (problem.row_upper, 0)]
    )
    best = milp(
        np.append(problem.linear, np.full(problem.size, 15)),
        constraints=LinearConstraint(blocks, lower, upper),
        integrality=np.repeat([0, 1], problem.size),
        bounds=Bounds(0, np.repeat([40, 1], problem.size)),
    ).fun
    assert_proves(problem, run(problem, record_tree=own_tree), best + 1e-5)


@pytest.mark.parametrize("own_tree", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_count_in_a_milp_equals_the_textbook_model(seed, own_tree):
    problem, rows = production(seed, True)
    blocks = np.block(
        [[rows.A, 0 * rows.A], [np.eye(20), -6 * np.eye(20)], [np.zeros(20), np.ones(20)]]
    )
    best = milp(
        np.append(problem.linear, np.full(20, 2)),
        constraints=LinearConstraint(blocks, ub=[*rows.ub, *[0] * 20, 11]),
        integrality=np.append(problem.integer, np.ones(20)),
        bounds=Bounds(0, [6] * 20 + [1] * 20),
    ).fun
    problem = replace(
        problem,
        rows=sparse.csr_array(np.vstack([rows.A, np.zeros(20)])),
        row_lower=np.full(13, -INF),
        row_upper=np.append(rows.ub, 11),
        entries=terms((L0(), range(20), 1, 12), (L0(), range(20), 2, OBJECTIVE)),
    )
    assert_proves(problem, run(problem, record_tree=own_tree), best + 1e-5)


@pytest.mark.parametrize("with_count", [False, True])
def test_a_huge_coefficient_on_a_binary_does_not_leak(with_count):
    """x <= 1e9 y and y costs 5, so x = 1 is not worth it."""
    given = {"entries": terms((L0(), [0], 0.1, OBJECTIVE))} if with_count else {}
    problem = make(
        2,
        lower=[0, 0],
        upper=[INF, 1],
        integer=[False, True],
        linear=[-2, 5],
        ridge=[1, 0],
        constant=1.0,
        rows=[[1, -1e9]],
        row_upper=[0],
        **given,
    )
    assert_proves(problem, run(problem), 1)


@pytest.mark.parametrize(
    ("given", "step"),
    [
        ({"entries": terms((L0(), [0], 0.3, OBJECTIVE), (L0(), [1], 0.45, OBJECTIVE))}, 0.15),
        ({"linear": [4, -6], "integer": [True, True]}, 2),
        ({"linear": [4, -6], "integer": [True, False]}, 0),
        ({"linear": [1, 2**0.5], "integer": [True, True]}, 0),
        ({"entries": terms((Mcp(1, 2), [0], 1, OBJECTIVE))}, 0),
    ],
)
def test_the_step_of_an_objective(given, step):
    assert objective_step(make(2, **given)) == pytest.approx(step)
