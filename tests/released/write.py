"""Writes what a release promises to keep: its pickles, its graph files and its signatures.

Run it with a checkout of that release on the path. The files go to a folder beside this one,
named by its version.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.version import version_info
from scipy import sparse

import pyomo_ddnorm as dd
from pyomo_ddnorm import inspection
from pyomo_ddnorm.estimators import SparseClassifier, SparseRegressor
from pyomo_ddnorm.search.options import OPTIONS
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.samples import samples

PUBLIC = ("", ".estimators", ".inspection", ".plots")
DOCUMENTED = {
    ".diagram.explicit": ["build_diagram"],
    ".diagram.paths": ["longest_path"],
    ".scales.base": ["Scale", "require_above", "tabulate"],
    ".scales.pieces": ["piece", "reach"],
}


def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 4)).round(2)
    return X, (X @ [2, 0, -1, 0] + rng.normal(size=12)).round(2)


def subset():
    X, y = data()
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(range(4), bounds=(-5, 5)), pyo.Param(initialize=2, mutable=True)
    m.cost = pyo.Objective(expr=dd.squared_loss(X, m.x, y))
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= m.k)
    return m


def pairs(m):
    return [dd.norm([m.x[j], m.x[j + 1]], 2) for j in (0, 2)]


def one_pair():
    m = subset()
    m.few.set_value(dd.l0(pairs(m)) <= 1)
    return m


def searches():
    """`results.ddsbc` from each host and from a subsolver, with its tree if it records one."""
    solver = pyo.SolverFactory("ddsbc")
    jobs = {
        name: (model, {**options, "record_tree": options["host"] not in ("chain", "groups")})
        for name, model, options in samples()
    }
    jobs["subsolver"] = jobs["row diagrams"][0], {"subsolver": "highs"}
    jobs["paper"] = subset(), {"method": "paper", "node_limit": 3, "record_tree": True}
    found = {}
    for name, (model, options) in jobs.items():
        found[name] = solver.solve(model, options={"node_limit": 9, **options}).ddsbc
    return found


def summary(found):
    """What a reader of `results.ddsbc` sees, as JSON holds it."""
    return {
        "status": str(found.status),
        "host": found.host,
        "values": [repr(float(value)) for value in (found.bound, found.best, found.gap)],
        "history": [at.nodes for at in found.history],
        "tree": len(inspection.search_tree(found)) if found.tree else 0,
        "diagrams": found.diagrams.built,
        "violations": [round(cut.violation, 6) for cut in found.diagrams.cuts or ()],
    }


def documented_imports():
    """Each import of the package in the release's own manual and examples."""
    top = Path(dd.__file__).parents[1]
    pages = [top / "README.md", *top.glob("docs/**/*.md"), *top.glob("examples/*.*")]
    pattern = r"from pyomo_ddnorm[\w.]* import \w+(?:, \w+)*"
    return sorted({line for page in pages for line in re.findall(pattern, page.read_text())})


def every_term():
    """Each kind of node, in a scalar or an indexed constraint."""
    (X, y), m = data(), subset()
    m.x.set_values({0: 1.5, 1: 0.0, 2: -0.25, 3: 4.0})
    terms = [
        dd.lp(m.x, 0.5, weights=[1, 2, 3, m.k]),
        dd.scad(m.x, m.k, 3),
        dd.mcp([m.x[0] - m.x[2], 0.3 * m.x[1] + 0.7 * m.x[3] - 1], 1, 3),
        dd.capped_l1(m.x, 1),
        dd.log_sum(m.x, 0.1),
        dd.scale(m.x, abs),
        dd.norm(m.x, 1),
        dd.norm(m.x, 2, weights=[1, 2, 3, 4]) ** 2,
        dd.squared_loss(sparse.csr_array(X), m.x, y, intercept=m.k, weights=abs(y)),
        dd.logistic_loss(X, m.x, np.sign(y), intercept=m.x[0]),
        dd.poisson_loss(X / 4, m.x, abs(y).round(), offset=y / 9),
        dd.huber_loss(X, m.x, y, 1.5, intercept=m.x[1]),
        dd.quantile_loss(X, m.x, y, 0.3, weights=abs(y)),
        dd.l0(pairs(m)),
        dd.mcp(pairs(m), 1, 3, weights=[1, m.k]),
    ]
    m.terms = dd.ScaleConstraint(range(len(terms)), rule=dict(enumerate(t <= 1000 for t in terms)))
    m.expected = [pyo.value(term) for term in terms]
    return m


def signature(function):
    """The name, the kind and the default of each parameter."""
    parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def signatures():
    found = {}
    for suffix in (*PUBLIC, *DOCUMENTED):
        module = importlib.import_module(f"pyomo_ddnorm{suffix}")
        for name in DOCUMENTED.get(suffix) or module.__all__:
            if callable(item := getattr(module, name)):
                found[f"{module.__name__}:{name}"] = signature(item)
            for method, function in inspect.getmembers(item, inspect.isfunction):
                if function.__module__.startswith("pyomo_ddnorm") and method[0] != "_":
                    found[f"{module.__name__}:{name}.{method}"] = signature(function)
    return found


def write(folder):
    folder.mkdir()  # the files of a release are written once
    (X, y), m = data(), subset()
    results = pyo.SolverFactory("ddsbc").solve(m, host="highs", record_tree=True)
    counts, groups = abs(y).round(), [0, 0, 1, 1]
    objects = {
        "groups": one_pair(),
        "searches": searches(),
        "more_estimators": [
            (SparseRegressor(k=1, groups=groups).fit(X, y), y),
            (SparseRegressor(k=2, loss="huber", positive=True).fit(X, y), y),
            (SparseRegressor(k=1, loss="quantile", tau=0.3).fit(X, y), y),
            (SparseRegressor(k=1, loss="poisson").fit(X, counts), counts),
            (SparseRegressor(k=1).fit(X, np.c_[y, counts]), np.c_[y, counts]),
            (SparseClassifier(k=1, groups=groups).fit(X, y > 0), y > 0),
            (SparseRegressor(groups=groups).path(X, y, k=[1, 2], progress=False).estimators[0], y),
        ],
        "models": (subset(), every_term()),
        "statistics": results.ddsbc,
        "estimators": (
            SparseRegressor(k=2).fit(X, y),
            SparseRegressor("mcp", lam=0.2, standardize=True).fit(X, y),
            SparseClassifier(k=1).fit(X, y > 0),
        ),
        "path": SparseRegressor().path(X, y, k=[1, 2], progress=False),
    }
    for name, item in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
    diagram = inspection.function_diagram(abs, [[-7, -2, 3, 8]] * 3, budget=4)
    for suffix in ("graphml", "json"):
        inspection.write_graph(diagram, folder / f"diagram.{suffix}")
    for suffix in ("graphml", "json"):
        inspection.write_graph(inspection.search_tree(results), folder / f"tree.{suffix}")
    promises = {
        "imports": documented_imports(),
        "searches": {name: summary(found) for name, found in objects["searches"].items()},
        "pyomo": version_info[:2],
        "options": {name: repr(getattr(Settings, name)) for name in OPTIONS},
        "statistics": [field.name for field in dataclasses.fields(results.ddsbc)],
        **signatures(),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(item)}" for key, item in promises.items())
    (folder / "promises.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(__file__).parent / dd.__version__)
