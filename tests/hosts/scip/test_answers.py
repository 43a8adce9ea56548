"""The scip host's answers, against enumeration and closed forms."""

import itertools
import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from pyomo_ddnorm import l0
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem, Sos
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.scad import Scad
from pyomo_ddnorm.search.plans import UnsupportedModelError
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve
from tests.hosts.scip.functions import BUILT_IN
from tests.hosts.scip.grid import Case, arrays, entries, squares

pytest.importorskip("pyscipopt")
X0, X1 = ("x", 0), ("x", 1)


def scip(problem, start=None, **options):
    return solve(problem, Settings(host="scip", time_limit=30, **options), start)


def assert_optimal(problem, value, point=None, start=None, **options):
    result = scip(problem, start, **options)
    assert result.status is Status.OPTIMAL, result.notes
    slack = 0 if value else 1e-9
    assert result.best == pytest.approx(value, rel=1e-4, abs=slack)
    assert result.best - 1e-4 * abs(value) - 1e-9 <= result.bound <= value + 1e-6 * abs(value)
    assert problem.is_feasible(result.point) and problem.objective(result.point) == result.best
    if point is not None:
        assert result.point == pytest.approx(point, rel=1e-3, abs=0)
    return result


def subset(matrix, target, k, **given):
    size = np.shape(matrix)[1]
    terms = entries(L0(), size, 0)
    given |= arrays(row_upper=[k])
    return Problem.create(size, losses=squares(matrix, target), entries=terms, **given)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("budgeted", [False, True])
def test_a_nonconvex_objective_agrees_with_enumeration(name, budgeted):
    seed = list(BUILT_IN).index(name) * 4 + 2 * budgeted + 1
    scale, function = BUILT_IN[name]
    case = Case(seed, function, budgeted, boxed=True, wave=2.0, integer=seed % 3 == 0)
    case.check(scip(case.problem(scale)))


@pytest.mark.parametrize("factor", [1e-8, 1e10])
@pytest.mark.parametrize("name", ["l0", "half", "scad"])
def test_the_size_of_the_objective_changes_nothing(name, factor):
    scale, function = BUILT_IN[name]
    case = Case(5, function, budgeted=name == "half", boxed=True, wave=2.0, factor=factor)
    result = scip(case.problem(scale), abs_gap=0)
    case.check(result)
    assert result.gap <= 1e-4


@pytest.mark.parametrize(("lower", "upper"), [(0.1, np.inf), (0.1, 0.1), (1e-12, 1)])
def test_a_variable_kept_off_zero_counts(lower, upper):
    box = arrays(lower=[lower, -np.inf], upper=[upper, np.inf])
    assert_optimal(subset(np.eye(2), [0, 3], 1, **box), 9 + lower**2)


def test_a_tiny_coefficient_is_not_dropped():
    data = arrays(rows=[[1, -1e-10]], row_upper=[0], upper=[np.inf, 1e10], linear=[-1, 0])
    assert_optimal(Problem.create(2, **data), -1)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        (("+", ("abs", ("+", X0, -1.5)), ("*", -1.0, ("abs", X1))), -3),
        (
            (
                "max",
                ("*", 2.0, X0),
                ("*", -1.0, ("max", X1, 1.0, 0.5)),
                ("+", 4.5, ("*", -1.0, X0)),
            ),
            3,
        ),
        (("+", ("/", 4.0, X0), X0, ("^", X1, 2.0)), 4.25),
        (("+", ("exp", X0), ("*", -2.0, X0), ("*", -1.0, ("log", X1))), 2 - math.log(12)),
        (("+", ("sin", ("*", 2.0, X0)), ("cos", ("*", 2.0, X1)), ("sqrt", 9.0)), 1),
        (("+", ("^", X0, X0), ("^", 2.0, X1)), math.sqrt(0.5) + math.sqrt(2)),
    ],
)
def test_every_operator(formula, value):
    box = arrays(lower=[0.5, 0.5], upper=[3, 3])
    assert_optimal(Problem.create(2, formulas={OBJECTIVE: formula}, **box), value)


