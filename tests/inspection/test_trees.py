import itertools
import operator
import re

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, lp, squared_loss
from pyomo_ddnorm.inspection import constraint_diagram, longest_path, search_tree

RELATIONS = dict(zip("=≠≤≥>", [operator.eq, operator.ne, operator.le, operator.ge, operator.gt]))
SIZE, MOST = 12, 5
RNG = np.random.default_rng(3)
X = RNG.normal(size=(14, SIZE)) + RNG.normal(size=(14, 1))
Y = RNG.normal(size=14)


def regression(sign=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(-5, 5))
    m.cost = pyo.Objective(expr=sign * squared_loss(X, m.x, Y), sense=sign)
    m.few = ScaleConstraint(expr=l0(m.x, weights=np.linspace(0.9, 1, SIZE)) <= MOST)
    return m


def subset_fits():
    for support in map(list, itertools.combinations(range(SIZE), MOST)):
        x = np.zeros(SIZE)
        x[support] = np.linalg.lstsq(X[:, support], Y, rcond=None)[0]
        yield float(((Y - X @ x) ** 2).sum()), x


def holds(domain, x):
    triples = (domain[f"x[{j}]"] for j in range(SIZE))
    return all(low <= t <= high and abs(t) > hole for t, (low, high, hole) in zip(x, triples))


@pytest.mark.parametrize("host", ["quadratic", "highs", "scip"])
def test_each_node_bounds_the_points_of_its_domain(host):
    results = pyo.SolverFactory("ddsbc").solve(regression(), host=host, record_tree=True)
    tree, fits = search_tree(results), list(subset_fits())
    assert nx.is_branching(tree) and len(tree) > 1 and tree.in_degree(0) == 0
    assert tree.graph["best"] == pytest.approx(min(value for value, _ in fits), rel=1e-4)
    for node, data in tree.nodes.items():
        assert (data["fate"] == "branched") == bool(tree.out_degree(node))
        assert data["fate"] != "open" and data["depth"] == len(nx.ancestors(tree, node))
        inside = [value for value, x in fits if holds(data["domain"], x)]
        assert min(data["bound"], tree.graph["bound"]) <= min(inside, default=np.inf) + 1e-6


def samples(lower, upper, hole):
    return [t for t in np.linspace(lower, upper, 41) if abs(t) > hole]


@pytest.mark.parametrize("term", [l0, lambda x: lp(x, 0.5)])
@pytest.mark.parametrize("host", ["quadratic", "highs"])
def test_a_branch_is_true_of_its_child_and_false_of_the_sibling(host, term):
    m = regression()
    m.few.set_value(term(m.x) + 0.1 * l0(m.x[0]) <= 4.5)
    options = {"host": host, "diagram": "off", "rel_gap": 1e-7, "node_limit": 30}  # so it branches
    tree = search_tree(pyo.SolverFactory("ddsbc").solve(m, record_tree=True, options=options))
    assert tree.number_of_edges() > 4
    for parent, child, branch in tree.edges(data="branch"):
        bar, name, relation, edge = re.fullmatch(r"(\|?)(x\[\d+\])\|? (.) (.+)", branch).groups()
        [sibling] = set(tree.successors(parent)) - {child}
        for node, expected in ((child, True), (sibling, False)):
            for t in samples(*tree.nodes[node]["domain"][name]):
                t = abs(t) if bar else t
                rounded = t != float(edge) and t == pytest.approx(float(edge), rel=0.01)
                on_border = t == float(edge) and relation in "≤≥"
                assert rounded or on_border or RELATIONS[relation](t, float(edge)) == expected


def test_the_domain_of_a_node_gives_its_diagram():
    m = regression()
    tree = search_tree(pyo.SolverFactory("ddsbc").solve(m, host="highs", record_tree=True))
    domain = tree.nodes[1]["domain"]
    diagram = constraint_diagram(m.few, domain=domain, width=16)
    reaches = [longest_path(diagram, axis).length for axis in np.eye(SIZE)]
    assert reaches == pytest.approx([domain[x.name][1] for x in m.x.values()]) and min(reaches) < 5


def test_a_stopped_search_has_open_nodes_and_bounds_in_the_sense_of_the_model():
    solver = pyo.SolverFactory("ddsbc")
    tree = search_tree(solver.solve(regression(-1), host="highs", record_tree=True, node_limit=2))
    bounds = [data["bound"] for data in tree.nodes.values() if data["fate"] == "open"]
    assert (
        max(bounds) == pytest.approx(tree.graph["bound"]) and tree.graph["best"] < max(bounds) < 0
    )


def test_a_tree_must_be_asked_for():
    m = regression()
    with pytest.raises(ValueError, match="record_tree=True"):
        search_tree(pyo.SolverFactory("ddsbc").solve(m))
    with pytest.raises(TypeError, match="not ConcreteModel"):
        search_tree(m)
