"""What release 0.1.0 wrote still loads and works, and what called it still runs. See write.py."""

import dataclasses
import importlib
import json
import pickle
from functools import reduce
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.version import version_info
from sklearn.base import clone

from pyomo_ddnorm import inspection
from pyomo_ddnorm.modeling.points import start_point
from pyomo_ddnorm.modeling.reader import read_constraint
from pyomo_ddnorm.search.options import OPTIONS
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.statistics import Statistics
from tests.released.write import data, signature
from tests.solver.models import assert_proved

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = Path(__file__).parent / "0.1.0"
PROMISES = json.loads((FOLDER / "promises.json").read_text())
X, Y = data()


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def least(k, X=X, y=Y):
    return min(np.linalg.lstsq(X[:, s], y, rcond=None)[1][0] for s in combinations(range(4), k))


@pytest.mark.skipif(list(version_info[:2]) < PROMISES["pyomo"], reason="a later Pyomo wrote them")
def test_models():
    subset, every_term = load("models")
    subset.k = 3
    assert_proved(subset, pyo.SolverFactory("ddsbc").solve(subset), least(3))
    m = every_term.clone()
    for constraint, expected in zip(m.terms.values(), m.expected, strict=True):
        assert pyo.value(constraint.body) == pytest.approx(expected)
        reading = read_constraint(constraint)
        activity = reading.problem.activities(start_point(reading, lambda x: x.value))[0]
        assert reading.problem.row_upper[0] - activity == pytest.approx(1000 - expected)


def test_statistics():
    found = load("statistics")
    assert (found.status, found.best) == ("optimal", pytest.approx(least(2))) and found.gap < 1e-4
    assert dataclasses.asdict(found).keys() >= set(PROMISES["statistics"])  # reads every field
    assert len(inspection.search_tree(found)) == len(found.tree) > 0
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_estimators_and_paths():
    path = load("path")
    fits = [least(k, X - X.mean(axis=0), Y - Y.mean()) / (2 * len(Y)) for k in (1, 2)]
    assert path.objectives == pytest.approx(fits) and "optimal" in repr(path)
    subset, mcp, classifier = load("estimators")
    for old, y in ((subset, Y), (mcp, Y), (classifier, Y > 0), (path.estimators[0], Y)):
        new = clone(old).fit(X, y)
        assert repr(old) == repr(new) and old.score(X, y) == pytest.approx(new.score(X, y), 1e-3)
        assert old.objective_ == pytest.approx(new.objective_, 1e-5)
        assert old.fit(X, y).coef_ == pytest.approx(new.coef_)


def test_graph_files():
    node_link = json.loads((FOLDER / "diagram.json").read_text())
    graphml = nx.read_graphml(FOLDER / "diagram.graphml", node_type=int, force_multigraph=True)
    for diagram in (nx.node_link_graph(node_link, edges="edges"), graphml):
        assert inspection.longest_path(diagram, [1, 1, 1]).length == 14
        direction, bound = inspection.separate(diagram, [8, 8, 0])
        assert direction @ [8, 8, 0] > bound


@pytest.mark.parametrize("name", [name for name in PROMISES if ":" in name])
def test_signatures(name):
    """Parameters keep their names, their defaults and their places. New ones are optional."""
    module, path = name.split(":")
    old = PROMISES[name]
    new = signature(reduce(getattr, path.split("."), importlib.import_module(module)))
    for place, parameter in enumerate(old):
        assert parameter == new[place] if parameter[1].startswith("POS") else parameter in new
    assert all(p in old or p[2] is not None or p[1].startswith("VAR") for p in new)


def test_options_and_registered_names():
    assert {name: repr(getattr(Settings, name)) for name in OPTIONS}.items() >= PROMISES[
        "options"
    ].items()
    assert {field.name for field in dataclasses.fields(Statistics)} >= set(PROMISES["statistics"])
    assert pyo.SolverFactory("ddsbc").available() and pyo.SolverFactory("appsi_ddsbc").available()
    assert {"ddnorm.cuts", "ddnorm.mip"} <= set(pyo.TransformationFactory)


def test_the_documented_calls_of_inner_modules():
    from pyomo_ddnorm.diagram.explicit import build_diagram
    from pyomo_ddnorm.diagram.paths import longest_path
    from pyomo_ddnorm.scales.base import Scale, require_above, tabulate
    from pyomo_ddnorm.scales.pieces import piece, reach

    diagram = build_diagram(abs, [[-7, -2, 3, 8]] * 3, budget=4)
    assert diagram.states(1).tolist() == [0, 2, 3]
    assert longest_path(diagram, np.ones(3), np.empty(3)) == 14

    @dataclasses.dataclass(frozen=True)
    class Square(Scale):
        factor: float
        name = "square"

        def __post_init__(self):
            require_above(self, "factor", 0)

        def value(self, x):
            return self.factor * x**2

        def pieces(self, negative):
            return [piece(0, np.inf, square=self.factor)]

    assert reach(tabulate([Square(2)]), 0, 8.0) == pytest.approx((-2, 2))
