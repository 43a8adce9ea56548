"""The problem that is read agrees with Pyomo's own evaluation, and has the shape that is fast."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunction
from scipy import sparse

import pyomo_ddnorm as dd
from pyomo_ddnorm.modeling.points import start_point
from pyomo_ddnorm.modeling.reader import read_constraint, read_model
from pyomo_ddnorm.scales.l0 import L0

RNG = np.random.default_rng(0)
X, Y, Q = RNG.normal(size=(6, 4)), RNG.normal(size=6), RNG.normal(size=(4, 4))
SIGNS = np.sign(Y)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-3, 3))
    m.y = pyo.Var()
    m.fixed = pyo.Var(initialize=0.7)
    m.fixed.fix()
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.fit = pyo.Expression(range(6), rule=lambda m, i: sum(X[i, j] * m.x[j] for j in m.x))
    return m


def points(m, reading):
    """Random points, each put into the model too."""
    rng = np.random.default_rng(1)
    for _ in range(5):
        for variable in (*m.x.values(), m.y):
            if not variable.fixed:
                variable.value = float(rng.uniform(-2, 2) * (rng.random() < 0.7))
        yield start_point(reading, lambda variable: variable.value)


LOSSES = {
    "whole": lambda m: dd.squared_loss(X, m.x, Y, intercept=m.y, weights=abs(Y)) / 12,
    "params": lambda m: dd.squared_loss(X, m.x, [m.p] * 6, intercept=2 * m.p, weights=m.p),
    "fixed column": lambda m: dd.squared_loss(X, m.x, Y, intercept=m.fixed),
    "repeated": lambda m: dd.squared_loss(X, [m.x[0], m.x[0], m.x[1], m.y], Y),
    "affine": lambda m: dd.squared_loss(sparse.csr_array(X), [m.y / 3, m.y - m.x[0], 2, m.p], Y),
    "logistic": lambda m: m.p * dd.logistic_loss(X, m.x, SIGNS, intercept=m.y + 1),
    "by hand": lambda m: sum((Y[i] - m.fit[i] - m.y) ** 2 for i in range(6)) / (2 * 6),
    "e * e": lambda m: sum((Y[i] - m.fit[i]) * (Y[i] - m.fit[i]) for i in range(6)),
    "w * e * e": lambda m: sum(0.3 * (Y[i] - m.fit[i]) * (Y[i] - m.fit[i]) for i in range(6)),
    "far centre": lambda m: (m.y - 1e8) ** 2,
    "logistic by hand": lambda m: sum(pyo.log(1 + pyo.exp(-Y[i] * m.fit[i] + 1)) for i in range(6)),
}
POLYNOMIALS = {
    "linear": lambda m: m.p * (m.x[0] - 2 * m.y) / m.fixed + m.fixed * m.x[1] - pyo.exp(m.fixed),
    "form": lambda m: sum(Q[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x) + m.y**2,
    "products": lambda m: (m.x[0] + 1) * (m.fit[0] - m.p) - (m.x[1] + m.y) ** 2 + m.y * m.y,
    "ridge": lambda m: m.p * sum((x - 1) ** 2 for x in m.x.values()) + (2 * m.y) ** 2.0,
    "powers": lambda m: m.y**1 + m.x[0] ** (m.p - 1.5) + m.x[1] ** (m.p + 0.5) + m.fixed**3,
    "if": lambda m: pyo.Expr_if(m.fixed >= 1, m.y, 2 * m.y),
    "zero": lambda m: (m.p - 1.5) * pyo.exp(m.y) + m.x[0] + (m.fixed - 0.7) * dd.l0(m.x),
}
TERMS = {
    "mixed": lambda m: dd.l0(m.x) + m.p * dd.scad(m.x, m.p, 3) + dd.mcp(m.x, [1, 2, 3, 4], 2) - m.y,
    "stretched": lambda m: sum(
        term([-2 * m.x[0], m.x[1] / 4, m.fixed * m.y])
        for term in (dd.l0, lambda x: dd.lp(x, 0.5), lambda x: dd.log_sum(x, 0.1))
    ),
    "differences": lambda m: dd.capped_l1((m.x[i] - m.x[i + 1] for i in range(3)), 1),
    "general": lambda m: dd.lp([m.fit[0] - 1, m.y - m.p, m.y - m.y, m.fixed, 0], 0.5),
    "own": lambda m: dd.scale([m.y, -m.x[0], m.fixed], lambda t: t if t > 0 else -2 * t),
    "abs": lambda m: (
        dd.l0(abs(x) for x in m.x.values())
        + dd.scad(
            [abs(m.y - m.p), -2 * abs(m.fit[0]) / m.p, abs(-abs(3 * m.y)), abs(m.fixed)], 1, 3
        )
        + dd.norm([abs(m.y), 2 * abs(m.x[0] - m.x[1])], math.inf)
        + dd.lp((m.p - 1.5) * abs(m.y), 0.5)
    ),
    "own of abs": lambda m: dd.scale(
        [abs(m.y), -3 * abs(m.x[0] + 1), m.x[1]], lambda t: t if t > 0 else -2 * t
    ),
    "groups": lambda m: (
        dd.l0([dd.norm(m.x, 2), dd.norm([m.y, m.fixed], 2), dd.norm([m.y - 1, m.x[0]], 0), m.y])
        + dd.scad([-2 * dd.norm(m.x, 1), dd.norm([m.y], 3, weights=2), dd.norm([m.p], 2)], 1, 3)
        + dd.mcp(dd.norm([dd.norm(m.x, math.inf), m.y, m.fixed], math.inf), 2, 3)
        + dd.lp(dd.norm(m.x, 2), 2)
    ),
    "norms": lambda m: dd.norm(m.x, 0) + dd.norm(m.x, 1) + 2 * dd.norm([m.y, m.fixed], math.inf),
    "norm^p": lambda m: dd.norm([m.y, m.x[0], m.fixed], 2, weights=[1, 2, 3]) ** 2,
    "fixed multiplier": lambda m: m.fixed * dd.l0(m.x, weights=[m.p, 0, 1, 2]),
}
NONLINEAR = {
    "functions": lambda m: (
        sum(f(m.y / 3) for f in (pyo.exp, pyo.sin, pyo.cos, pyo.tan, pyo.sinh, pyo.cosh, abs))
        + sum(f(m.y / 3) for f in (pyo.tanh, pyo.asinh, pyo.atanh))
        + sum(f(m.y + 4) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh))
    ),
    "extremes": lambda m: (
        MaxExpression((m.y, m.fit[0] ** 2, 0.5))
        - 2 * MinExpression((m.x[0], m.p - m.y))
        + MinExpression((m.fixed, m.p))
    ),
    "algebra": lambda m: m.x[0] * m.x[1] * m.y + m.y**3 + 2**m.y + m.x[0] / (m.y + 5),
    "negative loss": lambda m: -dd.squared_loss(X, m.x, Y) - pyo.log(1 + pyo.exp(m.y)),
    "inner loss": lambda m: pyo.sqrt(dd.logistic_loss(X, m.x, SIGNS, intercept=0.5)),
}
EVERYTHING = LOSSES | POLYNOMIALS | TERMS | NONLINEAR


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", EVERYTHING)
def test_objectives(m, name, sense):
    m.cost = pyo.Objective(expr=int(sense) * EVERYTHING[name](m), sense=sense)
    reading = read_model(m)
    problem = reading.problem
    assert bool(problem.formulas) == (name in NONLINEAR)
    assert len(problem.losses) == (name in LOSSES)
    assert name not in LOSSES or problem.quadratic is None
    for point in points(m, reading):
        assert reading.sign * problem.objective(point) == pytest.approx(pyo.value(m.cost), 1e-12)
        assert problem.is_feasible(point)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("name", EVERYTHING)
def test_constraints(m, name, side):
    body = EVERYTHING[name](m)
    m.limit = dd.ScaleConstraint(expr=body <= 50 * m.p if side > 0 else -body >= -50 * m.p)
    reading = read_constraint(m.limit)
    problem = reading.problem
    assert problem.row_name(0) == "limit"
    for point in points(m, reading):
        activity = problem.activities(point)[0]
        slack = min(problem.row_upper[0] - activity, activity - problem.row_lower[0])
        assert slack == pytest.approx(m.limit.slack(), 1e-12)


@pytest.mark.parametrize("p", [0, 0.1, 0.5, 1, 2, 10, math.inf])
@pytest.mark.parametrize("radius", [-1, 0.5, 1.9, 3.1, 1e4])
def test_norm_balls_hold_the_same_points(m, p, radius):
    m.p = radius
    entries = [*m.x.values(), m.fixed]
    m.ball = dd.ScaleConstraint(expr=2 * dd.norm(entries, p, weights=[1, 2, 1, 0, 1]) <= 2 * m.p)
    reading = read_model(m)
    for point in points(m, reading):
        kept = all(point[j] == x.value for j, x in reading.columns.variables())
        inside = not reading.contradiction and kept and reading.problem.is_feasible(point)
        assert inside == (m.ball.slack() >= 0)


def test_squares_of_one_variable_are_ridge(m):
    m.cost = pyo.Objective(expr=POLYNOMIALS["ridge"](m))
    problem = read_model(m).problem
    assert problem.quadratic is None
    assert sorted(problem.ridge) == [1.5, 1.5, 1.5, 1.5, 4]


def test_a_multiple_of_a_variable_needs_no_row(m):
    m.few = dd.ScaleConstraint(expr=dd.l0(0.1 * x for x in m.x.values()) <= 2)
    problem = read_model(m).problem
    assert (problem.size, len(problem.row_upper), problem.entries.scales) == (4, 1, (L0(),))


def test_equal_arguments_share_a_bounded_variable(m):
    m.cost = pyo.Objective(expr=dd.l0(m.x[0] - 2 * m.x[1] + 1) + dd.lp(1 - 2 * m.x[1] + m.x[0], 1))
    problem = read_model(m).problem
    assert (problem.size, problem.lower[2], problem.upper[2]) == (3, -8, 10)


def test_the_matrix_is_never_copied_again(m):
    m.cost = pyo.Objective(expr=dd.squared_loss(X, m.x, Y, intercept=m.y))
    matrix = read_model(m).problem.losses[0].matrix
    assert matrix.flags.f_contiguous and not matrix.flags.writeable
    m.x[1].fix(2)
    assert read_model(m.clone()).problem.losses[0].matrix is matrix


def test_an_equal_matrix_keeps_its_identity(m):
    m.cost = pyo.Objective(expr=m.p * LOSSES["by hand"](m))
    matrix = read_model(m).problem.losses[0].matrix
    m.p = 4
    assert read_model(m, [matrix]).problem.losses[0].matrix is matrix
    m.fit[5] += m.x[3]
    assert read_model(m, [matrix]).problem.losses[0].matrix is not matrix


def test_a_problem_pickles_without_its_model(m):
    m.few = dd.ScaleConstraint(expr=dd.l0([m.y, m.x[0] - 1]) <= 1)
    data = pickle.dumps(read_model(m).problem)
    assert b"pyomo.core" not in data
    assert pickle.loads(data).variable_names == ["y", "x[0]", "x[0] - 1"]


def test_fixed_entries_may_use_up_a_budget_exactly(m):
    m.few = dd.ScaleConstraint(expr=dd.lp([0.1, 0.2, m.y], 1) <= 0.3)
    reading = read_model(m)
    assert not reading.contradiction and reading.problem.is_feasible(np.zeros(1))


def test_a_long_chain_of_nested_sums(m):
    chain = m.y
    for _ in range(5000):
        chain = 0.5 * (chain + m.x[0])
    m.cost = pyo.Objective(expr=chain)
    assert sorted(read_model(m).problem.linear) == pytest.approx([0, 1])


def falling(t):
    return abs(t) / (1 + t * t)


@pytest.mark.parametrize(
    ("relation", "message"),
    [
        (lambda m: dd.l0(m.x) >= 1, r"l0\(x\[0\]\) is bounded from below"),
        (lambda m: dd.l0(m.x) == dd.l0(m.y), "a variable and an equation of its own"),
        (lambda m: m.y == dd.norm(m.x, 2) - dd.l0(m.y), "none is a norm"),
        (lambda m: dd.lp(m.x, 0.5) >= 1, r"out with abs\(\) and powers"),
        (lambda m: (1, dd.l0(m.x), 2), "small side.*give each entry a binary"),
        (lambda m: dd.l0(m.x) <= dd.l0(m.y), r"l0\(y\) is bounded from below"),
        (lambda m: dd.norm(m.x, 2) >= 1, "small side"),
        (lambda m: dd.l0(m.x, weights=[1, 1, 1 - m.p, 1]) <= 1, r"x\[2\].*negative weight"),
        (lambda m: dd.l0(m.x[0] * m.y) <= 1, r"x\[0\]\*y of l0\(\) is not linear"),
        (lambda m: dd.l0(abs(m.y) - 1) <= 1, "not linear"),
        (lambda m: dd.l0(dd.norm(m.x, 2) - 1) <= 1, "not linear, nor a norm"),
        (lambda m: dd.mcp(dd.norm(m.x, 0), 1, 2) <= 1, "only l0 takes as an entry"),
        (lambda m: dd.l0(dd.lp(m.y, 1)) <= 1, "not linear"),
        (lambda m: m.y * dd.l0(m.x) <= 1, "inside a nonlinear expression"),
        (lambda m: dd.l0(m.x) ** 2 <= 1, "inside a nonlinear expression"),
        (lambda m: dd.norm(m.x, 0.5) >= m.y, "bounded from below"),
        (lambda m: dd.norm(m.x, 2) ** 3 <= 1, "no power but its own p"),
        (lambda m: dd.scad(m.x, 1, m.p) <= 1, r"gamma > 2, not 1.5.*x\[0\]"),
        (lambda m: dd.scad(m.x, m.y, 3) <= 1, "parameter y .* is a variable"),
        (lambda m: dd.scad(m.x, 2 * m.unset, 3) <= 1, "Param 'unset' has no value"),
        (lambda m: dd.l0(m.x) <= m.unset, "Param 'unset' has no value"),
        (lambda m: dd.scale(m.x, falling) <= 1, "falling is not a scale function"),
        (lambda m: dd.scale(m.x, math.log) <= 1, "raises ValueError"),
        (lambda m: m.nan * m.y + m.x[0] <= 1, "coefficient of y is nan"),
        (lambda m: m.nan * dd.l0(m.y) <= 1, "is nan"),
        (lambda m: dd.l0(m.y - m.nan) <= 1, "constant nan"),
        (lambda m: m.y <= m.nan, "upper bound is nan"),
        (lambda m: m.y / (m.p - 1.5) <= 1, "division by zero|divides by zero|no real value"),
        (lambda m: m.y + pyo.log(-m.fixed) <= 1, "no real value"),
        (lambda m: pyo.floor(m.y) <= 1, r"floor\(\) of a variable"),
        (lambda m: pyo.Expr_if(m.y >= 0, 1, 2) <= 1, "not supported"),
        (lambda m: m.blank + m.y <= 1, "'blank' is fixed, but has no value"),
        (lambda m: m.even + m.y <= 1, "domain of variable 'even'"),
    ],
)
def test_bad_constraints_are_named(m, relation, message):
    m.unset, m.nan = pyo.Param(mutable=True), pyo.Param(mutable=True, initialize=math.nan)
    m.blank, m.even = pyo.Var(), pyo.Var(domain=pyo.RangeSet(0, 10, 2))
    m.blank.fix()
    m.limit = dd.ScaleConstraint(["a"], rule=lambda m, _: relation(m))
    with pytest.raises(ValueError, match=r"constraint 'limit\[a\]': .*(" + message + ")"):
        read_model(m)


def test_bad_objectives_are_named(m):
    m.gain = pyo.Objective(expr=dd.l0(m.x), sense=pyo.maximize)
    with pytest.raises(ValueError, match=r"objective 'gain': l0\(x\[0\]\) is maximised"):
        read_model(m)
    m.cost = pyo.Objective(expr=dd.norm(m.x, 2))
    with pytest.raises(ValueError, match="several active objectives .'gain', 'cost'."):
        read_model(m)
    m.gain.deactivate()
    m.cost.sense = pyo.maximize
    with pytest.raises(ValueError, match=r"objective 'cost': norm.* is maximised"):
        read_model(m)


def test_unknown_components_are_refused_by_name(m):
    m.either = Disjunction(expr=[[m.y <= 0], [m.y >= 1]])
    with pytest.raises(ValueError, match="Disjunct.* 'either.* is not supported"):
        read_model(m)
    logic = pyo.ConcreteModel()
    logic.b = pyo.BooleanVar()
    logic.fact = pyo.LogicalConstraint(expr=~logic.b)
    with pytest.raises(ValueError, match="LogicalConstraint 'fact'"):
        read_model(logic)
    with pytest.raises(ValueError, match="abstract"):
        read_model(pyo.AbstractModel())


@pytest.mark.parametrize("spoil", ["nothing", "a fixed entry", "a parameter each"])
def test_a_long_term_is_read_like_its_entries(spoil):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), initialize=lambda _, j: (j % 5) / 2)
    m.lam = pyo.Param(initialize=0.5, mutable=True)
    if spoil == "a fixed entry":
        m.x[7].fix()
    lam = np.linspace(0.1, 1, 40) if spoil == "a parameter each" else m.lam
    m.cost = pyo.Objective(expr=dd.scad(m.x, lam, 3) + m.x[0] + dd.l0(m.x) + 2 * dd.lp(m.x, 0.5))
    reading = read_model(m)
    point = np.array([variable.value for variable in reading.columns.owners])
    assert reading.problem.objective(point) == pytest.approx(pyo.value(m.cost), rel=1e-12)
