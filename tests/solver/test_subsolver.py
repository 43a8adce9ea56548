"""Other solvers under ddsbc, against enumeration and closed forms."""

import importlib.util
import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from pyomo_ddnorm import ScaleConstraint, capped_l1, l0, lp, mcp, scale, squared_loss
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.solver.subsolver.segments import Segments
from tests.hosts.scip.functions import BUILT_IN


def needs(name, module):
    missing = importlib.util.find_spec(module) is None
    return pytest.param(name, marks=pytest.mark.skipif(missing, reason=f"needs {module}"))


GUROBI, SCIP = needs("gurobi", "gurobipy"), needs("scip_direct", "pyscipopt")
TERMS = {
    "l0": (l0, lambda x: 1.0 * (x != 0)),
    "half": (lambda x: lp(x, 0.5), lambda x: np.sqrt(abs(x))),
    "mcp": (lambda x: mcp(x, 1, 2), BUILT_IN["mcp"][1]),
    "capped": (lambda x: capped_l1(x, 0.7), BUILT_IN["capped"][1]),
    "own": (lambda x: scale(x, lambda t: 2.0 * (t > 0) + abs(t)), lambda x: 2 * (x > 0) + abs(x)),
}


def solve(model, subsolver, **options):
    solver = pyo.SolverFactory("ddsbc")
    return solver.solve(model, timelimit=30, options={"subsolver": subsolver, **options}).ddsbc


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


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("subsolver", ["highs", GUROBI])
def test_a_concave_term_over_linear_rows(subsolver, name):
    term, plain = TERMS[name]
    m, A, b, basic = sparse_solution(term)
    components = list(m.component_objects())
    found = solve(m, subsolver)
    assert_optimal(found, min(plain(x).sum() for x in basic if abs(x).max() <= 4))
    x = np.array([v.value for v in m.x.values()])
    assert A @ x == pytest.approx(b, abs=1e-6) and plain(x).sum() == pytest.approx(found.best)
    assert found.host == subsolver and list(m.component_objects()) == components


@pytest.mark.parametrize("subsolver", [GUROBI, SCIP])
def test_best_subset_with_free_variables(subsolver):
    rng = np.random.default_rng(0)
    X, y, m = rng.normal(size=(20, 6)), rng.normal(size=20), pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    m.few = ScaleConstraint(expr=l0(m.x) <= 2)
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, y))
    known = min(np.linalg.lstsq(X[:, s], y)[1][0] for s in itertools.combinations(range(6), 2))
    assert_optimal(solve(m, subsolver), known)
    assert sum(v.value != 0 for v in m.x.values()) == 2


def test_a_missing_bound_is_refused_by_name_unless_a_point_implies_one():
    m, _, _, basic = sparse_solution(l0, bounds=None)
    with pytest.raises(ValueError, match=r"'x\[0\]' has no finite upper bound.*'highs'"):
        solve(m, "highs")
    assert all(v.value is None and v.bounds == (None, None) for v in m.x.values())
    m.cost.set_value(lp(m.x, 0.5))
    assert_optimal(solve(m, "highs"), min(np.sqrt(abs(x)).sum() for x in basic))


@pytest.mark.parametrize("subsolver", ["highs", "appsi_highs", GUROBI])
def test_a_convex_term_stops_a_ray(subsolver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=lp([m.x], 1.5) - 30 * m.x)
    assert_optimal(solve(m, subsolver), -4000)


@pytest.mark.parametrize("subsolver", [GUROBI])
def test_a_model_with_exp_and_log(subsolver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 5))
    gains = 3 * pyo.log(1 + m.x[0]) - 2 * pyo.exp(-m.x[1]) - 0.8 * sum(m.x.values())
    m.cost = pyo.Objective(expr=lp(m.x, 0.5) / 2 - gains)
    first = optimize.minimize_scalar(
        lambda t: t**0.5 / 2 + 0.8 * t - 3 * math.log1p(t), bounds=(1, 5), method="bounded"
    )
    grid = np.linspace(0, 5, 50_001)
    second = (grid**0.5 / 2 + 0.8 * grid + 2 * np.exp(-grid)).min()
    assert_optimal(solve(m, subsolver), first.fun + second)


