import itertools
import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0, lp, scad, scale
from pyomo_ddnorm.diagram import paths, rows
from pyomo_ddnorm.inspection import constraint_diagram, function_diagram, longest_path, separate

PAPER = [[-7, -2, 3, 8]] * 3


def model(size=3, bounds=(-2, 3)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    m.z = pyo.Var(bounds=(0, 1))
    return m


def states(graph, layer):
    return [data["state"] for data in graph.nodes.values() if data["layer"] == layer]


def boxes(graph):
    for path in nx.all_simple_edge_paths(graph, 0, len(graph) - 1):
        yield tuple((graph.edges[arc]["lower"], graph.edges[arc]["upper"]) for arc in path)


def test_the_example_of_the_paper_from_a_function_and_from_a_constraint():
    m = model(bounds=(-7, 8))
    m.ball = ScaleConstraint(expr=lp(m.x, 1) <= 4)
    names = ["x[0]", "x[1]", "x[2]"]
    graph = function_diagram(abs, np.array(PAPER), 4, names=names)
    assert nx.utils.graphs_equal(graph, constraint_diagram(m.ball, PAPER))
    assert (states(graph, 1), states(graph, 2)) == ([0, 2, 3], [0, 2, 3, 4, 5, 6])
    assert [longest_path(graph, [sign] * 3).length for sign in (1, -1)] == [14, 16]
    every = itertools.product(itertools.pairwise(PAPER[0]), repeat=3)
    affordable = {box for box in every if sum(abs(np.clip(0, *side)) for side in box) <= 4}
    assert set(boxes(graph)) == affordable


def test_the_graph_is_the_diagram_that_the_solver_builds(monkeypatch):
    built, build = [], rows.level_diagram
    monkeypatch.setattr(
        rows, "level_diagram", lambda *args: built.append(build(*args)) or built[-1]
    )
    m = model(4)
    m.gain = pyo.Objective(expr=sum((1 + i / 10) * m.x[i] for i in m.x), sense=pyo.maximize)
    m.ball = ScaleConstraint(expr=lp(m.x, 0.5) <= 2.5)
    pyo.TransformationFactory("ddnorm.cuts").create_using(m, width=12)
    solvers, graph = built[0], constraint_diagram(m.ball, width=12)
    for direction in np.random.default_rng(0).normal(size=(20, 4)):
        path = longest_path(graph, direction)
        assert path.length == pytest.approx(paths.longest_path(solvers, direction, np.empty(4)))
        assert [graph.edges[arc]["label"] for arc in path.arcs] == path.point.tolist()
        assert all(first[1] == second[0] for first, second in itertools.pairwise(path.arcs))


@pytest.mark.parametrize(
    "term",
    [l0, lambda x: scad(x, 0.7, 3), lambda x: scale(x, lambda t: t if t >= 0 else 0.5 + t * t)],
)
def test_the_boxes_cover_the_set_and_not_the_whole_domain(term):
    m = model(2)
    m.limit = ScaleConstraint(expr=term(m.x) <= 1.4)
    sides = np.array(list(boxes(constraint_diagram(m.limit, width=8))))
    covered = {}
    for point in itertools.product(np.linspace(-2, 3, 11), repeat=2):
        m.x.set_values(dict(enumerate(point)))
        covered[point] = ((sides[..., 0] <= point) & (point <= sides[..., 1])).all(axis=1).any()
        assert covered[point] or pyo.value(m.limit.body) > 1.4
    assert not covered[3, 3]


def test_layers_are_named_after_arguments_and_the_linear_part_comes_last():
    m = model()
    m.few = ScaleConstraint(expr=l0([m.x[0] - 1, m.x[1]]) <= 1 + m.z)
    graph = constraint_diagram(m.few, width=4)
    path = longest_path(graph, [1, 1, 0])
    names = [graph.edges[arc]["variable"] for arc in path.arcs]
    assert names == ["x[0] - 1", "x[1]", "linear part"] and path.length == pytest.approx(5)


def test_a_domain_narrows_the_diagram():
    m = model()
    m.few = ScaleConstraint(expr=l0(m.x) <= 2)
    graph = constraint_diagram(m.few, domain={"x[0]": (-1, 1, 0), "x[1]": (0, 2), "other": (0, 0)})
    assert states(graph, 1) == [1] and longest_path(graph, [1, 1, 0.1]).length == pytest.approx(3)


def test_free_variables_give_infinite_labels_and_no_cut():
    m = model(bounds=(None, None))
    m.few = ScaleConstraint(expr=l0(m.x) <= 1)
    graph = constraint_diagram(m.few)
    assert longest_path(graph, [0, -1, 0]).length == math.inf
    assert longest_path(graph, [0, 0, 0]).length == 0
    with pytest.raises(ValueError, match="infinite label"):
        separate(graph, [1, 1, 1])


@pytest.mark.parametrize("method", ["min_norm", "subgradient", "lp"])
def test_a_cut_holds_on_every_box_and_removes_the_point(method):
    graph = function_diagram(abs, PAPER, 4)
    direction, bound = separate(graph, [8, 8, 0], method)
    corners = [corner for box in boxes(graph) for corner in itertools.product(*box)]
    assert max(corners @ direction) == pytest.approx(bound) and bound < direction @ [8, 8, 0]
    assert separate(graph, [1, 1, 1], method) is None


def test_a_diagram_that_is_too_large_is_refused_with_its_size():
    m = model(40)
    m.ball = ScaleConstraint(expr=lp(m.x, 0.5) <= 2)
    with pytest.raises(ValueError, match=r"'ball'.* 9,\d{3} nodes and 2,\d{3},\d{3} arcs.*300,000"):
        constraint_diagram(m.ball)
    with pytest.raises(ValueError, match=r"\d+ nodes and \d{3},\d{3} arcs"):
        function_diagram(abs, [np.linspace(0, 1, 500)] * 2, 2)


@pytest.mark.parametrize(
    ("relation", "message"),
    [
        (lambda m: m.x[0] <= 1, "limits no scale term"),
        (lambda m: l0(m.x) <= -1, "no point"),
        (lambda m: l0(m.x) + pyo.exp(m.z) <= 3, "nonlinear part"),
        (lambda m: l0(m.x) <= m.free, "can fall without end"),
    ],
)
def test_a_constraint_with_no_diagram_says_why(relation, message):
    m = model()
    m.free = pyo.Var()
    m.odd = pyo.Constraint(expr=relation(m))
    with pytest.raises(ValueError, match=f"constraint 'odd'.*{message}"):
        constraint_diagram(m.odd)


def test_other_bad_input_is_named():
    with pytest.raises(ValueError, match="each of the diagram's 3 variables"):
        longest_path(function_diagram(abs, PAPER, 4), [1, 1])
    with pytest.raises(ValueError, match="the set is empty"):
        longest_path(function_diagram(abs, [[2, 3]], 1), [1])
    with pytest.raises(ValueError, match="a diagram is needed"):
        longest_path(nx.path_graph(3), [1, 1])
    with pytest.raises(ValueError, match="1 names do not match 3"):
        function_diagram(abs, PAPER, 4, names=["x"])


def test_the_diagram_of_a_linear_row_has_its_vertices_and_their_costs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 3))
    m.need = pyo.Constraint(expr=sum(m.x.values()) == 4)
    m.cost = pyo.Objective(expr=l0(m.x, weights=[5, 6, 7]))
    graph, found = constraint_diagram(m.need), set()
    for path in nx.all_simple_edge_paths(graph, 0, len(graph) - 1):
        arcs = [graph.edges[arc] for arc in path]
        found.add((*(round(arc["label"], 9) for arc in arcs), sum(arc["cost"] for arc in arcs)))
    vertices = itertools.permutations([0, 1, 3])
    assert found == {(*x, np.dot([5, 6, 7], np.sign(x))) for x in vertices}
    assert longest_path(graph, [1, -1, 0]).length == pytest.approx(3)
    assert longest_path(
        constraint_diagram(m.need, domain={"x[0]": (0, 2)}), [1, -1, 0]
    ).length == pytest.approx(2)
    m.need.deactivate()
    with pytest.raises(ValueError, match=r"'need'.*not an active constraint"):
        constraint_diagram(m.need)


