"""Proofs over variables that can go far, against exact fractions and enumeration."""

import itertools
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pyomo_ddnorm.hosts.highs.lp import certificate
from pyomo_ddnorm.hosts.highs.lp.projection import dense_step, spans_last, sparse_step
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.search.clock import Clock
from tests.hosts.highs.models import INF, OBJECTIVE, assert_proves, make, run, terms
from tests.hosts.highs.test_relaxation import relax

exact = np.vectorize(Fraction, otypes=[object])


def solve_exactly(matrix, right):
    rows = np.column_stack([exact(matrix), exact(right)])
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        for i in set(range(len(rows))) - {k}:
            rows[i] -= rows[i, k] * rows[k]
    return rows[:, -1]


@pytest.mark.parametrize("power", [1, 4, 8])
def test_a_step_encloses_the_exact_solution(power):
    rng = np.random.default_rng(power)
    matrix = 1 + 10.0**-power * rng.normal(size=(5, 5))
    miss, error = 1e-15 * rng.normal(size=5), np.full(5, 1e-25)
    true = solve_exactly(matrix.T, exact(miss) + exact(error * rng.choice([-1, 1], 5)))
    dense, thin = (
        dense_step(matrix, miss, error),
        sparse_step(sparse.csr_array(matrix), miss, error),
    )
    assert (abs(true - exact(dense.centre)) <= dense.radius).all()
    assert dense.radius.max() < 1e-3 * abs(dense.centre).max()
    assert thin is None if power == 8 else power == 4 or (abs(true) <= thin.radius).all()


def test_dependence_is_confirmed_only_where_it_is_exact():
    a, b = np.array([0.1, 0.7, 3e9, 0.0]), np.array([0.0, 0.7, 0.0, 1e-9])
    assert spans_last(np.c_[a, b, a - b]) and spans_last(np.c_[a, 2 * a, b, b / 4])
    assert not spans_last(np.c_[a, b, np.nextafter(a, 1) - b])
    assert not spans_last(np.c_[a, 3 * a])  # 3 * 0.1 is rounded


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_on_free_variables_is_just_below_the_exact_optimum(seed, dense, monkeypatch):
    """min c'x with A x >= b and c = A'y, y > 0, is least where A x = b."""
    monkeypatch.setattr(certificate, "_MOST_DENSE_WORK", INF if dense else 0)
    rng = np.random.default_rng(seed)
    rows, limits = rng.normal(size=(6, 6)) * 10.0 ** rng.integers(-3, 4, 6), rng.normal(size=6)
    cost = rng.uniform(1, 2, 6) @ rows
    optimum = exact(cost) @ solve_exactly(rows, limits)
    relaxation, domain = relax(make(6, linear=cost, rows=rows, row_lower=limits))
    relaxation.solve(domain, Clock())
    assert 0 <= optimum - Fraction(relaxation.bound) < 1e-8


@pytest.mark.parametrize("reach", [1e15, INF])
def test_a_slope_of_one_rounding_error_is_not_zero(reach):
    """With x = y, the cost x - (1 + 2^-52) y falls by 0.22 on the way to 1e15."""
    given = {"rows": [[1, -1]], "row_lower": [0], "row_upper": [0], "upper": [reach] * 2}
    result = run(make(2, lower=[0, 0], linear=[1, -1 - 2.0**-52], **given))
    assert result.bound <= -reach * 2.0**-52


def test_rows_that_meet_far_away_are_not_infeasible():
    rows = [[1, -1], [1, -1 - 2.0**-48]]
    result = run(make(2, rows=rows, row_lower=[1, -INF], row_upper=[INF, 0]))
    assert result.status != "infeasible"