@pytest.mark.parametrize("base", [-2.0, X0, ("+", X0, 0.5)])
def test_a_variable_power_of_a_negative_base_is_refused(base):
    box = arrays(lower=[-1, 1], upper=[1, 3], row_upper=[5])
    problem = Problem.create(2, formulas={0: ("^", base, X1)}, row_names=["tower"], **box)
    with pytest.raises(UnsupportedModelError, match="tower .*base .*negative"):
        scip(problem)


def test_a_term_beside_a_formula_in_one_row():
    data = arrays(lower=[0, 0], upper=[3, 3], linear=[-1, -1], row_upper=[2])
    formulas = {0: ("+", ("*", X0, X1), ("*", 0.25, X1, X1))}
    problem = Problem.create(2, entries=entries(Lp(0.5), 1, 0, 2.0), formulas=formulas, **data)
    assert_optimal(problem, -math.sqrt(8), [0, math.sqrt(8)])


@pytest.mark.parametrize(
    ("form", "value"),
    [([[1, -1], [-1, 1]], -2.5), ([[0, -1], [-1, 0]], -10.5), ([[2, 1], [1, 2]], 0)],
)
def test_quadratic_forms(form, value):
    data = arrays(lower=[0, 0], upper=[2, 2], linear=[-1, -1])
    terms, form = entries(L0(), 2, weight=0.75), sparse.csr_array(np.array(form, float))
    assert_optimal(Problem.create(2, quadratic=form, entries=terms, **data), value)


def test_logistic_loss():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((25, 3))
    labels = np.sign(matrix[:, 1] + rng.standard_normal(25))
    least = min(
        optimize.minimize_scalar(lambda b, a=a: np.logaddexp(0, -labels * a * b).sum()).fun
        for a in matrix.T
    )
    fit = squares(matrix, labels, kind="logistic")
    terms = entries(L0(), 3, 0)
    assert_optimal(Problem.create(3, losses=fit, entries=terms, **arrays(row_upper=[1])), least)


@pytest.mark.parametrize(("level", "point"), [(1, [3, 0, 0, 0]), (2, [0, 0, 2.5, 2])])
def test_ordered_sets(level, point):
    target = np.array([3, 0.5, 2.5, 2])
    sets = (Sos("s", level, np.arange(4)),)
    problem = Problem.create(4, losses=squares(np.eye(4), target), sos=sets)
    assert_optimal(problem, ((target - point) ** 2).sum(), point)


@pytest.mark.parametrize("scale", [L0(), Lp(0.5), Lp(0.95), Scad(1, 3), Lp(1)], ids=repr)
def test_a_slow_penalty_does_not_stop_a_ray(scale):
    rows = arrays(rows=[[1, -1]], row_lower=[1], row_upper=[1], linear=[-3, 0])
    result = scip(Problem.create(2, entries=entries(scale, 2), **rows))
    assert (result.status, result.bound) == (Status.UNBOUNDED, -math.inf)
    assert result.point[0] - result.point[1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("p", "weight", "value"),
    [(1, 4, 0), (1.1, 1, -3 / 11 * (3 / 1.1) ** 10), (1.5, 1, -4), (2, 1, -2.25)],
)
def test_a_fast_penalty_stops_a_ray(p, weight, value):
    terms = entries(Lp(p), 1, weight=weight)
    assert_optimal(Problem.create(1, entries=terms, **arrays(linear=[-3])), value)


def test_a_limit_stops_a_ray():
    rows = arrays(rows=[[1, -1], [0, 0]], row_upper=[2, 1], linear=[-1, 0])
    assert_optimal(Problem.create(2, entries=entries(L0(), 2, 1), **rows), -2, [2, 0])


def test_a_ray_below_the_root_is_not_dropped():
    """SCIP itself would go on to the next node, and call the best of the rest optimal."""
    terms = Entries((Lp(1), Scad(1e-3, 3)), *np.array([[0, 1], [0, 0]]), np.ones(2), np.r_[-1, 0])
    result = scip(Problem.create(1, entries=terms, **arrays(linear=[2], row_upper=[1])))
    assert (result.status, result.bound) == (Status.UNBOUNDED, -math.inf)