@pytest.mark.parametrize(
    ("domain", "partition", "missed"),
    [
        ({"bounds": (-3, 4)}, [-1, 0, 4], "from -3 to -1"),
        ({"bounds": (-3, 4)}, [(-3, 1), (2, 4)], "from 1 to 2"),
        ({"bounds": (-3, 4)}, [5, 6], "from -3 to 4"),
        ({"bounds": (0, None)}, [0, 3.9], "from 3.9 to inf"),
        ({"bounds": (0, 4), "domain": pyo.Integers}, [(0, 1), (3, 4)], "from 1 to 3"),
        ({"bounds": (0, 4), "domain": pyo.Integers}, [(0, 1), (2, 2), (3, 4)], None),
        ({}, [-4, 0, 4], None),  # the rest costs too much
    ],
)
def test_a_partition_must_cover_what_its_entry_can_take(domain, partition, missed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], **domain)
    m.ball = ScaleConstraint(expr=lp(m.x, 0.5) <= 2)
    if missed is None:
        assert longest_path(constraint_diagram(m.ball, [partition] * 2), [1, 0]).length == 4
    else:
        with pytest.raises(ValueError, match=rf"'ball'.* of x\[2\] misses the values {missed}"):
            constraint_diagram(m.ball, [[-math.inf, math.inf], partition])


def test_a_function_is_checked_on_its_partition_alone():
    for function, cause in (
        (lambda t: abs(math.sin(t)), "falls away from zero"),
        (lambda t: t, "falls away from zero"),
        (lambda t: abs(t) * (t != 3), "falls away from zero"),
        (lambda t: 1 + t * t, "it is 1 at 0"),
    ):
        with pytest.raises(ValueError, match=f"function 1 is not a scale function: .*{cause}"):
            function_diagram([abs, function, abs], PAPER, 4)
    assert longest_path(function_diagram(math.sin, [[0, 1, 1.5]], 0.5), [1]).length == 1
