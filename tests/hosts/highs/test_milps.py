"""Rounds of MILPs below a problem with concave terms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.optimize import milp as solve_lp

from pyomo_ddnorm.hosts.highs import driver, host
from pyomo_ddnorm.hosts.highs.milp import at_once, backend, handover, runs
from pyomo_ddnorm.hosts.highs.milp.backend import Highs
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.backend import Answer, Ending, Listener, Request
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from tests.hosts.highs.models import INF, OBJECTIVE, SCALES, assert_proves, make, run, terms

CONCAVE_SCALES = [s for s, shape in zip(SCALES, scale_shapes(tabulate(SCALES))) if shape == CONCAVE]


@pytest.mark.parametrize("scale", CONCAVE_SCALES[1:4], ids=repr)
def test_plants_with_economies_of_scale(scale):
    """Each of 7 customers is best served by one of 4 plants, so there are 4^7 cases."""
    rng = np.random.default_rng(0)
    needs, fares, rents = rng.uniform(0.1, 1, 7), rng.uniform(0, 2, (7, 4)), rng.uniform(0, 1, 4)
    served = np.eye(4)[list(itertools.product(range(4), repeat=7))] * needs[:, None]
    made = served.sum(axis=1)
    costs = (served * fares).sum(axis=(1, 2)) + (made > 0) @ rents
    best = (costs + scale.value(made.ravel()).reshape(-1, 4).sum(axis=1)).min()
    one = np.eye(4)
    rows = np.block(
        [
            [np.kron(np.eye(7), np.ones(4)), np.zeros((7, 8))],
            [np.tile(one, 7), -one, 0 * one],
            [np.zeros((4, 28)), one, -7 * one],
        ]
    )
    problem = make(
        36,
        lower=np.zeros(36),
        upper=np.r_[[7.0] * 32, np.ones(4)],
        integer=np.arange(36) >= 32,
        linear=np.r_[fares.ravel(), np.zeros(4), rents],
        rows=rows,
        row_lower=np.r_[needs, np.zeros(4), [-INF] * 4],
        row_upper=np.r_[needs, np.zeros(8)],
        entries=terms((scale, range(28, 32), 1, OBJECTIVE)),
    )
    assert_proves(problem, run(problem), best + 1e-6)


def depots(seed, sign=1.0, most=INF):
    """Five of 8 depots may open, at a rent, for 9 towns. Flows have this sign. And the optimum."""
    rng = np.random.default_rng(seed)
    needs, fares, rents = rng.uniform(0.1, 3, 9), rng.uniform(0, 4, (9, 8)), rng.uniform(1, 5, 8)
    choices = (list(c) for k in range(1, 6) for c in itertools.combinations(range(8), k))
    best = min(needs @ fares[:, c].min(axis=1) + rents[c].sum() for c in choices)
    towns = np.c_[np.zeros((9, 8)), np.kron(np.eye(9), np.ones(8))]
    sums = np.c_[-np.eye(8), sign * np.tile(np.eye(8), 9)]
    entries = terms(
        *((SCALES[0], [j], rents[j], OBJECTIVE) for j in range(8)), (SCALES[0], range(8), 1, 17)
    )
    problem = make(
        80,
        lower=np.r_[np.zeros(8), np.full(72, min(0, sign * INF))],
        upper=np.r_[np.full(8, most), np.full(72, max(0, sign * INF))],
        linear=np.r_[np.zeros(8), sign * fares.ravel()],
        rows=np.r_[sign * towns, sums, np.zeros((1, 80))],
        row_lower=np.r_[needs, np.full(8, 0 if most == INF else -INF), -INF],
        row_upper=np.r_[needs, np.zeros(8), 5],
        entries=entries,
    )
    return problem, best


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_milp_that_its_rows_bound_needs_no_lp_of_ours_and_no_search_for_points(seed, sign):
    problem, best = depots(seed, sign)
    with measuring() as tallies:
        result = run(problem, presolve=False)
    assert_proves(problem, result, best + 1e-6)
    assert result.best == pytest.approx(best, rel=1e-4)
    assert not [name for name in tallies if name.startswith(("points/", "bounds/"))]


def test_each_part_of_a_sum_is_switched_at_its_own_bound():
    """Without those rows, the LP pays a small share of each rent."""
    problem, best = depots(0)
    bounds = []
    for off in ["cut/parts"], []:
        with measuring(off):
            form = Formulation(problem, at_once._domain(problem), Dialect())
            milp = Milp(form).problem
        rows = LinearConstraint(milp.rows, milp.row_lower, milp.row_upper)
        bounds.append(solve_lp(milp.linear, bounds=(milp.lower, milp.upper), constraints=rows).fun)
    assert bounds[0] < 0.8 * best
    assert 0.97 * best < bounds[1] <= best + 1e-6


def test_a_slow_run_gives_way_if_its_best_point_cuts_loose_bounds_short(monkeypatch):
    """Capacity has a price here, so the best point limits it."""
    problem, best = depots(1, most=1e4)
    problem.linear[:8] = 1.0
    best += problem.row_upper[:9].sum()
    monkeypatch.setattr(driver, "SLOW", 0.0)
    with measuring(["cut/parts"]) as tallies:
        result = run(problem, presolve=False)
    assert_proves(problem, result, best + 1e-6)
    assert tallies["bounds/second_opinion"].successes == 1


@pytest.mark.parametrize(("band", "is_kept"), [(2, False), (150, True)])
def test_many_integers_under_a_dense_form_are_not_left_to_scip(band, is_kept):
    pytest.importorskip("pyscipopt")
    near = abs(np.subtract.outer(np.arange(150), np.arange(150))) < band
    problem = make(
        150, integer=np.ones(150, bool), quadratic=sparse.csr_array(near + 2 * np.eye(150))
    )
    assert bool(host.plan(problem, Settings()).reason) == is_kept


def test_a_milp_with_many_integers_that_highs_may_not_take_goes_to_scip(monkeypatch):
    """24 triples of binaries with 2 a + 2 b + 2 c <= 3, and a count."""
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(runs, "_LARGEST_CELL", 0)
    problem = make(
        72,
        lower=np.zeros(72),
        upper=np.ones(72),
        integer=np.ones(72, bool),
        linear=np.tile([-2.0, -3.0, -2.5], 24),
        rows=np.kron(np.eye(24), [2, 2, 2]),
        row_upper=np.full(24, 3.0),
        entries=terms((SCALES[0], range(72), 0.5, OBJECTIVE)),
    )
    result = run(problem, host="auto", presolve=False, diagram="off")
    assert_proves(problem, result, -60)
    assert "The scip host took over" in result.notes[0]


def two_sources():
    """sqrt(x) + sqrt(y) with x + 2 y >= 4. The optimum is sqrt(2), at (0, 2)."""
    return make(
        2,
        lower=np.zeros(2),
        upper=np.full(2, 4.0),
        rows=np.array([[1.0, 2.0]]),
        row_lower=[4.0],
        entries=terms((SCALES[1], range(2), 1, OBJECTIVE)),
    )


def test_a_proof_at_the_root_of_a_milp_with_knots_needs_a_second_seed(monkeypatch):
    """The first seed claims that nothing beats the start."""
    real = runs.Run.search

    def search(run, *terms, seed=0):
        return real(run, *terms, seed=seed) if seed else ledger.best

    monkeypatch.setattr(runs.Run, "search", search)
    problem = two_sources()
    ledger = Ledger(problem, Settings(), Clock(), Observer())
    ledger.offer(np.array([4.0, 0.0]))
    root = handover.Root(Domain.box(problem.lower, problem.upper))
    handover.Rounds(ledger, root, lambda same: same).search()
    assert ledger.closed and ledger.bound <= ledger.best == pytest.approx(2**0.5)


@pytest.mark.parametrize("rank", [0, 3])
def test_a_start_reaches_highs_only_after_its_first_lp(rank):
    """The start is the best point of a knapsack, or the fourth best."""
    rng = np.random.default_rng(0)
    weights, gains = rng.uniform(1, 2, (3, 14)), rng.uniform(1, 2, 14)
    knapsack = Problem.create(
        14,
        rows=sparse.csr_array(weights),
        row_lower=np.full(3, -INF),
        row_upper=np.full(3, 10.0),
        lower=np.zeros(14),
        upper=np.ones(14),
        integer=np.ones(14, bool),
        linear=-gains,
    )
    points = np.array(list(itertools.product([0.0, 1.0], repeat=14)))
    points = points[(points @ weights.T <= 10).all(axis=1)]
    points = points[np.argsort(-points @ gains)]
    heard, listener = [], Listener()
    listener.has_enough = lambda standing: heard.append(standing.bound)
    listener.better_point = lambda: heard.append("asked")
    answer = Highs({}).solve(
        knapsack, Request(Clock(), 0, 0, start=points[rank], listener=listener)
    )
    assert answer.point == pytest.approx(points[0])
    assert answer.bound == pytest.approx(-points[0] @ gains)
    assert max(heard[: heard.index("asked")]) > -INF


def test_a_point_just_past_a_derived_bound_is_still_a_start():
    problem = two_sources()
    milp = Milp(Formulation(problem, Domain.box(np.zeros(2), np.array([4.0, 2.0])), Dialect()))
    start = milp.lift(np.array([0.0, 2 + 1e-9]))
    assert milp.problem.is_feasible(start)
    assert milp.problem.objective(start) == pytest.approx(2**0.5)


def test_a_neighbourhood_with_knots_goes_to_highs_before_any_lp_of_ours():
    ledger = Ledger(two_sources(), Settings(is_neighbourhood=True), Clock(), Observer())
    at_once.solve_at_once(ledger, lambda standing: False)
    assert ledger.closed and ledger.bound <= ledger.best == pytest.approx(2**0.5)
    assert ledger.point == pytest.approx([0, 2])


def test_a_milp_is_not_infeasible_on_the_word_of_highs_presolve(monkeypatch):
    real = backend._answer

    def answer(highs, *terms):
        if highs.getOptions().presolve == "off":
            return real(highs, *terms)
        return Answer(Ending.FINISHED, "Infeasible", INF)

    monkeypatch.setattr(backend, "_answer", answer)
    problem = replace(two_sources(), entries=terms((SCALES[0], range(2), 1, OBJECTIVE)))
    ledger = Ledger(problem, Settings(), Clock(), Observer())
    at_once.solve_at_once(ledger, lambda standing: False)
    assert ledger.closed and 0.999 < ledger.bound <= ledger.best == 1
    assert ledger.point @ [1, 2] >= 4 - 1e-6 and np.count_nonzero(ledger.point) == 1
