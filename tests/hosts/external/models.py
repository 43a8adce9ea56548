"""The subsolvers that are installed, and a model with a known optimum."""

import importlib.util
import itertools
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm.hosts.highs.milp.backend import Highs


def needs(name, module):
    missing = importlib.util.find_spec(module) is None
    return pytest.param(name, marks=pytest.mark.skipif(missing, reason=f"needs {module}"))


def program(name, executable):
    missing = not shutil.which(executable)
    return pytest.param(name, marks=pytest.mark.skipif(missing, reason=f"needs {executable}"))


GUROBI, SCIP = needs("gurobi", "gurobipy"), needs("scip_direct", "pyscipopt")
CBC, GLPK = program("cbc", "cbc"), program("glpk", "glpsol")


def solve(model, subsolver, **options):
    solver = pyo.SolverFactory("ddsbc")
    return solver.solve(model, timelimit=30, options={"subsolver": subsolver, **options}).ddsbc


def answering(method):
    """A back end that answers so."""
    return type("Mock", (Highs,), {"solve": method})


def assert_optimal(found, known):
    assert found.status == "optimal", found.notes
    assert found.best == pytest.approx(known, rel=1.1e-4)
    assert found.best - 1e-4 * abs(known) <= found.bound <= known + 1e-7 * abs(known)


def sparse_solution(term, bounds=(-4, 4)):
    """The least term over A x = b, with the basic solutions, at one of which it lies."""
    rng = np.random.default_rng(3)
    A, m = rng.normal(size=(3, 6)), pyo.ConcreteModel()
    b = A @ [1.5, 0, 0, -0.8, 0, 0]
    m.x = pyo.Var(range(6), bounds=bounds)
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: sum(A[i, j] * m.x[j] for j in m.x) == b[i])
    m.cost = pyo.Objective(expr=term(m.x))
    basic = [np.linalg.solve(A[:, s], b).round(12) for s in itertools.combinations(range(6), 3)]
    return m, A, b, basic
