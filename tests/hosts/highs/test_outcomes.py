"""Infeasible and unbounded problems, refusals, limits, and failures of HiGHS."""

import itertools
import time

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.hosts.highs.dense import program as dense
from pyomo_ddnorm.hosts.highs.lp.program import HighsProgram, Outcome
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Sos
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.scad import Scad
from pyomo_ddnorm.search.plans import UnsupportedModelError
from tests.hosts.highs.models import (
    INF,
    assert_proves,
    evaluate,
    loss,
    make,
    planted,
    run,
    sensing,
    terms,
)


def one_of_two(scale=None):
    return terms((scale or L0(), [0, 1], 1, 0))


def simplex(count):
    rows, entries = [[1] * 5, [0] * 5], terms((L0(), range(5), 1, 1))
    limits = {"row_lower": [1, -INF], "row_upper": [1, count]}
    return make(5, lower=[0] * 5, upper=[0.4] * 5, rows=rows, entries=entries, **limits)


INFEASIBLE = {
    "too few entries": simplex(2),
    "crossed bounds": make(1, lower=[1], upper=[0]),
    "rows of free variables": make(2, rows=[[1, 1], [-1, -1]], row_upper=[1, -2]),
    "parity": make(
        2, lower=[0, 0], upper=[9, 9], integer=[1, 1], rows=[[2, -2]], row_lower=[1], row_upper=[1]
    ),
    "an unbounded relaxation": make(
        2,
        linear=[-1, 0],
        rows=[[0, 0], [1, -1], [-1, -1]],
        row_lower=[-INF, 0, -INF],
        row_upper=[1, 0, -1],
        entries=one_of_two(),
    ),
}
UNBOUNDED = {
    "no rows": make(1, linear=[1]),
    "integers": make(
        2, linear=[-1, 0], integer=[1, 1], rows=[[3, -2]], row_lower=[1], row_upper=[1]
    ),
    "a count with room": make(2, linear=[-1, -1], row_upper=[1], entries=one_of_two()),
    "a budget that saturates": make(
        2, linear=[1, 1], row_upper=[2], entries=one_of_two(Scad(1, 3))
    ),
    "a slow penalty": make(1, linear=[0.01], entries=terms((Lp(0.5), [0], 50, OBJECTIVE))),
    "a weak l1 penalty": make(1, linear=[2], entries=terms((Lp(1), [0], 1, OBJECTIVE))),
    "a budget for sale": make(
        2, linear=[-1, 5], rows=[[0, -1]], row_upper=[0], entries=terms((Lp(0.5), [0], 1, 0))
    ),
    "the null space of a loss": make(2, linear=[1, 0], losses=(loss([[1, 1]], [1]),)),
}
BOUNDED = {
    "a count with no room": (
        make(
            2,
            linear=[-1, 0],
            rows=[[0, 0], [1, -1]],
            row_upper=[1, 2],
            lower=[0, 0],
            entries=one_of_two(),
        ),
        -2,
    ),
    "a budget just short of saturation": (
        make(1, linear=[-1], row_upper=[1.75], entries=terms((Scad(1, 3), [0], 1, 0))),
        -2,
    ),
    "an l1 penalty that just holds": (
        make(1, linear=[1], entries=terms((Lp(1), [0], 1, OBJECTIVE))),
        0,
    ),
    "a convex power": (make(1, linear=[-3], entries=terms((Lp(1.5), [0], 1, OBJECTIVE))), -4),
    "a slight square": (make(1, linear=[-1], ridge=[1e-6]), -250_000),
    "a form": (make(2, linear=[-3, 0], quadratic=sparse.csr_array([[2.0, 1], [1, 2]])), -1.5),
    "a budget that rows limit": (
        make(
            3,
            linear=[-1, 0, 0],
            rows=[[0, -1, 1], [0, 1, -1]],
            row_upper=[0, 3],
            entries=terms((Lp(0.5), [0], 1, 0)),
        ),
        -9,
    ),
    "nothing to decide": (make(0, constant=2.0), 2),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name):
    result = run(INFEASIBLE[name])
    assert (result.status, result.bound, result.point) == ("infeasible", INF, None)


def test_one_more_entry_makes_it_feasible():
    assert_proves(simplex(3), run(simplex(3)), 0)


@pytest.mark.parametrize("seed", [119, 308, *range(20, 50)])
def test_a_planted_point_is_never_lost(seed):
    """In the first two, bounds close in on zero until rounding could push them past it."""
    x, problem = planted(seed)
    result = run(problem)
    if result.status != "unbounded":
        assert_proves(problem, result, evaluate(problem, x[None])[0][0] + 1e-9)


