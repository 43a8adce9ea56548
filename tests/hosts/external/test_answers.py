"""Other solvers under ddsbc, against enumeration and closed forms."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults, TerminationCondition
from scipy import optimize

from pyomo_ddnorm import (
    ScaleConstraint,
    capped_l1,
    huber_loss,
    l0,
    lp,
    mcp,
    norm,
    quantile_loss,
    scale,
    squared_loss,
)
from pyomo_ddnorm.hosts.external import backends, interfaces
from pyomo_ddnorm.hosts.highs.milp.backend import Highs
from pyomo_ddnorm.reformulate import rows
from pyomo_ddnorm.reformulate.backend import Answer, BackendError, Ending
from tests.hosts.external.models import (
    CBC,
    GLPK,
    GUROBI,
    SCIP,
    answering,
    assert_optimal,
    needs,
    solve,
    sparse_solution,
)
from tests.hosts.scip.functions import BUILT_IN

TERMS = {
    "l0": (l0, lambda x: 1.0 * (x != 0)),
    "half": (lambda x: lp(x, 0.5), lambda x: np.sqrt(abs(x))),
    "mcp": (lambda x: mcp(x, 1, 2), BUILT_IN["mcp"][1]),
    "capped": (lambda x: capped_l1(x, 0.7), BUILT_IN["capped"][1]),
    "own": (lambda x: scale(x, lambda t: 2.0 * (t > 0) + abs(t)), lambda x: 2 * (x > 0) + abs(x)),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("subsolver", ["highs", GUROBI, GLPK])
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


@pytest.mark.parametrize("subsolver", ["highs", GUROBI, CBC, GLPK])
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


@pytest.mark.parametrize("bounds", [None, (-1e7, 1e7)])
@pytest.mark.parametrize("subsolver", [GUROBI, needs("gurobi_persistent", "gurobipy"), SCIP])
def test_sos1_sets_stand_in_for_missing_and_huge_bounds(subsolver, bounds):
    assert_optimal(solve(sparse_solution(l0, bounds)[0], subsolver), 2)


def test_a_huge_bound_is_refused_without_sos1_sets():
    with pytest.raises(ValueError, match=r"'x\[0\]' has the \w+ bound .* too large"):
        solve(sparse_solution(l0, (-1e10, 1e10))[0], "highs")


@pytest.mark.parametrize("subsolver", ["highs", GUROBI])
def test_cuts_from_linear_rows_keep_the_best_vertex(subsolver, monkeypatch):
    """With x >= 0 the cuts bound a convex hull, and Gurobi gets them only in its callback."""
    rng, m, cuts = np.random.default_rng(2), pyo.ConcreteModel(), []
    A = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))][:-1]
    b, weights = A @ rng.uniform(1, 5, 12), rng.uniform(1, 3, 12)
    m.x = pyo.Var(range(12), bounds=(0, None))
    m.rows = pyo.Constraint(range(6), rule=lambda m, i: sum(A[i, j] * m.x[j] for j in m.x) == b[i])
    m.cost = pyo.Objective(expr=lp(m.x, 0.5, weights=weights))
    vertices = []
    for basis in map(list, itertools.combinations(range(12), 6)):
        if abs(np.linalg.det(A[:, basis])) > 0.5:
            vertices.append(x := np.zeros(12))
            x[basis] = np.linalg.solve(A[:, basis], b)
    vertices = [x for x in vertices if x.min() >= 0]
    known = min(weights @ np.sqrt(x) for x in vertices)
    real = rows.cut_rows
    monkeypatch.setattr(
        rows, "cut_rows", lambda some, width: cuts.extend(some) or real(some, width)
    )
    found = solve(m, subsolver, subsolver_options={"Cuts": 0} if subsolver == "gurobi" else None)
    assert_optimal(found, known)
    assert found.cuts["row"] > 0 and any(cut.kind == "row" for cut in cuts)
    best = min(vertices, key=lambda x: weights @ np.sqrt(x))
    point = np.r_[best, np.sqrt(best)]
    assert all(cut.coefficients @ point[cut.columns] <= cut.bound + 1e-9 for cut in cuts)
    assert not solve(m, subsolver, diagram="off").cuts.get("row")


@pytest.mark.parametrize("subsolver", ["highs", GUROBI])
def test_maximising_a_small_objective(subsolver):
    m, _, _, basic = sparse_solution(lambda x: -1e-7 * lp(x, 0.5))
    m.cost.sense = pyo.maximize
    known = -1e-7 * min(np.sqrt(abs(x)).sum() for x in basic)
    found = solve(m, subsolver, abs_gap=0)
    assert found.status == "optimal" and found.bound >= known * (1 + 1e-9)
    assert pyo.value(m.cost) == pytest.approx(known, rel=1e-4)


@pytest.mark.parametrize(
    ("subsolver", "kind"),
    [
        ("highs", "quantile"),
        *(pytest.param("gurobi", k, marks=GUROBI.marks) for k in ("huber", "norm")),
    ],
)
def test_other_losses_and_groups_of_one_row_each(subsolver, kind):
    """Each group is apart from the rest, so it is either 0 or best by a closed form."""
    y, m = np.array([3.0, -4.0, 0.3, 0.4]), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-9, 9) if subsolver == "highs" else None)
    groups = [norm([m.x[0], m.x[1]], 2), norm([m.x[2], m.x[3]], 2)]
    if kind == "quantile":
        cost, known = quantile_loss(np.eye(4), m.x, y, 0.25) + l0(groups), 1 + 0.25 * 0.7
    elif kind == "huber":
        cost, known = huber_loss(np.eye(4), m.x, y, 0.35) + l0(groups), 1 + 0.09 + 0.28 - 0.1225
    else:
        cost, known = squared_loss(np.eye(4), m.x, y) + capped_l1(groups, 1), 1 + 0.25
    m.cost = pyo.Objective(expr=cost)
    assert_optimal(solve(m, subsolver), known)


@pytest.mark.parametrize(
    ("ending", "bound", "status"),
    [
        (Ending.FINISHED, math.inf, "stalled"),
        (Ending.FINISHED, 2.5, "stalled"),
        (Ending.NO_OPTIMUM, -math.inf, "optimal"),
    ],
)
def test_a_false_claim_of_the_subsolver_is_not_passed_on(monkeypatch, ending, bound, status):
    m, *_ = sparse_solution(l0)
    m.x.set_values(dict(enumerate([1.5, 0, 0, -0.8, 0, 0])))
    monkeypatch.setattr(backends, "Highs", answering(lambda *_: Answer(ending, "so", bound)))
    options = {"subsolver": "highs", "diagram": "off"}
    found = pyo.SolverFactory("ddsbc").solve(m, warmstart=True, options=options).ddsbc
    assert (found.status, found.best) == (status, 2) and found.bound <= 2 and found.notes


@pytest.mark.parametrize("seed", range(4))
def test_a_false_optimum_of_a_nonlinear_model_is_refuted(monkeypatch, seed):
    """The subsolver's bound is the second best pair's Sharpe ratio."""
    rng = np.random.default_rng(seed)
    mean, variance = rng.uniform(0.05, 0.1, 8), rng.uniform(0.01, 0.04, 8)
    third, second, first = np.sort(mean**2 / variance)[-3:]
    right, claim = -math.sqrt(first + second), -math.sqrt(first + third)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 1))
    x = np.array(list(m.x.values()))
    m.all = pyo.Constraint(expr=sum(x) == 1)
    m.few = ScaleConstraint(expr=l0(x) <= 2)
    m.cost = pyo.Objective(expr=-(mean @ x) / pyo.sqrt(variance @ x**2))
    mock = answering(lambda *_: Answer(Ending.FINISHED, "optimal", claim))
    mock.is_global = True
    monkeypatch.setattr(backends, "Highs", mock)
    found = solve(m, "highs", presolve=False)
    assert found.status == "stalled" and "lies below it" in found.notes[0]
    assert found.bound <= right and found.best == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("value", [1.0, 2.0])
def test_the_last_iterate_of_a_stopped_lp_is_no_bound(monkeypatch, value):
    """As cplex_direct, xpress_direct and mosek_direct report it. The optimum is 0."""
    results = SolverResults()
    results.solver.termination_condition = TerminationCondition.maxIterations
    results.problem.lower_bound, results.problem.upper_bound = 1.0, value
    stopped = SimpleNamespace(available=lambda **_: True, solve=lambda *_, **__: results)
    monkeypatch.setattr(interfaces, "ClassicFactory", lambda _: stopped)
    monkeypatch.setattr(interfaces, "by_name", interfaces._Classic)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] + m.x[(i + 1) % 3] >= 2)
    m.cost = pyo.Objective(expr=sum(m.x.values()) - 3)
    found = solve(m, "cplex_direct")
    assert found.bound <= 0 and not any("set aside" in note for note in found.notes)


def test_a_refusal_in_a_later_round_keeps_the_point_and_the_bound(monkeypatch):
    m, _, _, basic = sparse_solution(lambda x: lp(x, 0.5))
    solves = itertools.count()

    def once(*given):
        if next(solves):
            raise BackendError("too large for the licence")
        return Highs.solve(*given)

    monkeypatch.setattr(backends, "Highs", answering(once))
    found = solve(m, "highs")
    assert found.status == "stalled" and "licence" in found.notes[0]
    assert 0 < found.bound <= min(np.sqrt(abs(x)).sum() for x in basic) <= found.best + 1e-9 < 9


@pytest.mark.parametrize("subsolver", [GUROBI])
def test_options_that_stop_gurobi_prove_nothing(subsolver):
    for options in ({"cutoff": 1.5}, {"TimeLimit": 0}, {"WorkLimit": 0}):
        found = solve(sparse_solution(l0)[0], subsolver, subsolver_options=options)
        assert found.status == "stalled" and found.bound <= 1.5


@pytest.mark.parametrize("subsolver", [GUROBI, SCIP])
def test_no_bound_is_taken_where_a_formula_has_huge_parts(subsolver):
    """Money in the millions under a root. The best mix of the last two costs sqrt(0.012)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    m.all = pyo.Constraint(expr=sum(m.x.values()) == 1e6)
    m.two = pyo.Constraint(expr=l0(m.x) <= 2)
    variance = 0.05 * m.x[0] ** 2 + 0.02 * m.x[1] ** 2 + 0.03 * m.x[2] ** 2
    m.cost = pyo.Objective(expr=(pyo.sqrt(variance) + m.x[0]) / 1e6)
    found = solve(m, subsolver, presolve=False)
    assert found.status == "stalled" and "too large" in found.notes[0]
    assert found.bound <= 0.012**0.5 <= found.best + 1e-9


@pytest.mark.parametrize("subsolver", [SCIP])
def test_infeasible_is_not_believed_where_a_formula_may_have_huge_parts(subsolver):
    """x = 60 and y = pi / 2 are best, and there exp(x) is infinite to a solver."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    m.row = pyo.Constraint(expr=pyo.log(1 + pyo.exp(m.x)) * pyo.sin(m.y) ** 2 >= 60)
    m.cost = pyo.Objective(expr=m.x + l0([m.x, m.y]))
    assert solve(m, subsolver, node_limit=50).bound <= 62 + 1e-6
