"""Writes what a release promises to keep: its pickles, its graph files and its signatures.

Run it with that release installed. The files go to a folder beside this one, named by its version.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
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
    objects = {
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
    promises = {
        "pyomo": version_info[:2],
        "options": {name: repr(getattr(Settings, name)) for name in OPTIONS},
        "statistics": [field.name for field in dataclasses.fields(results.ddsbc)],
        **signatures(),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(item)}" for key, item in promises.items())
    (folder / "promises.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(__file__).parent / dd.__version__)
