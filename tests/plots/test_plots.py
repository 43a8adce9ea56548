import math
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from sklearn.datasets import load_diabetes, load_iris

from pyomo_ddnorm import ScaleConstraint, l0, lp, plots, scad, squared_loss
from pyomo_ddnorm.estimators import SparseClassifier, SparseRegressor
from pyomo_ddnorm.inspection import constraint_diagram, function_diagram, search_tree
from tests.hosts.linked.models import transport

IMAGES = Path(__file__).parents[2] / "docs" / "images"


@pytest.fixture(autouse=True)
def no_window():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def drawn(ax):
    """Rendered, as the one figure that pyplot holds, which is what a notebook shows."""
    ax.figure.canvas.draw()
    assert pyplot.get_fignums() == [ax.figure.number]
    return ax


def labelled(ax, start):
    [artist] = [a for a, text in zip(*ax.get_legend_handles_labels()) if text.startswith(start)]
    return artist


def texts(ax):
    return [text.get_text() for text in ax.texts]


def plane(term, budget, bounds=(-2, 3)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds)
    m.limit = ScaleConstraint(expr=term(m.x) <= budget)
    return m


def test_a_diagram_shows_its_states_and_marks_its_longest_path():
    graph = function_diagram(abs, [[-7, -2, 3, 8]] * 3, 4, names=["$a^$", "b", "c"])
    ax = drawn(plots.plot_diagram(graph, [-3, -2, -1]))
    assert "Longest path: 37 at (−7, −7, −2)" in ax.get_title("left")
    assert [t.get_text() for t in ax.texts if t.get_fontweight() == "bold"] == ["−7", "−7", "−2"]
    assert texts(ax)[-11:] == list("00230234564")
    segments = np.array(labelled(ax, "longest").get_segments())
    assert segments[1:, 0] == pytest.approx(segments[:-1, -1]) and len(segments) == 3


def test_a_crowded_diagram_has_no_text_on_it():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(15), bounds=(-1, 1))
    m.few = ScaleConstraint(expr=l0(m.x) <= 4)
    ax = drawn(plots.plot_diagram(constraint_diagram(m.few)))
    assert not ax.texts and ax.get_title("left") == "Longest path: 4"


def test_the_cuts_of_a_count_are_the_sides_of_its_hull():
    m = plane(l0, 1)
    ax = drawn(plots.plot_cuts(m.limit, cuts=9))
    hull = {tuple(corner) for corner in labelled(ax, "their hull").get_xy().round(6)}
    assert hull == {(3, 0), (0, 3), (-2, 0), (0, -2)}
    assert texts(ax) == ["1", "2", "3", "4"] and ax.texts[0].get_position() == (3, 3)
    assert labelled(ax, "cuts").get_xydata().sum(axis=1) == pytest.approx([3, 3])


def test_the_true_set_has_its_area_and_cuts_follow_a_direction():
    m = plane(lambda x: lp(x, 0.5), 1)
    ax = drawn(plots.plot_cuts(m.limit, [np.linspace(-1, 1, 21)] * 2, direction=[-1, 1], cuts=1))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(2 / 3, rel=0.02)
    assert [text.get_position() for text in ax.texts] == [(-1, 1)]


def test_a_set_that_cannot_be_drawn_says_why_and_opens_no_figure():
    free, three = plane(l0, 1, (None, None)), plane(lambda x: l0(x) + lp(x[0], 2), 1)
    with pytest.raises(ValueError, match="'limit' is empty, or needs bounds"):
        plots.plot_cuts(free.limit)
    with pytest.raises(ValueError, match="'limit' must have two entries"):
        plots.plot_cuts(three.limit)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("penalty", "given", "envelope", "jumps"),
    [
        (l0, {}, lambda x: np.maximum(x / 4, -x / 2), 2),
        (l0, {"curvature": 1}, lambda x: np.where(abs(x) < 1, 2 * abs(x), 1 + x * x), 2),
        (scad, {"lam": 0.5, "gamma": 3}, lambda x: np.maximum(x / 8, -x / 4), 0),
        (lp, {"p": 2}, np.square, 0),
        (lambda x: math.ceil(abs(x)), {}, abs, 6),
    ],
)
def test_an_envelope_equals_its_closed_form(penalty, given, envelope, jumps):
    ax = drawn(plots.plot_envelope(penalty, (-2, 4), **given))
    x, y = labelled(ax, "its convex envelope").get_xydata().T
    assert y == pytest.approx(envelope(x), abs=1e-3)
    assert np.isnan(ax.lines[0].get_ydata()).sum() == jumps


