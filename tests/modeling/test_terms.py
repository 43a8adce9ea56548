"""Terms as Pyomo expressions: their values, the inputs that they take, and those they refuse."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import sparse

import pyomo_ddnorm as dd

POINT = [0.0, -0.5, 2.0, 4.0]


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate(POINT)), bounds=(-5, 5))
    return m


def root(t):
    return math.sqrt(abs(t))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (dd.l0, 3),
        (lambda x: dd.lp(x, 0), 3),
        (lambda x: dd.lp(x, 2), 20.25),
        (lambda x: dd.scad(x, 1, 3), 0.5 + 1.75 + 2),
        (lambda x: dd.mcp(x, 1, 3), 0.5 - 0.25 / 6 + 2 - 4 / 6 + 1.5),
        (lambda x: dd.capped_l1(x, 1), 2.5),
        (lambda x: dd.log_sum(x, 0.5), math.log(2 * 5 * 9)),
        (lambda x: dd.scale(x, root), 0.5**0.5 + 2**0.5 + 2),
        (lambda x: dd.norm(x, 0), 3),
        (lambda x: dd.norm(x, 2), 4.5),
        (lambda x: dd.norm(x, 0.5), (0.5**0.5 + 2**0.5 + 2) ** 2),
        (lambda x: dd.norm(x, math.inf), 4),
        (lambda x: dd.norm(x, math.inf, weights=[9, 1, 3, 1]), 6),
        (lambda x: dd.norm(x, 2, weights=[1, 0, 5, 1]), 6),
        (lambda x: dd.l0(x, weights=[7, 0, 2, 3]), 5),
        (lambda x: dd.capped_l1(x, [1, 1, 1, 3]), 4.5),
        (lambda x: 2 * dd.mcp(x[3], 1, 3), 3),
        (lambda x: dd.mcp(x[3], 2, 3), 16 / 3),
    ],
)
def test_values(m, term, expected):
    assert pyo.value(term(m.x)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "x",
    [
        lambda m: m.x[:],
        lambda m: list(m.x.values()),
        lambda m: (m.x[i] for i in m.x),
        lambda m: m.x.values(),
        lambda m: dict(m.x.items()),
        lambda m: np.array(list(m.x.values()), object),
        lambda m: pd.Series(list(m.x.values())),
        lambda m: [m.x[0], m.x[1], np.float32(2), 4],
        lambda m: np.eye(4) @ m.x,
    ],
)
def test_kinds_of_x(m, x):
    assert pyo.value(dd.lp(x(m), 1, weights=np.arange(4, dtype=np.int32))) == 16.5


def test_labelled_parameters_go_by_label():
    m = pyo.ConcreteModel()
    keys = [("a", 1), ("b", 1), ("a", 2)]
    m.x = pyo.Var(keys, initialize=dict(zip(keys, [1, 10, 100])))
    backwards = dict(zip(keys[::-1], [3, 2, 1]))
    m.w = pyo.Param(keys[::-1], initialize=backwards, mutable=True)
    for weights in (backwards, m.w, pd.Series(backwards)):
        assert pyo.value(dd.lp(m.x, 1, weights=weights)) == 321
    assert pyo.value(dd.lp(m.x["a", :], 1, weights=m.w)) == 301
    assert pyo.value(dd.lp(m.x["a", :], 1, weights={2: 3, 1: 1})) == 301
    assert pyo.value(dd.lp([m.x["a", 2], m.x["b", 1]], 1, weights=m.w)) == 320
    with pytest.raises(ValueError, match=r"weights has no item for the index \('b', 1\)"):
        dd.l0(m.x, weights={("a", 1): 1, ("a", 2): 1, ("c", 1): 1})


def test_an_empty_index_set_makes_a_constraint():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([])
    m.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 1)
    m.ball = dd.ScaleConstraint(expr=dd.norm(m.x, 0.5) + dd.scad(m.x, 1, 3) <= 1)
    assert pyo.value(m.few.body) == pyo.value(m.ball.body) == 0


def test_only_the_rounding_of_a_sum_counts_as_zero(m):
    m.x[0], m.x[1], m.x[2], m.x[3] = 1e-300, 0.1, 0.2, math.nextafter(0.2, 1)
    assert pyo.value(m.x[1] + m.x[2] - 0.3) != 0
    assert pyo.value(dd.l0(m.x[1] + m.x[2] - 0.3)) == 0
    assert pyo.value(dd.l0(m.x[1] + m.x[2] - 0.3 - 1e-12)) == 1
    assert pyo.value(dd.l0([m.x[0], 3 * m.x[0], m.x[2] - m.x[3], m.x[3] - 0.2])) == 4


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda x: dd.scad(x, 0, 3), r"scad needs a finite lam > 0.*x\[0\]"),
        (lambda x: dd.scad(x, 1, [3, 3, 2, 3]), r"gamma > 2.*x\[2\]"),
        (lambda x: dd.mcp(x, math.nan, 3), "lam > 0, not nan"),
        (lambda x: dd.lp(x, -1), "p >= 0"),
        (lambda x: dd.norm(x, -1), "p >= 0"),
        (lambda x: dd.l0(x, weights=[1, -1, 1, 1]), r"weight of x\[1\] is -1"),
        (lambda x: dd.l0(x, weights=[1, 1]), "weights has 2 items, but x has 4"),
        (lambda x: dd.l0("x"), "must be a number or a scalar Pyomo expression"),
        (lambda x: dd.l0([x[0], None]), "entry 1 must be a number"),
        (lambda x: dd.scad(x, None, 3), "lam must be a number"),
        (lambda x: dd.scale(x, 3), "must be a function"),
        (lambda x: dd.squared_loss(np.ones((2, 3)), x, [1, 1]), r"shape \(2, 3\).* 4 entries"),
        (lambda x: dd.squared_loss(np.eye(4), x, [1, 1]), "y has 2 items, but X has 4 rows"),
        (lambda x: dd.squared_loss(np.eye(4), x, [1, 1, np.inf, 1]), r"y\[2\] is inf"),
        (lambda x: dd.squared_loss(np.diag([1, np.nan, 1, 1]), x, POINT), r"X\[1, 1\].*x\[1\]"),
        (lambda x: dd.squared_loss(sparse.diags([1, 1, np.inf, 1]), x, POINT), r"X\[2, 2\]"),
        (lambda x: dd.squared_loss(np.eye(4), x, np.eye(2)), "must be a vector"),
        (
            lambda x: dd.squared_loss(pd.DataFrame([[1, 1, None, 1]], dtype="Int64"), x, 1),
            r"X\[0, 2\]",
        ),
        (lambda x: dd.squared_loss([["a"] * 4], x, [1]), "matrix of real numbers"),
        (lambda x: dd.squared_loss(1j * np.eye(4), x, POINT), "matrix of real numbers"),
        (lambda x: dd.squared_loss(np.eye(4), x, POINT, weights=POINT), r"weights\[1\] is -0.5"),
        (lambda x: dd.squared_loss(np.eye(4), x, x), "must hold no variable"),
        (lambda x: dd.squared_loss(np.eye(4), x, POINT, intercept=True), "variable or a number"),
        (lambda x: dd.logistic_loss(np.eye(4), x, [1, 0, 1, 1]), r"y\[1\] is 0.*-1 or 1"),
    ],
)
def test_bad_input(m, term, message):
    with pytest.raises(ValueError, match=message):
        term(m.x)


@pytest.mark.parametrize(
    "kind",
    [np.array, np.ndarray.tolist, np.float32, pd.DataFrame, sparse.csr_matrix, sparse.csc_array],
)
def test_losses(m, kind):
    X = np.random.default_rng(0).integers(-3, 4, (6, 4))
    y, weights = np.array([1, -1, 1, 1, -1, -1]), np.arange(6)
    m.b = pyo.Var(initialize=0.25)
    fit = X @ POINT + 0.25
    for intercept in (m.b, 0.25):
        given = {"intercept": intercept, "weights": weights}
        squared = dd.squared_loss(kind(X), m.x, pd.Series(y), **given)
        logistic = dd.logistic_loss(kind(X), m.x, y[:, None], **given)
        assert pyo.value(squared) == pytest.approx(weights @ (y - fit) ** 2)
        assert pyo.value(logistic) == pytest.approx(weights @ np.log1p(np.exp(-y * fit)))


@pytest.mark.parametrize("kind", [np.asfortranarray, sparse.csc_array])
def test_a_loss_keeps_its_own_copy_of_the_data(m, kind):
    X = kind(np.eye(4))
    loss = dd.squared_loss(X, m.x, np.zeros(4))
    X *= 2
    assert pyo.value(loss) == 20.25


def test_named_columns_go_by_name():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["age", "dose"], initialize={"age": 1, "dose": 10})
    assert pyo.value(dd.squared_loss(pd.DataFrame({"dose": [1], "age": [2]}), m.x, [0])) == 144


def test_a_param_as_the_matrix():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["age", "dose"], initialize={"age": 1, "dose": 10})
    m.X = pyo.Param([7, 5], ["dose", "age"], initialize={(7, "dose"): 1, (5, "age"): 2}, default=0)
    m.y = pyo.Param([5, 7], mutable=True)
    loss = dd.squared_loss(m.X, m.x, m.y)
    m.y[5], m.y[7] = 1, 7
    assert pyo.value(loss) == 1 + 9


def test_clone_pickle_and_pprint(m):
    m.lam = pyo.Param(initialize=1, mutable=True)
    m.one = dd.ScaleConstraint(
        expr=dd.scad(m.x, m.lam, 3) + dd.scale(m.x[2] + 1 + m.x[0], abs) <= 9
    )
    m.many = dd.ScaleConstraint([1, 2], rule={p: dd.norm(m.x, p) <= 9 for p in (1, 2)})
    m.cost = pyo.Objective(expr=dd.squared_loss(np.eye(4), m.x, np.zeros(4)))
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.lam, copy.x[3] = 10, 0
        assert isinstance(copy.one, dd.ScaleConstraint) and isinstance(
            copy.many, dd.ScaleConstraint
        )
        assert pyo.value(copy.one.body) == 28
        assert pyo.value(copy.many[1].body) == 2.5
        assert pyo.value(copy.cost) == 4.25
    assert pyo.value(m.one.body) == 7.25
    text = io.StringIO()
    m.pprint(text)
    assert "scad(x[0], lam, 3)" in text.getvalue()


@pytest.mark.parametrize(
    "term", [dd.l0, lambda x: dd.l0(x[0] + 2 * x[1] - 1), lambda x: dd.norm(x, 1)]
)
def test_other_solvers_raise(m, term, tmp_path):
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.few = dd.ScaleConstraint(expr=term(m.x) <= 1)
    for solver in (SolverFactory("highs"), pyo.SolverFactory("appsi_highs")):
        with pytest.raises(Exception, match="(?i)degree|nonlinear|unexpected expression"):
            solver.solve(m)
    with pytest.raises(Exception, match="nonlinear|ScaleTerm"):
        m.write(str(tmp_path / "model.lp"))
    with pytest.raises(Exception, match="only SolverFactory.'ddsbc'. solves|ScaleTerm"):
        m.write(str(tmp_path / "model.nl"))
    assert [x.value for x in m.x.values()] == POINT


def test_an_unset_variable_gives_no_value():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    for term in (dd.l0(m.x), dd.norm(m.x, 0), dd.squared_loss([[1, 2]], m.x, [1])):
        assert pyo.value(term, exception=False) is None
