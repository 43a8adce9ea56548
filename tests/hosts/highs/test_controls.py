"""Diagrams, the user's cuts, parallel work and the root's cuts."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm.hosts.highs.root import root_cuts
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.settings import LinearCut, Settings
from tests.hosts.highs.models import (
    SCALES,
    assert_proves,
    ball,
    evaluate,
    make,
    random_problem,
    regression,
    run,
    sensing,
    terms,
)


def relaxed_optimum(problem, root):
    """The LP over (x, t) that the root's cuts describe, solved by scipy."""
    size, entries = problem.size, problem.entries
    rows = np.hstack([problem.rows.toarray(), np.zeros((len(problem.row_upper), len(entries)))])
    rows[entries.owner, size + np.arange(len(entries))] = entries.weight
    cuts = np.zeros((len(root.cuts), rows.shape[1]))
    for row, cut in zip(cuts, root.cuts):
        row[cut.columns] = cut.coefficients
    return linprog(
        np.append(problem.linear, np.zeros(len(entries))),
        np.vstack([rows, cuts]),
        [*problem.row_upper, *(cut.bound for cut in root.cuts)],
        bounds=[*zip(root.lower, root.upper), *[(0, None)] * len(entries)],
    ).fun


def test_diagram_cuts_raise_the_root_bound_of_a_ball_above_the_envelopes():
    problem = ball(3)
    best = run(problem, diagram="off").best
    envelope, diagram = (
        relaxed_optimum(problem, root_cuts(problem, Settings(diagram=mode)))
        for mode in ("off", "on")
    )
    assert envelope + 0.5 * (best - envelope) < diagram <= best
    without, with_diagrams = (run(problem, diagram=mode, node_limit=1) for mode in ("off", "on"))
    assert without.root_bound < with_diagrams.root_bound <= best
    assert with_diagrams.cuts["diagram"] and "diagram" not in without.cuts


@pytest.mark.parametrize("form", ["penalty", "constraint", "both"])
@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_root_cuts_keep_every_feasible_point(scale, form):
    rng = np.random.default_rng(0)
    points = np.round(rng.uniform(-3, 3, (20000, 3)) * 2) / 2 * (rng.random((20000, 3)) < 0.7)
    points += rng.uniform(-0.25, 0.25, points.shape) * (rng.random(points.shape) < 0.4)
    checked = 0
    for seed in range(4):
        problem = random_problem([seed, SCALES.index(scale)], scale, form)
        feasible = points[evaluate(problem, points)[1] <= 0]
        entries, root = problem.entries, root_cuts(problem, Settings(width=32))
        paid = [
            entries.scales[s].value(feasible[:, j]) for s, j in zip(entries.scale, entries.variable)
        ]
        lifted = np.column_stack([feasible, *paid])
        assert ((root.lower <= feasible) & (feasible <= root.upper)).all()
        for cut in root.cuts:
            assert (lifted[:, cut.columns] @ cut.coefficients <= cut.bound + 1e-9).all()
            checked += len(feasible)
    assert checked


def test_root_cuts_leave_nonlinear_rows_out():
    """sqrt|x| - exp(y) <= 1 bounds nothing, though its linear part would."""
    entries = terms((Lp(0.5), [0, 1], 1, 0))
    problem = make(2, lower=[-9, -9], upper=[9, 9], linear=[-1, -1], row_upper=[1], entries=entries)
    assert root_cuts(problem, Settings()).upper == pytest.approx([1, 1])
    curved = replace(
        problem, formulas={0: ("*", -1.0, ("exp", ("x", 1)))}, ridge=np.array([-1.0, 0])
    )
    root = root_cuts(curved, Settings())
    assert root.upper.tolist() == [9, 9] and {cut.kind for cut in root.cuts} == {"envelope"}


def test_a_users_cut_closes_the_root():
    """At most one of five binaries, written as pairs. The clique's own row is the cut."""
    rows = [np.eye(5)[i] + np.eye(5)[j] for i in range(5) for j in range(i)]
    box = {"lower": [0] * 5, "upper": [1] * 5, "integer": [True] * 5}
    problem = make(5, linear=-np.sqrt(np.arange(5, 10)), rows=rows, row_upper=[1] * 10, **box)
    seen = []

    def clique(x):
        seen.append(x)
        return [LinearCut(np.arange(5), np.ones(5), 1.0)]

    result = run(problem, cut_callback=clique)
    assert_proves(problem, result, -3)
    assert (result.nodes, result.cuts["user"]) == (1, 1)
    assert seen[0] == pytest.approx([0.5] * 5)


class PicklingExecutor(ThreadPoolExecutor):
    """Everything crosses as bytes, as it does between processes."""

    def submit(self, function, *arguments):
        self.used = True
        return super().submit(lambda: _copied(function(*_copied(arguments))))


def _copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize(
    "case", [sensing(2, 7, 16), regression(7, np.ones(17), 1)], ids=["lp", "squares"]
)
def test_threads_and_executors_find_the_same_optimum(case):
    problem, best = case
    assert_proves(problem, run(problem, threads=2), best)
    with PicklingExecutor(2) as executor:
        assert_proves(problem, run(problem, executor=executor), best)
        assert executor.used


def test_one_thread_is_deterministic():
    first, second = (run(sensing(2, 6, 14)[0]) for _ in range(2))
    assert first.nodes > 1 and (first.nodes, first.bound) == (second.nodes, second.bound)


def test_a_recorded_tree_has_nested_domains_in_the_problems_variables():
    problem, best = regression(3, np.ones(10), 1)
    result = run(problem, record_tree=True)
    assert_proves(problem, result, best)
    assert len(result.tree) > 1 and {len(node.domain.lower) for node in result.tree} == {10}
    for node in result.tree[1:]:
        parent = result.tree[node.parent]
        assert parent.fate == "branched" and (node.domain.lower >= parent.domain.lower).all()