def test_a_bound_beyond_scips_infinity_is_no_proof_of_a_ray():
    result = scip(Problem.create(1, **arrays(linear=[-1], upper=[1e30])))
    assert result.status is Status.STALLED and result.bound <= -1e30


def test_a_faint_integer_column():
    rng = np.random.default_rng(0)
    matrix, target = rng.standard_normal((4, 2)) * [1e3, 1e-4], rng.standard_normal(4)
    residual = np.linalg.lstsq(matrix[:, 1:], target - 0.2 * matrix[:, 0], rcond=None)[1][0]
    given = {"integer": np.array([False, True]), **arrays(lower=[0.2, -np.inf])}
    assert_optimal(subset(matrix, target, 2, **given), residual)


def test_a_ray_without_a_feasible_point_is_infeasible():
    rows = arrays(rows=[[1, 1, 0], [1, -1, 0], [0, 0, 0]], linear=[0, 0, -1])
    sides = arrays(row_lower=[3, 1, -np.inf], row_upper=[3, 1, 1])
    result = scip(Problem.create(3, entries=entries(L0(), 2, 2), **rows, **sides))
    assert (result.status, result.point) == (Status.INFEASIBLE, None)


def test_a_ray_through_a_scale_constraint():
    data = arrays(rows=[[0, -1]], row_upper=[0], linear=[-1, 1])
    result = scip(Problem.create(2, entries=entries(Lp(0.5), 1, 0), **data))
    assert (result.status, result.bound) == (Status.UNBOUNDED, -math.inf)


@pytest.mark.parametrize(
    ("formula", "lower", "upper"),
    [
        (("*", -1.0, ("log", X0)), 1, np.inf),
        (("log", X0), 0, 1),
        (("/", -1.0, X0), 0, 1),
    ],
)
def test_a_pole_or_a_slow_fall_gets_no_bound(formula, lower, upper):
    box = arrays(lower=[lower], upper=[upper])
    result = scip(Problem.create(1, formulas={OBJECTIVE: formula}, **box))
    assert (result.status, result.bound) == (Status.STALLED, -math.inf)
    assert any("may be unbounded" in note for note in result.notes)


@pytest.mark.parametrize(
    "formulas",
    [
        {OBJECTIVE: ("*", X0, X1)},
        {OBJECTIVE: ("^", X0, 3.0)},
        {OBJECTIVE: ("*", -1.0, ("^", X0, 2.0))},
        {OBJECTIVE: X0, 0: ("+", ("^", X0, 2.0), ("*", -1.0, X1))},
    ],
)
def test_a_nonlinear_fall_is_unbounded(formulas):
    data = arrays(row_upper=[0]) | {"entries": entries(L0(), 2)}
    result = scip(Problem.create(2, formulas=formulas, **data))
    assert (result.status, result.bound) == (Status.UNBOUNDED, -math.inf)


@pytest.mark.parametrize(
    ("formulas", "side", "optimum"),
    [
        ({OBJECTIVE: ("*", -1.0, ("exp", X0)), 0: X0}, 50, -math.exp(50)),
        ({OBJECTIVE: ("*", -1.0, X0), 0: ("log", X0)}, 60, -math.exp(60)),
        ({0: ("*", -1e-25, ("^", X0, 2.0))}, -1, 0),
    ],
)
def test_an_optimum_beyond_scips_infinity_gets_no_false_verdict(formulas, side, optimum):
    problem = Problem.create(1, formulas=formulas, **arrays(row_upper=[side]))
    result = solve(problem, Settings(host="scip", time_limit=0.5))
    assert result.status not in (Status.UNBOUNDED, Status.INFEASIBLE)
    assert result.bound <= optimum


def test_a_cost_beyond_scips_infinity_is_a_status():
    fit, rows = squares(np.eye(2), [1, 2]), arrays(rows=[[1, 1]], row_lower=[1])
    result = scip(Problem.create(2, losses=fit, entries=entries(L0(), 2, weight=1e25), **rows))
    assert result.status is Status.STALLED and result.bound <= 1e25 <= result.best
    assert "too far apart" in result.notes[0]