@pytest.mark.parametrize("subsolver", ["highs", GUROBI])
def test_infeasible_and_unbounded(subsolver):
    m, *_ = sparse_solution(lambda x: x[1])
    m.few = ScaleConstraint(expr=l0(m.x) <= 1)
    assert solve(m, subsolver).status == "infeasible"
    m.few.set_value(l0(m.x) <= 2)
    m.free = pyo.Var()
    m.cost.set_value(m.free)
    assert solve(m, subsolver).status == "unbounded"


@pytest.mark.parametrize("subsolver", [GUROBI])
def test_gurobi_gets_cuts_and_callbacks(subsolver):
    rng, m, seen = np.random.default_rng(1), pyo.ConcreteModel(), []
    gains, weights = rng.uniform(1, 2, 8), rng.uniform(1, 2, 8)
    m.x = pyo.Var(range(8), bounds=(0, 1))
    m.room = ScaleConstraint(expr=lp(m.x, 0.5, weights=weights) <= 4.4)
    m.cost = pyo.Objective(expr=-sum(gains[j] * m.x[j] for j in m.x))
    known = 0.0
    for full in map(np.array, itertools.product([False, True], repeat=8)):
        if (left := 4.4 - weights[full].sum()) >= 0:
            rest = (gains * np.minimum(left / weights, 1) ** 2)[~full].max()
            known = max(known, gains[full].sum() + rest)
    plain = {"Presolve": 0, "Cuts": 0, "Heuristics": 0}
    hear = {"incumbent_callback": lambda values, best, bound: seen.append(best)}
    found = solve(m, subsolver, subsolver_options=plain, **hear)
    assert_optimal(found, -known)
    assert found.cuts["diagram"] > 0 and seen[-1] == found.best
    with pytest.raises(ZeroDivisionError):
        solve(m, subsolver, subsolver_options=plain, cut_callback=lambda _: 1 / 0)
    with pytest.raises(ValueError, match="'gurobi' refused.*Presolv"):
        solve(m, subsolver, subsolver_options={"Presolv": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsolver": "gurobee"}, "'gurobee' is not among"),
        ({"subsolver": "ddsbc"}, "'ddsbc' is not among the other"),
        ({"subsolver": "highs", "host": "scip"}, "'host' .* rules out 'subsolver'"),
        ({"subsolver": None, "subsolver_options": {"a": 1}}, "needs a 'subsolver'"),
        ({"subsolver": "highs", "subsolver_options": 3}, "must be a dict"),
        ({"subsolver": "highs"}, "'highs' refused the model"),
    ],
)
def test_errors_name_their_cause(options, message):
    m, *_ = sparse_solution(lambda x: l0(x) + pyo.exp(x[0]))
    with pytest.raises(ValueError, match=message):
        solve(m, **options)


def test_a_solver_that_is_not_installed(monkeypatch):
    monkeypatch.setattr(type(pyo.SolverFactory("glpk")), "available", lambda *_, **__: False)
    with pytest.raises(ValueError, match="'glpk' is not installed"):
        solve(sparse_solution(l0)[0], "glpk")


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("farthest", [3.0, math.inf])
def test_segments_lie_below_and_sharpen(name, farthest):
    function, plain = BUILT_IN[name]
    entries = Entries((function,), np.zeros(1, int), np.zeros(1, int), np.ones(1), np.full(1, -1))
    segments, sizes = Segments(entries, keeps_squares=False), np.r_[0, np.geomspace(1e-4, 3, 200)]

    def values(t):
        lines = segments.of(0, False, 0.0, farthest)
        return min(a + b * t for start, end, a, b, _ in lines if start <= t <= end)

    for _ in range(12):
        segments.sharpen(np.array([1.1]), np.zeros(1), np.array([farthest]), is_bent=False)
    assert (np.array([values(t) for t in sizes]) <= plain(sizes) + 1e-12).all()
    assert values(1.1) == pytest.approx(plain(np.array(1.1)), rel=1e-6)


@pytest.mark.parametrize("subsolver", [GUROBI, SCIP])
def test_sos1_sets_stand_in_for_bounds(subsolver):
    assert_optimal(solve(sparse_solution(l0, bounds=None)[0], subsolver), 2)
