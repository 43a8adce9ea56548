import html
import json
import math
import re

import networkx as nx
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm import ScaleConstraint, l0
from pyomo_ddnorm.inspection import function_diagram, longest_path, search_tree, write_graph

NAMES = ['a"]; 7 -> 8 [x="', "<b>&amp;</b>", "é: back\\N slash\\"]
STRING = r'"(?:[^"\\]|\\.)*"'


def diagram():
    return function_diagram(abs, [[-7, -2, 3, 8], [-7, 0.1, 8], [-math.inf, 3]], 4, names=NAMES)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def arcs(graph):
    return sorted(
        (int(tail), int(head), data["variable"], float(data["label"]))
        for tail, head, data in graph.edges(data=True)
    )


def test_graphml_reads_back_as_the_same_diagram(tmp_path):
    write_graph(diagram(), tmp_path / "d.graphml")
    back = nx.read_graphml(tmp_path / "d.graphml", node_type=int)
    assert arcs(back) == arcs(diagram()) and dict(back.nodes) == dict(diagram().nodes)
    assert longest_path(back, [1, 1, 1]).length == 19


def test_json_is_strict_and_reads_back_as_the_same_diagram(tmp_path):
    write_graph(diagram(), str(tmp_path / "d.json"))
    data = strict_json((tmp_path / "d.json").read_text(encoding="utf-8"))
    back = nx.node_link_graph(data, edges="edges")
    assert arcs(back) == arcs(diagram()) and dict(back.nodes) == dict(diagram().nodes)
    assert longest_path(back, [0, 0, -1]).length == math.inf


def test_in_dot_a_name_never_leaves_its_quotes(tmp_path):
    write_graph(diagram(), tmp_path / "d.dot")
    text, back = (tmp_path / "d.dot").read_text(encoding="utf-8"), nx.MultiDiGraph()
    skeleton = re.sub(STRING, "S", text)
    assert re.fullmatch(r"digraph \{\n(  (graph|S|S -> S) \[S=S(, S=S)*\];\n)+\}\n", skeleton)
    for line in text.splitlines():
        words = [re.sub(r"\\(.)", r"\1", word[1:-1]) for word in re.findall(STRING, line)]
        if "variable" in words:
            data = dict(zip(words[2::2], words[3::2]))
            assert html.unescape(data["label"]).startswith(data["variable"] + " = ")
            back.add_edge(*words[:2], variable=data["variable"], label=data["value"])
    assert arcs(back) == arcs(diagram())


def test_a_control_character_leaves_graphml_well_formed(tmp_path):
    write_graph(function_diagram(abs, [[0, 1]], 1, names=["a\x07b"]), tmp_path / "d.graphml")
    assert arcs(nx.read_graphml(tmp_path / "d.graphml"))[0][2] == "a\ufffdb"


def test_a_tree_keeps_its_domains_and_is_not_changed(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(['say "<hi>"', "b"])
    m.cost = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()))
    m.few = ScaleConstraint(expr=l0(m.x) <= 1)
    tree = search_tree(pyo.SolverFactory("ddsbc").solve(m, host="highs", record_tree=True))
    write_graph(tree, tmp_path / "t.graphml")
    root = nx.read_graphml(tmp_path / "t.graphml").nodes["0"]
    domain = {name: tuple(map(float, ends)) for name, ends in strict_json(root["domain"]).items()}
    assert domain == tree.nodes[0]["domain"] and list(domain) == [x.name for x in m.x.values()]
    assert (root["bound"], root["fate"]) == (tree.nodes[0]["bound"], tree.nodes[0]["fate"])


def test_an_unknown_suffix_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="'d.png' must end in one of .graphml"):
        write_graph(diagram(), tmp_path / "d.png")
    assert not list(tmp_path.iterdir())