def test_bounds_keep_nearly_dependent_columns_harmless():
    matrix, target = [[1, 1], [0, 1e-11]], [1, 1]
    free = scip(subset(matrix, target, 2))
    assert free.bound <= 0 and (free.status is Status.OPTIMAL or "dependent" in free.notes[-1])
    assert_optimal(subset(matrix, target, 2, **arrays(lower=[-9, -9], upper=[9, 9])), 1)


def test_without_pyscipopt_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    formulas = {1: ("exp", X0), 2: ("exp", X0)}
    names = ["flow", "heat", "mass"]
    problem = Problem.create(1, formulas=formulas, row_names=names, **arrays(row_upper=[1, 2, 3]))
    with pytest.raises(UnsupportedModelError, match=r"heat is nonlinear.*pip install pyscipopt"):
        solve(problem, Settings(host="scip"))


def test_a_large_problem_gets_a_good_point_before_scip_starts(monkeypatch):
    """Each pair has x y <= 1, and at most 30 of 300 variables may be used: the 30 best singles."""
    from pyomo_ddnorm.hosts.scip import driver

    monkeypatch.setattr(driver, "_run_until_closed", lambda *_: None)
    gains = np.repeat(np.linspace(1, 2, 150), 2) * np.tile([1, 0.1], 150)
    pairs = {i: ("*", ("x", 2 * i), ("x", 2 * i + 1)) for i in range(150)}
    data = arrays(lower=[0] * 300, upper=[2] * 300, linear=-gains, row_upper=[1] * 150 + [30])
    result = scip(Problem.create(300, formulas=pairs, entries=entries(L0(), 300, 150), **data))
    assert result.best == pytest.approx(-2 * np.sort(gains)[-30:].sum())
    assert -math.inf < result.bound <= result.best and np.count_nonzero(result.point) == 30


@pytest.mark.parametrize("seed", [0, 1, 9, 10])
def test_a_variable_that_several_rows_count(seed):
    """Each x has a fee, a least lot, and limits on pairs. SCIP may raise a count that is free."""
    rng, size = np.random.default_rng(seed), 5
    pairs, limits = np.array([rng.permutation(size)[:2] for _ in range(3)]), [1, 2, 2]
    lots, fees, gains = (rng.uniform(*ends, size) for ends in ((0.2, 0.6), (0.1, 0.6), (1, 3)))
    room, each = rng.uniform(0.5, 2, (1, size)), np.arange(size)
    variables = np.r_[each, pairs.ravel(), each]
    owners = np.r_[each, size + np.repeat(np.arange(3), 2), np.full(size, OBJECTIVE)]
    terms = Entries((L0(),), 0 * variables, variables, np.r_[lots, np.ones(6), fees], owners)
    data = arrays(lower=[0] * size, upper=[1] * size, linear=-gains)
    data |= arrays(rows=np.r_[-np.eye(size), np.zeros((3, size)), room])
    data |= arrays(row_upper=[0] * size + limits + [2.2])
    known = 0.0
    for used in map(np.array, itertools.product([0, 1], repeat=size)):
        if (used[pairs].sum(axis=1) <= limits).all():
            found = optimize.linprog(-gains, room, [2.2], bounds=np.c_[lots * used, used])
            known = min(known, found.fun + fees @ used) if found.success else known
    assert_optimal(Problem.create(size, entries=terms, **data), known, presolve=False)


def test_a_variable_that_levels_off_under_a_log_gets_a_fit_unit():
    """The target is met most cheaply by the first variable alone, at e - 1 times the scale."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    gains = (gain * 1e7 * pyo.log(1 + m.x[j] / 1e7) for j, gain in enumerate([1, 0.5, 0.1]))
    m.target = pyo.Constraint(expr=sum(gains) >= 1e7)
    m.one = pyo.Constraint(expr=l0(m.x) <= 1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 1000}).ddsbc
    least = 1e7 * (np.e - 1)
    assert found.status == "optimal" and found.bound <= least * (1 + 1e-6)
    assert [v.value for v in m.x.values()] == pytest.approx([least, 0, 0], rel=1e-4)
