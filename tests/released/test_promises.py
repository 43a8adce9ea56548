"""What each release wrote still loads and works, and what called it still runs. See write.py."""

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
from tests.released.write import data, signature, summary
from tests.solver.models import assert_proved

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

HERE = Path(__file__).parent
PROMISES = {f.parent.name: json.loads(f.read_text()) for f in sorted(HERE.glob("*/promises.json"))}
X, Y = data()
each_release = pytest.mark.parametrize("release", PROMISES)
since_groups = pytest.mark.parametrize("release", [name for name in PROMISES if name != "0.1.0"])


def load(release, name):
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


def load_models(release, name):
    if list(version_info[:2]) < PROMISES[release]["pyomo"]:
        pytest.skip("a later Pyomo wrote them")
    return load(release, name)


def least(k, X=X, y=Y):
    return min(np.linalg.lstsq(X[:, s], y, rcond=None)[1][0] for s in combinations(range(4), k))


@each_release
def test_models(release):
    subset, every_term = load_models(release, "models")
    subset.k = 3
    assert_proved(subset, pyo.SolverFactory("ddsbc").solve(subset), least(3))
    m = every_term.clone()
    for constraint, expected in zip(m.terms.values(), m.expected, strict=True):
        assert pyo.value(constraint.body) == pytest.approx(expected)
        reading = read_constraint(constraint)
        activity = reading.problem.activities(start_point(reading, lambda x: x.value))[0]
        assert reading.problem.row_upper[0] - activity == pytest.approx(1000 - expected)


@each_release
def test_statistics(release):
    found = load(release, "statistics")
    assert (found.status, found.best) == ("optimal", pytest.approx(least(2))) and found.gap < 1e-4
    assert dataclasses.asdict(found).keys() >= set(
        PROMISES[release]["statistics"]
    )  # reads every field
    assert len(inspection.search_tree(found)) == len(found.tree) > 0
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@each_release
def test_estimators_and_paths(release):
    path = load(release, "path")
    fits = [least(k, X - X.mean(axis=0), Y - Y.mean()) / (2 * len(Y)) for k in (1, 2)]
    assert path.objectives == pytest.approx(fits) and "optimal" in repr(path)
    if release in ("0.1.0", "0.2.0"):
        with pytest.warns(UserWarning, match="Fit it again"):
            assert np.isnan([path.aic, path.bic]).all()
    subset, mcp, classifier = load(release, "estimators")
    for old, y in ((subset, Y), (mcp, Y), (classifier, Y > 0), (path.estimators[0], Y)):
        new = clone(old).fit(X, y)
        assert repr(old) == repr(new) and old.score(X, y) == pytest.approx(new.score(X, y), 1e-3)
        assert old.objective_ == pytest.approx(new.objective_, 1e-5)
        assert old.fit(X, y).coef_ == pytest.approx(new.coef_)


@each_release
def test_graph_files(release):
    node_link = json.loads((HERE / release / "diagram.json").read_text())
    graphml = nx.read_graphml(
        HERE / release / "diagram.graphml", node_type=int, force_multigraph=True
    )
    for diagram in (nx.node_link_graph(node_link, edges="edges"), graphml):
        assert inspection.longest_path(diagram, [1, 1, 1]).length == 14
        direction, bound = inspection.separate(diagram, [8, 8, 0])
        assert direction @ [8, 8, 0] > bound


@since_groups
def test_a_model_with_groups(release):
    m = load_models(release, "groups")
    optimum = min(np.linalg.lstsq(X[:, pair], Y, rcond=None)[1][0] for pair in ([0, 1], [2, 3]))
    assert_proved(m, pyo.SolverFactory("ddsbc").solve(m), optimum)


@since_groups
def test_statistics_of_every_host(release):
    searches = load(release, "searches")
    assert {name: summary(found) for name, found in searches.items()} == PROMISES[release][
        "searches"
    ]
    for found in searches.values():
        assert dataclasses.asdict(found).keys() >= set(PROMISES[release]["statistics"])


@since_groups
def test_estimators_with_groups_and_other_losses(release):
    for old, y in load(release, "more_estimators"):
        new = clone(old).fit(X, y)
        assert repr(old) == repr(new) and old.score(X, y) == pytest.approx(new.score(X, y), 1e-2)
        assert old.objective_ == pytest.approx(new.objective_, 1e-5)
        assert old.fit(X, y).coef_ == pytest.approx(new.coef_)


@since_groups
def test_tree_files_have_the_attributes_of_old(release):
    old = nx.node_link_graph(json.loads((HERE / release / "tree.json").read_text()), edges="edges")
    new = inspection.search_tree(load(release, "statistics"))
    graphml = nx.read_graphml(HERE / release / "tree.graphml", node_type=int)
    assert set(new.edges) == set(old.edges) == set(graphml.edges)
    assert new.nodes[0].keys() >= old.nodes[0].keys() and new.graph.keys() >= old.graph.keys()


@since_groups
def test_documented_imports(release):
    for line in PROMISES[release]["imports"]:
        exec(line, {})


@pytest.mark.parametrize(
    "release, name", [(r, name) for r in PROMISES for name in PROMISES[r] if ":" in name]
)
def test_signatures(release, name):
    """Parameters keep their names, their defaults and their places. New ones are optional."""
    module, path = name.split(":")
    old = PROMISES[release][name]
    new = signature(reduce(getattr, path.split("."), importlib.import_module(module)))
    for place, parameter in enumerate(old):
        assert parameter == new[place] if parameter[1].startswith("POS") else parameter in new
    assert all(p in old or p[2] is not None or p[1].startswith("VAR") for p in new)


@each_release
def test_options_and_registered_names(release):
    defaults = {name: repr(getattr(Settings, name)) for name in OPTIONS}
    assert defaults.items() >= PROMISES[release]["options"].items()
    assert {field.name for field in dataclasses.fields(Statistics)} >= set(
        PROMISES[release]["statistics"]
    )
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
