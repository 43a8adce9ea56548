"""Each notebook's cells are run in order, and what its text claims is checked."""

import itertools
import json
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from scipy.optimize import linprog

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def notebook(request, capsys):
    """The variables of the notebook that the test is named after.

    A cell must store text if it prints, and a picture for each figure that it draws.
    """
    matplotlib.use("agg")
    path, variables = EXAMPLES / f"{request.node.name.removeprefix('test_')}.ipynb", {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            pyplot.close("all")
            exec("".join(cell["source"]), variables)
            pictures = [out for out in cell["outputs"] if "image/png" in out.get("data", ())]
            assert len(pictures) == len(pyplot.get_fignums())
            assert any("text" in out for out in cell["outputs"]) == bool(capsys.readouterr().out)
    pyplot.close("all")
    return SimpleNamespace(**variables)


def test_every_notebook_is_listed_and_tested():
    table = (EXAMPLES / "README.md").read_text()
    for path in EXAMPLES.glob("*.ipynb"):
        assert f"({path.name})" in table and f"test_{path.stem}" in globals()


def test_no_stored_output_holds_a_time():
    for path in EXAMPLES.glob("*.ipynb"):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        texts = ("".join(out.get("text", "")) for cell in cells for out in cell.get("outputs", ()))
        assert not re.search(r"(?i)seconds|\d s\b", "".join(texts)), path.name
        assert not any("execution" in cell["metadata"] for cell in cells), path.name


def test_paper_step_by_step(notebook):
    lengths = list(notebook.lengths.values())
    assert lengths == sorted(lengths, reverse=True) and 4 <= lengths[-1] < 5 < lengths[0]
    assert -notebook.flow.fun == pytest.approx(19.5)
    for gamma, length, _ in notebook.iterates:  # the tips of the set
        assert max(4 * gamma[0], -3 * gamma[0], 4 * gamma[1], -3 * gamma[1]) <= length
    assert notebook.iterates[-1][2] > 0.5
    assert notebook.found.status == "optimal" and notebook.found.nodes > 1
    assert notebook.found.bound <= (2.25 - 3) ** 2 + (0.25 - 2.5) ** 2  # a feasible point
    s = np.linspace(0, 2, 2001)  # the ball's edge is (s^2, (2 - s)^2)
    edge = np.c_[s**2, (2 - s) ** 2]
    distances = ((edge - [3, 2.5]) ** 2).sum(axis=1)
    for leaf in (notebook.tree.nodes[node] for node in notebook.leaves):
        lower, upper, _ = np.array(list(leaf["domain"].values())).T
        inside = ((lower <= edge) & (edge <= upper)).all(axis=1)
        assert leaf["bound"] <= distances[inside].min(initial=np.inf)
    assert notebook.has_path[1] and not notebook.has_path[0.001]
    for found in notebook.tried:
        assert found.status == "optimal" and found.bound <= distances.min() <= found.best + 1e-5
    assert notebook.longest_path(notebook.by_hand, [1, 1, 1]).length > 14


def test_where_diagrams_win(notebook):
    plain, linked = notebook.plain, notebook.linked
    assert linked.status == "optimal" and linked.bound <= plain.best
    assert linked.best - linked.root_bound < 0.2 * (linked.best - plain.root_bound)
    assert 0.98 * linked.best < linked.root_bound
    assert notebook.changes == pytest.approx([300, 450, 700, 760], abs=2)


def test_first_model(notebook):
    def error(pair):
        rows = np.c_[notebook.X[:, pair], np.eye(20), -np.eye(20)]
        bounds = [(None, None)] * 2 + [(0, None)] * 40
        return linprog([0, 0] + [1] * 40, A_eq=rows, b_eq=notebook.y, bounds=bounds).fun

    least, found = min(map(error, itertools.combinations(range(6), 2))), notebook.found
    assert found.status == "optimal" and found.bound <= least * (1 + 1e-9)
    assert found.best == pytest.approx(least, 1e-4) and notebook.used(notebook.m).keys() == {0, 1}
    assert pyo.value(notebook.guessed.cost) > 5 * least
