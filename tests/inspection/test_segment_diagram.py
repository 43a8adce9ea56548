from itertools import pairwise

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import l0, plots
from pyomo_ddnorm.inspection import longest_path, segment_diagram, write_graph
from tests.properties.series import Series

Y = np.array([0.1, -0.2, 0.0, 3.1, 2.8, 3.0, 1.0, 1.2])


def shifts(misfit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(Y)))
    steps = [b - a for a, b in pairwise(m.x.values())]
    m.cost = pyo.Objective(expr=sum(misfit(m.x[t] - Y[t]) for t in m.x) + l0(steps))
    return m


@pytest.mark.parametrize("misfit, centre", [(lambda r: r**2, np.mean), (abs, np.median)])
def test_each_arc_is_the_best_fit_of_its_segment(misfit, centre):
    diagram = segment_diagram(shifts(misfit))
    for start, end, arc in diagram.edges(data=True):
        least = misfit(Y[start:end] - centre(Y[start:end])).sum()
        assert misfit(Y[start:end] - arc["label"]).sum() == pytest.approx(least, abs=1e-8)
        assert arc["cost"] == pytest.approx(least + (end < len(Y)), abs=1e-8)
        assert arc["levels"] == {f"x[{start}]": arc["label"]}
    length, path = nx.single_source_bellman_ford(diagram, 0, len(Y), weight="cost")
    assert path == [0, 3, 6, 8] and length == pytest.approx(diagram.nodes[8]["state"])
    assert not diagram.has_edge(0, 8)


def test_the_shortest_path_is_the_optimum_under_a_least_length():
    case = Series("poisson", 3, width=2, apart=3)
    m = case.model()
    diagram = segment_diagram(m)
    x = np.zeros(case.shape)
    for start, end in pairwise(nx.bellman_ford_path(diagram, 0, len(x), weight="cost")):
        levels = diagram.edges[start, end, 0]["levels"]
        x[start:end] = [levels[m.x[start, c].name] for c in range(2)]
    assert case.worth(x) == pytest.approx(case.optimum())


def test_it_is_written_read_back_and_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    diagram = segment_diagram(shifts(abs))
    for suffix in "dot", "json", "graphml":
        write_graph(diagram, tmp_path / f"segments.{suffix}")
    read = nx.read_graphml(tmp_path / "segments.graphml", force_multigraph=True)
    arcs, path = plots.plot_diagram(read, ax=Figure().subplots()).collections
    assert len(arcs.get_segments()) == diagram.number_of_edges()
    assert sorted(line[0, 0] for line in path.get_segments()) == [0, 3, 6]
    with pytest.raises(ValueError, match="segments"):
        longest_path(diagram, np.ones(len(Y)))


def test_a_model_without_a_series_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.cost = pyo.Objective(expr=sum((v - 1) ** 2 for v in m.x.values()) + l0(m.x))
    with pytest.raises(ValueError, match="no diagram of segments"):
        segment_diagram(m)
