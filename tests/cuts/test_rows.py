"""Cuts from the diagrams of linear rows: they remove no feasible point, and they reach the hull."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.diagram.paths import longest_path
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.polyline import Line, Polyline
from pyomo_ddnorm.scales.scad import Scad
from tests.hosts.linked.models import TERMS, transport

CONCAVE = (L0(), Lp(0.5), Scad(0.5, 3.7), Mcp(1, 2), CappedL1(1), LogSum(0.3))
STEPPED = Polyline((Line(1, 0, 0.2), Line(np.inf, 1, 2)), (Line(0.7, 0, 0), Line(np.inf, 1, 0)))
SIZE, MODELS = 5, int(os.environ.get("DDNORM_MODELS", 0))


def random_row(seed, scales, integers):
    """Variables of either sign. One has no term and one has two."""
    rng = np.random.default_rng(seed)
    lower = rng.choice([0, 0, -1, -2.5, 0.5], SIZE)
    upper = lower + rng.choice([1, 2, 3.3, 4], SIZE)
    integer = rng.random(SIZE) < integers
    lower, upper = np.where(integer, [np.ceil(lower), np.floor(upper)], [lower, upper])
    row = rng.choice([-1, 1], SIZE) * (
        rng.uniform(0.3, 3, SIZE) if seed % 2 else rng.integers(1, 3, SIZE)
    )
    row = row * 10.0 ** rng.integers(-6, 7)
    inside = rng.uniform(lower, upper)
    level = row @ np.where(integer, np.round(inside), inside)
    below, above = (
        np.array([(0, 0), (np.inf, 0), (0, np.inf), (0.5, 1)][seed // 2 % 4]) * abs(row).max()
    )
    entries = Entries(
        scales,
        rng.integers(len(scales), size=SIZE),
        np.array([0, 0, 1, 2, 3]),
        rng.uniform(0.5, 2, SIZE) * 10.0 ** rng.integers(-4, 5),
        np.full(SIZE, OBJECTIVE),
    )
    problem = Problem.create(
        SIZE,
        lower=lower,
        upper=upper,
        integer=integer,
        rows=sparse.csr_array(row[None]),
        row_lower=np.array([level - below]),
        row_upper=np.array([level + above]),
        entries=entries,
    )
    return problem, rng


def points_of(problem, inner=()):
    """All feasible points with each variable at a bound, zero or an inner place, but for one."""
    row, (low,), (high,) = problem.rows.toarray()[0], problem.row_lower, problem.row_upper
    places = [
        np.arange(a, b + 1)
        if whole
        else np.unique([a, b, np.clip(0, a, b), *(a + s * (b - a) for s in inner)])
        for a, b, whole in zip(problem.lower, problem.upper, problem.integer)
    ]
    grid = np.array(list(itertools.product(*places)))
    found = [
        grid[
            (low - 1e-14 * abs(row).sum() <= grid @ row)
            & (grid @ row <= high + 1e-14 * abs(row).sum())
        ]
    ]
    for j, limit in itertools.product(
        np.flatnonzero(~problem.integer), {low, high} - {np.inf, -np.inf}
    ):
        moved = grid.copy()
        moved[:, j] += (limit - grid @ row) / row[j]
        found.append(moved[(problem.lower[j] <= moved[:, j]) & (moved[:, j] <= problem.upper[j])])
    x, entries = np.concatenate(found), problem.entries
    t = [entries.scales[s].value(x[:, j]) for s, j in zip(entries.scale, entries.variable)]
    return np.column_stack([x, *t])


@pytest.mark.parametrize("method", ["min_norm", "subgradient", "lp"])
def test_no_cut_removes_a_feasible_point(method):
    count = 0
    for seed in range(max(48 if method == "min_norm" else 24, MODELS // 20)):
        problem, rng = random_row(seed, (*CONCAVE, Lp(2), STEPPED), 0.3)
        points, domain = points_of(problem, (0.3, 0.55)), Domain.box(problem.lower, problem.upper)
        if seed % 5 == 0 and domain.upper[1] > 1:  # as below a branch on the size of x[1]
            domain.hole[1] = 0.5 * (seed % 2)
            points = points[abs(points[:, 1]) > domain.hole[1]]
        callback = RowCuts(problem, domain, (256, 256, 4)[seed % 3], method, DiagramWork())
        for _ in range(3 if len(points) else 0):
            point = points[rng.integers(len(points), size=3)].mean(axis=0)
            point[SIZE:] *= rng.uniform(0, 0.8)
            for cut in callback(domain, point):
                assert cut.coefficients @ point[cut.columns] > cut.bound
                assert (points[:, cut.columns] @ cut.coefficients <= cut.bound).all(), seed
                assert (cut.coefficients[cut.columns >= SIZE] < 0).all()
                count += 1
    assert count > 20


@pytest.mark.parametrize("seed", range(24))
def test_a_short_row_has_an_exact_diagram(seed):
    problem, rng = random_row(seed, CONCAVE, 0.3)
    points, domain, entries = (
        points_of(problem),
        Domain.box(problem.lower, problem.upper),
        problem.entries,
    )
    layers, built = RowCuts(problem, domain, 512, "lp", DiagramWork()).rows[0].diagram(domain, 512)
    paid = points[:, SIZE:] * entries.weight @ (entries.variable[:, None] == np.arange(SIZE))
    for _ in range(10):
        slopes, prices = rng.normal(size=len(layers)), rng.random(len(layers)) / entries.weight[0]
        most = (points[:, layers] @ slopes - paid[:, layers] @ prices).max()
        length = longest_path(built.diagram, np.append(slopes, -prices), np.empty(2 * len(layers)))
        assert length == pytest.approx(most, abs=1e-4) if built.exact else length >= most - 1e-9
    assert built.exact or seed % 2


@pytest.mark.parametrize("method", ["min_norm", "lp"])
def test_rounds_of_cuts_reach_the_hull(method):
    """Three links of capacity 3 carry 4, so two are open. The envelopes open 4 / 3."""
    entries = Entries((L0(),), np.zeros(3, int), np.arange(3), np.ones(3), np.full(3, OBJECTIVE))
    limits = {"row_lower": np.array([4.0]), "row_upper": np.array([4.0])}
    box = {"lower": np.zeros(3), "upper": np.full(3, 3.0)}
    problem = Problem.create(
        3, rows=sparse.csr_array(np.ones((1, 3))), entries=entries, **limits, **box
    )
    domain = Domain.box(**box)
    callback = RowCuts(problem, domain, 256, method, DiagramWork())
    rows, bounds = list(np.c_[np.eye(3), -3 * np.eye(3)]), [0.0] * 3
    for _ in range(30):
        lp = linprog([0, 0, 0, 1, 1, 1], rows, bounds, [[1, 1, 1, 0, 0, 0]], [4], [(0, 3)] * 6)
        for cut in callback(domain, lp.x):
            rows.append(np.bincount(cut.columns, cut.coefficients, 6))
            bounds.append(cut.bound)
    assert 1.98 < lp.fun <= 2 + 1e-9


def uneven(size, term):
    """A transport model whose demands have no common unit."""
    m = transport(1, size, TERMS[term])
    for k in range(size + 1, 2 * size + 1):
        m.rows[k].set_value(m.rows[k].body == m.rows[k].ub * (1 - 0.002 * k**0.5))
    return m


@pytest.mark.parametrize("term", ["l0", "lp"])
@pytest.mark.parametrize("host", ["highs", "scip"])
def test_hosts_cut_with_rows_and_keep_the_optimum(host, term):
    m, solver = uneven(4, term), pyo.SolverFactory("ddsbc")
    plain = solver.solve(m, options={"diagram": "off", "rel_gap": 1e-7}).ddsbc

    found = solver.solve(m, options={"host": host, "diagram": "on", "record_tree": True}).ddsbc
    assert not plain.diagrams.built and not plain.cuts["row"] and plain.diagrams.cuts is None
    assert found.status == "optimal" and found.best == pytest.approx(plain.best, 1e-4)
    assert found.bound <= plain.best * (1 + 1e-7)
    work = found.diagrams
    assert len(work.cuts) >= found.cuts["row"] > 0 and work.built >= 4
    assert all(cut.violation > 0 for cut in work.cuts)
    assert work.bound_before < work.bound_after <= plain.best * (1 + 1e-7)


def test_a_default_solve_cuts_a_hard_network_and_records_each_round():
    options = {"node_limit": 400}
    m, solver = uneven(9, "lp"), pyo.SolverFactory("ddsbc")
    found = solver.solve(m, options=options).ddsbc
    work = found.diagrams
    assert found.host == "highs" and found.cuts["row"] > 20
    assert work.bound_after - work.bound_before > 0.4 * (found.best - work.bound_before)
    forced = solver.solve(m, options={"diagram": "on", "node_limit": 1}).ddsbc
    assert len({at.bound for at in forced.history if at.nodes <= 1}) > 5


@pytest.mark.parametrize("method", ["min_norm", "subgradient", "lp"])
def test_the_transformation_writes_row_cuts(method):
    m, solver, cuts = (
        uneven(4, "l0"),
        pyo.SolverFactory("ddsbc"),
        pyo.TransformationFactory("ddnorm.cuts"),
    )
    plain = solver.solve(cuts.create_using(m, diagram="off")).ddsbc.best
    cut = solver.solve(cuts.create_using(m, separation=method)).ddsbc.best
    optimum = solver.solve(m).ddsbc.best
    assert plain + 0.2 * (optimum - plain) < cut <= optimum