@pytest.mark.parametrize("seed", [16, 18])
def test_a_ray_must_fit_in_the_count(seed):
    assert run(planted(seed)[1]).status in ("optimal", "unbounded")


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    result = run(UNBOUNDED[name])
    assert (result.status, result.bound) == ("unbounded", -INF)
    assert evaluate(UNBOUNDED[name], result.point[None])[1][0] <= 1e-6


@pytest.mark.parametrize("name", BOUNDED)
def test_bounded_despite_appearances(name):
    problem, best = BOUNDED[name]
    assert_proves(problem, run(problem), best)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"row_upper": [1], "row_names": ["curve"], "formulas": {0: ("exp", ("x", 0))}},
            "curve is nonlinear",
        ),
        ({"sos": (Sos("pair", 1, np.arange(2)),)}, "pair is a special ordered set"),
        ({"ridge": [1, -1], "objective_name": "cost"}, "cost is not convex"),
    ],
)
def test_refusals_name_the_component(given, message):
    given = {name: tuple(value) if name == "row_names" else value for name, value in given.items()}
    with pytest.raises(UnsupportedModelError, match=message):
        run(make(2, **given))


@pytest.mark.parametrize("nodes", [1, 2, 5, 10])
def test_the_bound_is_true_at_any_node_limit(nodes):
    problem, best = sensing(0, 6, 14)
    result = run(problem, node_limit=nodes)
    assert (result.status, result.nodes) == ("node_limit", nodes)
    assert 0 < result.bound <= best <= result.best + 1e-9


@pytest.mark.parametrize("integer", [False, True])
def test_a_time_limit_cuts_a_long_lp_short(integer):
    rng, size = np.random.default_rng(0), 6000
    places = np.repeat(np.arange(size), 12), rng.integers(size, size=12 * size)
    rows = sparse.csr_array((rng.uniform(0.1, 1, 12 * size), places))
    whole = (np.arange(size) < 9) & integer
    problem = make(
        size, lower=[0] * size, integer=whole, linear=-rng.random(size), row_upper=[1] * size
    )
    problem = type(problem)(**{**vars(problem), "rows": rows})
    run(sensing(0, 3, 5)[0])  # loads the kernels
    started = time.process_time()
    result = run(problem, time_limit=0.3)
    assert result.status == "time_limit" and result.bound < result.best
    assert time.process_time() - started < 2


@pytest.fixture(params=[dense.DenseProgram, HighsProgram])
def solver(request, monkeypatch):
    """The class that solves every LP."""
    if request.param is HighsProgram:
        monkeypatch.setattr(dense, "MOST_CELLS", 0)
    return request.param


@pytest.mark.parametrize("lie", [Outcome.FAILED, Outcome.INFEASIBLE, Outcome.UNBOUNDED])
@pytest.mark.parametrize("period", [1, 5])
def test_a_failure_of_the_lp_solver_never_prunes(monkeypatch, solver, lie, period):
    """Every remedy fails too, in bursts or for good."""
    problem, best = sensing(1, 5, 12)
    honest, calls = solver.solve, itertools.count()

    def solve(program, clock, remedy=0):
        outcome = honest(program, clock, remedy)
        return lie if next(calls) // 8 % period == 0 else outcome

    monkeypatch.setattr(solver, "solve", solve)
    result = run(problem)
    assert result.bound <= best + 1e-9
    assert result.status in (["stalled"] if period == 1 else ["optimal", "stalled"])
    assert result.status == "optimal" or "HiGHS" in result.notes[0]


def test_wrong_duals_only_weaken_the_bound(monkeypatch, solver):
    problem, best = sensing(1, 5, 12)
    honest, rng = solver.solution, np.random.default_rng(0)

    def solution(program):
        values, duals = honest(program)
        return values, duals * rng.uniform(0.5, 1.5, len(duals))

    monkeypatch.setattr(solver, "solution", solution)
    assert run(problem, node_limit=300).bound <= best + 1e-9


def test_without_a_finite_bound_a_note_names_the_variables():
    """Each pair could run off together, but the count allows only one variable."""
    problem = make(
        4,
        lower=[0] * 4,
        linear=[-1, 0, -1, 0],
        rows=[[1, -1, 0, 0], [0, 0, 1, -1], [0] * 4],
        row_upper=[1, 2, 1],
        entries=terms((L0(), range(4), 1, 2)),
        variable_names=tuple("abcd"),
    )
    early = run(problem, node_limit=1, presolve=False)
    assert early.bound == -INF and "bounds on a, b, c, d would" in early.notes[-1]
    assert_proves(problem, run(problem), -2)