@pytest.mark.parametrize("seed", range(8))
def test_least_absolute_deviations_with_dummies_beside_an_intercept(seed):
    rng, count = np.random.default_rng(seed), 9
    design = np.c_[np.eye(3)[np.arange(count) % 3], rng.normal(size=(count, 2)), np.ones(count)]
    y, k = 50 + 3 * rng.normal(size=count), 2 + seed % 3
    rows = np.block([[design, -np.eye(count)], [-design, -np.eye(count)]])
    cost, limits = np.r_[np.zeros(6), np.ones(count)], np.r_[y, -y]
    boxes = (
        [(0, 0) if j < 5 and j not in kept else (None, None) for j in range(6 + count)]
        for kept in itertools.combinations(range(5), k)
    )
    best = min(linprog(cost, rows, limits, bounds=box).fun for box in boxes)
    problem = make(
        6 + count,
        lower=np.r_[[-INF] * 6, np.zeros(count)],
        linear=cost,
        rows=np.vstack([rows, 0 * cost]),
        row_upper=np.r_[limits, k],
        entries=terms((L0(), range(5), 1, 2 * count)),
    )
    assert_proves(problem, run(problem), best + 1e-7)


def test_a_need_below_the_tolerance_of_the_lp_is_met():
    """Two orders for three periods, the last of which needs a ten-billionth of the others."""
    rows = np.vstack([np.c_[np.eye(3), np.eye(3, k=-1) - np.eye(3)], np.zeros(6)])
    needs = [7e8, 9e8, 0.07]
    problem = make(
        6,
        lower=np.zeros(6),
        linear=[1, 1, 1, 0.1, 0.1, 0.1],
        rows=rows,
        row_lower=[*needs, -INF],
        row_upper=[*needs, 2],
        entries=terms((L0(), range(3), 1, 3)),
    )
    assert_proves(problem, run(problem), sum(needs) + 0.007)


def test_a_row_whose_cells_decay_to_nothing():
    problem = make(
        1201,
        lower=[0] * 1200 + [-INF],
        upper=[1] * 1200 + [INF],
        linear=[0.1] * 1200 + [0],
        rows=[[*0.5 ** np.arange(1200), -1]],
        row_lower=[1.25],
        row_upper=[1.25],
        entries=terms((L0(), [1200], 1, OBJECTIVE)),
    )
    assert_proves(problem, run(problem), 0.15)


SCRIPT = """
import os, highspy, numpy as np
from scipy import sparse
from pyomo_ddnorm.hosts.highs.lp.program import HighsProgram, Outcome
from pyomo_ddnorm.search.clock import Clock

def users(threads):
    highs = highspy.Highs()
    highs.silent(), highs.setOptionValue("threads", threads), highs.addVar(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk

def ours():
    program = HighsProgram(sparse.csr_array([[1.0]]), np.array([1e21]), np.array([np.inf]), False)
    program.set_columns(np.zeros(1), np.full(1, np.inf), np.ones(1))
    assert program.solve(Clock()) is Outcome.SOLVED and program.solution()[0] == 1e21

ours(), users(2)
if hasattr(os, "fork") and not os.fork():
    ours(), os._exit(0)
assert not hasattr(os, "fork") or os.wait()[1] == 0
ours(), users(2)

# x[t] = 0.9 x[t - 1], in the basis that solves it from the end
n, basic, lower = 3100, highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kLower
rows = sparse.eye_array(n, n + 1, k=1) - 0.9 * sparse.eye_array(n, n + 1)
program = HighsProgram(rows.tocsr(), np.zeros(n), np.zeros(n), True)
program.set_columns(np.zeros(n + 1), np.full(n + 1, 9.0), np.zeros(n + 1))
program.solve(Clock())
basis = program.highs.getBasis()
basis.col_status, basis.row_status = [basic] * n + [lower], [lower] * n
program.highs.setBasis(basis)
assert not program._basis_is_sound()
program.set_columns(np.eye(1, n + 1)[0], np.full(n + 1, 9.0), np.zeros(n + 1))
assert program.solve(Clock()) is Outcome.SOLVED
"""


def test_highs_survives_forks_huge_limits_and_an_overflowing_basis():
    done = subprocess.run([sys.executable, "-c", SCRIPT], timeout=100)
    assert done.returncode == 0
