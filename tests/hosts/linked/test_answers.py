"""The linked host against enumeration, and against the highs host without diagrams."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, lp, scale
from pyomo_ddnorm.hosts.priced import rivals
from pyomo_ddnorm.hosts.table import Method
from pyomo_ddnorm.inspection import search_tree
from tests.hosts.linked import models
from tests.hosts.linked.models import TERMS, linear, start, transport

MODELS = int(os.environ.get("DDNORM_MODELS", 0))
FORMULAS = {
    "l0": lambda x: 1.0 * (x != 0),
    "lp": lambda x: abs(x) ** 0.6,
    "mcp": lambda x: np.where(abs(x) < 4.8, 0.6 * abs(x) - x * x / 16, 1.44),
    "log": lambda x: np.log1p(abs(x)),
}


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc


def check(m, found, optimum):
    if optimum == np.inf:
        assert found.status == "infeasible"
        return
    assert found.status == "optimal"
    assert found.sign * found.bound <= found.sign * optimum + 1e-9 * abs(optimum)
    assert found.best == pytest.approx(optimum, 1e-4, 1e-9) == pyo.value(m.cost)
    for row in m.component_data_objects(pyo.Constraint):
        assert row.slack() >= -1e-7


@pytest.mark.parametrize("seed", range(max(20, MODELS // 50)))
def test_integers_against_enumeration(seed):
    name, size = list(TERMS)[seed % 4], 5
    m, x, rng = start(seed, size, bounds=(-2, 3), domain=pyo.Integers)
    grid = np.array(list(itertools.product(range(-2, 4), repeat=size)), float)
    fits = np.ones(len(grid), bool)
    for i in range(3):
        row = rng.normal(size=size) if seed % 3 == 0 else rng.integers(-3, 4, size)
        row[rng.integers(size)], level, reach = 2, rng.integers(-4, 5), i * (1 + seed % 2)
        reach += 0.3 * (seed % 3 == 0)
        m.rows.add((float(level - reach), linear(row, x), float(level + 2 * reach)))
        fits &= (level - reach <= grid @ row) & (grid @ row <= level + 2 * reach)
    m.limit = ScaleConstraint(expr=TERMS[name](list(x[1:])) + 0.3 * x[0] <= 3.45)
    fits &= FORMULAS[name](grid[:, 1:]).sum(axis=1) + 0.3 * grid[:, 0] <= 3.45
    cost, charges = rng.integers(-5, 6, size), rng.integers(1, 9, size)
    m.cost = pyo.Objective(
        expr=linear(cost, x) + TERMS[name](list(x), weights=charges) + x[0] ** 2 + 0.5
    )
    values = grid @ cost + FORMULAS[name](grid) @ charges + grid[:, 0] ** 2 + 0.5
    found = solve(m, host="linked", width=(256, 256, 256, 4, 8)[seed % 5])
    check(m, found, values[fits].min(initial=np.inf))


def best_vertex(rows, low, high, lower, upper, cost):
    """Every point where as many rows, bounds and zeros hold tightly as there are variables."""
    size = rows.shape[1]
    planes = np.vstack([rows, rows, np.eye(size), np.eye(size), np.eye(size)])
    levels = np.concatenate([low, high, lower, upper, np.zeros(size)])
    planes, levels = np.split(
        np.unique(np.c_[planes, levels][np.isfinite(levels)], axis=0), [size], 1
    )
    picks = np.array(list(itertools.combinations(range(len(planes)), size)))
    picks = picks[abs(np.linalg.det(planes[picks])) > 1e-9]
    points = np.linalg.solve(planes[picks], levels[picks])[..., 0].round(9)
    fits = ((low - 1e-7 <= points @ rows.T) & (points @ rows.T <= high + 1e-7)).all(axis=1)
    fits &= ((lower - 1e-7 <= points) & (points <= upper + 1e-7)).all(axis=1)
    return cost(points[fits]).min(initial=np.inf)


@pytest.mark.parametrize("seed", range(max(36, MODELS // 50)))
def test_networks_against_their_vertices(seed):
    """In any units and signs, with flows from outside. A gain or a side row voids the network."""
    name, size, nodes, unit = list(TERMS)[seed % 4], 5, 3, (1, 0.1, 2.5)[seed % 3]
    m, x, rng = start(seed, size)
    rows = np.zeros((nodes + 1, size))
    for j in range(size):
        rows[rng.choice(nodes + 1, 2, replace=False), j] = 1, -1
    rows, level = rows[:nodes], rng.integers(-3, 4, nodes)
    low = unit * (level - rng.choice([0, 0, 2, np.inf], nodes))
    high = unit * (level + rng.choice([0, 0, 1], nodes))
    cost, charges = (
        rng.integers(0, 4, size) * rng.choice([1, 1, -1], size),
        rng.integers(1, 9, size),
    )
    lower = unit * np.where(
        cost <= 0, rng.choice([0, -np.inf, -3], size), rng.choice([0, 1, -2], size)
    )
    upper = unit * np.where(cost < 0, 4, rng.choice([3, 5, np.inf], size))
    if void := seed % 9 == 8:
        rows = np.vstack([rows, rng.uniform(0.5, 1.5, size)])
        low, high = np.append(low, -2.7 * unit), np.append(high, 3.3 * unit)
    factors = rng.choice([1, -1, 3, 0.25], len(rows))
    for row, ends, factor in zip(rows, np.c_[low, high], factors):
        row[0] += not row.any()
        least, most = (float(end) if np.isfinite(end) else None for end in sorted(factor * ends))
        m.rows.add((least, linear(factor * row, x), most))
    for variable, ends in zip(x, np.c_[lower, upper].tolist()):
        variable.bounds = ends
    m.cost = pyo.Objective(expr=linear(cost, x) + TERMS[name](list(x), weights=charges))
    optimum = best_vertex(
        rows, low, high, lower, upper, lambda at: at @ cost + FORMULAS[name](at) @ charges
    )
    if void:
        with pytest.raises(ValueError, match=r"more rows than a flow|not the balance"):
            solve(m, host="linked", presolve=False)
    check(m, solve(m, host="auto" if void else "linked", presolve=False), optimum)


@pytest.mark.parametrize("term", ["l0", "lp"])
@pytest.mark.parametrize(
    ("family", "size"),
    [
        ("transport", 5),
        ("lot_sizing", 10),
        ("transshipment", 6),
        ("facilities", 3),
        ("few_integers", 10),
    ],
)
def test_each_family_agrees_with_a_solve_without_diagrams(family, size, term):
    m = getattr(models, family)(1, size, TERMS[term])
    plain = solve(m, diagram="off", rel_gap=1e-7)
    assert plain.status == "optimal" and not plain.diagrams.built
    check(m, solve(m, host="linked"), plain.best)


def test_a_default_solve_gains_from_diagrams():
    m = transport(1, 10, TERMS["lp"])
    plain, found = solve(m, diagram="off", node_limit=100), solve(m, node_limit=100)
    assert plain.status == "node_limit" and plain.gap > 0.02
    assert (found.status, found.host) == ("optimal", "linked")
    work = found.diagrams
    assert work.built == work.exact == 20 and work.dropped > work.values / 2
    assert work.bound_before < 0.9 * found.best < 0.99 * found.best < work.bound_after
    assert len({at.bound for at in found.history if not at.nodes}) > 3


def test_a_side_row_sends_a_default_solve_elsewhere():
    m = transport(0, 5)
    optimum = solve(m).best
    used = [link for link in m.x.values() if link.value][:3]
    m.side = pyo.Constraint(
        expr=1.3 * used[0] + used[1] + used[2] <= sum(v.value for v in used) - 0.4
    )
    found = solve(m)
    assert found.host == "highs" and found.best > optimum
    check(m, found, solve(m, diagram="off", rel_gap=1e-7).best)


def test_a_flow_that_pays_to_grow_without_end_goes_to_another_host():
    m = transport(0, 5)
    m.z = pyo.Var(bounds=(0, None))
    m.cost.set_value(m.cost.expr - m.z)
    found = solve(m, presolve=False)
    assert (found.host, found.status) == ("highs", "unbounded")


def test_binaries_that_open_links_keep_the_network():
    m = transport(2, 4, TERMS["lp"])
    m.open = pyo.Var(range(16), domain=pyo.Binary)
    m.link = pyo.Constraint(range(16), rule=lambda m, j: m.x[j] <= 7 * m.open[j])
    m.few = pyo.Constraint(expr=sum(m.open.values()) <= 9)
    optimum = solve(m, diagram="off", rel_gap=1e-7).best
    check(m, solve(m, host="linked", presolve=False), optimum)


def test_a_function_of_the_user_and_a_maximum():
    m, x, _ = start(0, 3, bounds=(0, 6), domain=pyo.Integers)
    m.rows.add(2 * x[0] + 3 * x[1] + 5 * x[2] == 17)
    m.cost = pyo.Objective(
        expr=x[1] - scale(list(x), lambda t: abs(t) ** 0.5 + t * t / 9), sense="maximize"
    )
    grid = np.array(list(itertools.product(range(7), repeat=3)))
    values = grid[:, 1] - (grid**0.5 + grid**2 / 9).sum(axis=1)
    check(m, solve(m, host="linked"), values[grid @ [2, 3, 5] == 17].max())


@pytest.mark.parametrize("options", [{"threads": 2}, {"record_tree": True}, {"rel_gap": 0}, "pool"])
def test_the_search_under_other_options(options):
    m = models.few_integers(3, 14)
    reference = solve(m, host="linked")
    with ThreadPoolExecutor(1) as pool:
        found = solve(m, host="linked", **({"executor": pool} if options == "pool" else options))
    check(m, found, reference.best)
    assert found.nodes > 1
    if found.tree is not None:
        tree = search_tree(found)
        assert all(tree.nodes[a]["bound"] <= tree.nodes[b]["bound"] for a, b in tree.edges)


def test_merged_diagrams_that_stall_are_handed_over(monkeypatch):
    monkeypatch.setattr("pyomo_ddnorm.hosts.priced.driver._FIRST_STAGE", 1)
    monkeypatch.setattr(Method, "least_size", 0)
    m = models.few_integers(0, 14, TERMS["lp"])
    found = solve(m, width=9)
    assert any("host took over, because the diagrams" in note for note in found.notes)
    check(m, found, solve(m, diagram="off", rel_gap=1e-7).best)


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda m: None, {"diagram": "off"}, "diagram='off'"),
        (lambda m: m.rows.add(m.x[0] + m.x[4] <= 3), {}, r"x\[0\] is in more rows than a flow"),
        (lambda m: m.x[0].setub(2**0.5), {}, "no common unit"),
        (lambda m: m.rows[1].set_value(m.x[0] + 2 * m.x[1] + m.x[2] <= 30), {}, "not the balance"),
        (lambda m: m.rows.add(l0(m.x) <= 5), {}, r"x\[0\] is continuous"),
        (lambda m: m.cost.set_value(scale(m.x, abs)), {}, r"x\[0\] is continuous"),
        (lambda m: m.cost.set_value(lp(m.x, 1.5)), {}, r"x\[0\] is continuous"),
    ],
)
def test_what_voids_the_proof_is_named(change, options, reason):
    m = transport(0, 3)
    change(m)
    with pytest.raises(ValueError, match=reason):
        solve(m, host="linked", presolve=False, **options)


def test_diagrams_that_close_little_of_the_gap_give_way(monkeypatch):
    monkeypatch.setattr(rivals, "_REPAYS", 1.0)
    m = transport(1, 8, most=40)
    found = solve(m)
    assert "closed little of the root's gap" in found.notes[0]
    check(m, found, solve(transport(1, 8, most=40), host="linked").best)


@pytest.mark.parametrize("suffices", [0.0, 1.0])
def test_highs_goes_before_large_diagrams_and_gives_way_if_its_root_is_weak(monkeypatch, suffices):
    monkeypatch.setattr(rivals, "_FEW_ARCS", 10)
    monkeypatch.setattr(rivals, "_SUFFICES", suffices)
    m = transport(1, 8, most=40)
    found = solve(m)
    assert bool(found.diagrams.built) == bool(suffices)
    check(m, found, solve(transport(1, 8, most=40), host="linked").best)
