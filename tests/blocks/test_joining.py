"""Blocks under many ties, and of several kinds at once, against enumeration and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.hosts.chain.test_long import by_last_change, jumps, levels
from tests.solver.models import assert_proved


def proved(m, known, blocks):
    results = pyo.SolverFactory("ddsbc").solve(m)
    assert_proved(m, results, known)
    assert blocks in results.ddsbc.host_reason and not results.ddsbc.notes


@pytest.mark.parametrize("spelling", ["sum", "norm"])
@pytest.mark.parametrize(("customers", "most"), [(8, 6), (40, 2), (300, 6)])
def test_sites_and_their_customers(customers, most, spelling):
    """A customer splits its demand among the open sites in inverse proportion to their costs."""
    rng = np.random.default_rng(customers)
    serve, fees = rng.uniform(1, 9, (6, customers)), customers * rng.uniform(0.2, 0.5, 6)
    sets = [list(s) for k in range(1, most + 1) for s in itertools.combinations(range(6), k)]
    known = min(fees[s].sum() + (1 / (1 / serve[s]).sum(axis=0)).sum() for s in sets)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), range(customers), bounds=(0, 1))
    m.served = pyo.Constraint(range(customers), rule=lambda m, j: sum(m.x[:, j]) == 1)
    sites = [sum(m.x[i, :]) if spelling == "sum" else dd.norm(m.x[i, :], 2) for i in range(6)]
    m.few = dd.ScaleConstraint(expr=dd.l0(sites) <= most)
    m.cost = pyo.Objective(
        expr=sum(serve[k] * m.x[k] ** 2 for k in m.x) + dd.l0(sites, weights=fees)
    )
    proved(m, known, "6 groups with a count each, tied by")


def test_a_series_under_many_equations():
    """Each equation lifts a stretch's mean by 0.2, which all levels rising by that much meet."""
    y = levels(240, seed=5)
    plain, x, _ = jumps(y, 8)
    pyo.SolverFactory("ddsbc").solve(plain)
    fit = np.array([entry.value for entry in x])
    m, x, _ = jumps(y, 8)
    ends = np.r_[0, np.flatnonzero(np.diff(fit)) + 1, len(y)]
    m.totals = pyo.ConstraintList()
    for first, last in itertools.pairwise(ends):
        m.totals.add(sum(x[first:last]) == y[first:last].sum() + 0.2 * (last - first))
    assert len(m.totals) > 12
    proved(m, by_last_change(y, 8) + 0.04 * len(y), "a chain or a tree, tied by totals")


def test_a_series_beside_a_convex_cost():
    """The levels and a reserve r share a total. At the price p, all levels fall by p / 2."""
    y, price, worth = levels(60), 0.5, 3.0
    m, x, _ = jumps(y, 8)
    m.reserve = pyo.Var(bounds=(0, 50))
    m.cost.expr -= worth * pyo.log(1 + m.reserve)
    m.total = pyo.Constraint(expr=sum(x) + m.reserve <= y.sum() - 30 * price + worth / price - 1)
    known = by_last_change(y, 8) + 60 * price**2 / 4 - worth * np.log(worth / price)
    proved(m, known, "separate convex costs and costs along a chain or a tree, tied by total")


def test_regions_under_one_budget():
    """Counts are paid in full, so a region's best for each count is its best gains, filled up."""
    gains = np.random.default_rng(0).uniform(1, 2, (14, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(14), range(4), bounds=(0, 3))
    m.caps = pyo.Constraint(range(14), rule=lambda m, i: sum(m.x[i, :]) <= 5)
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 19)
    m.cost = pyo.Objective(expr=-sum(gains[k] * m.x[k] for k in m.x))
    steps = np.sort(gains, axis=1)[:, -2:] * [2, 3]
    proved(m, -np.sort(steps, axis=None)[-19:].sum(), "the diagrams of 14 rows, tied by few")