def solved(**options):
    X, y = load_diabetes(return_X_y=True)
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(10))
    m.cost = pyo.Objective(expr=squared_loss(21 * X, m.b, y - y.mean()) / 884 + scad(m.b, 5, 3.7))
    return pyo.SolverFactory("ddsbc").solve(m, record_tree=True, **options)


@pytest.mark.parametrize("options", [{}, {"node_limit": 3}, {"time_limit": 0}])
def test_a_tree_counts_its_nodes_by_fate(options):
    results = solved(**options)
    fates = [fate for _, fate in search_tree(results).nodes(data="fate")]
    legend = drawn(plots.plot_tree(results)).get_legend_handles_labels()[1]
    assert set(legend) == {f"{fate} ({fates.count(fate)})" for fate in fates}


@pytest.mark.parametrize("options", [{}, {"node_limit": 3}])
def test_both_bounds_end_in_view_at_their_final_values(options):
    found = solved(**options).ddsbc
    ax = drawn(plots.plot_bounds(found))
    ends = [labelled(ax, name).get_ydata()[-1] for name in ("proved", "best")]
    assert ends == [found.bound, found.best]
    assert ax.get_ylim()[0] < found.bound <= found.best < ax.get_ylim()[1]


def test_a_path_names_its_features_and_draws_on_given_axes():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    path, ax = SparseRegressor().path(X, y, k=[3, 1, 2], progress=False), pyplot.subplots()[1]
    assert drawn(plots.plot_path(path, ax=ax)) is ax and set(texts(ax)) == {"bmi", "bp", "s5"}
    lines = {tuple(line.get_ydata()) for line in ax.lines}
    assert lines == {tuple(path.coefs[[1, 2, 0], j]) for j in (2, 3, 8)}


@pytest.mark.filterwarnings("ignore:The search stopped")
def test_a_path_of_one_class_marks_fits_that_are_not_proved():
    path = SparseClassifier(time_limit=0).path(*load_iris(return_X_y=True), k=[1], progress=False)
    ax = drawn(plots.plot_path(path, row=2))
    assert ax.get_title("left") == "Coefficients of the best fits for class 2"
    assert list(labelled(ax, "not proved").get_xdata()) == [1, 1]


def test_the_pictures_of_the_manual_come_from_their_script(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["draw.py", str(tmp_path)])
    runpy.run_path(str(IMAGES / "draw.py"))
    of_examples = {script.stem for script in (IMAGES.parents[1] / "examples").glob("*.py")}
    shown = {picture.stem for picture in IMAGES.glob("*.png")}
    assert {picture.stem for picture in tmp_path.iterdir()} == shown - of_examples


def test_a_missing_extra_is_named():
    script = """
import sys
sys.modules.update(matplotlib=None, sklearn=None)
from pyomo_ddnorm.plots import plot_envelope
for attempt in (lambda: plot_envelope(abs, (0, 1)), lambda: __import__("pyomo_ddnorm.estimators")):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "install matplotlib" in output and "install scikit-learn" in output


def test_a_wide_diagram_is_drawn_in_bands():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-3, 4))
    m.ball = ScaleConstraint(expr=lp(m.x, 0.5) <= 2)
    ax = plots.plot_diagram(constraint_diagram(m.ball, width=40))
    assert "40 states in a layer" in ax.get_xlabel()
    assert len(ax.collections[0].get_segments()) < 60


def test_a_recorded_cut_is_drawn_above_its_bound():
    options = {"host": "highs", "diagram": "on", "record_tree": True, "node_limit": 2}
    cut = pyo.SolverFactory("ddsbc").solve(transport(1, 4), options=options).ddsbc.diagrams.cuts[0]
    ax = plots.plot_cuts(cut)
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(cut.bound + cut.violation)
    assert cut.row in ax.get_title("left")
