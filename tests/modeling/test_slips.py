"""Likely slips get a warning that names the place, and their innocent neighbours get none."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ddnorm as dd
from pyomo_ddnorm.estimators import SparseRegressor
from pyomo_ddnorm.modeling.reader import read_model


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@pytest.mark.parametrize(
    "term",
    [
        lambda x: dd.l0(v for v in x),
        lambda x: dd.l0(x) + dd.scad(list(x)[:2], 1, 3),
        lambda x: dd.norm(x.keys(), 2),
        lambda x: dd.l0(dd.norm(group, 2) for group in ([0, 1, 2], [3, 4])),
        lambda x: dd.squared_loss(np.eye(20), list(x), np.ones(20)),
    ],
)
def test_a_term_over_indices(m, term, caplog):
    m.few = dd.ScaleConstraint(expr=term(m.x) <= 1e4)
    [note] = pyo.SolverFactory("ddsbc").solve(m).ddsbc.notes
    assert "'few'" in note and "holds no variable" in note and note in caplog.text


def test_a_norm_is_named_as_it_was_written(m):
    m.few = dd.ScaleConstraint(expr=dd.l0([dd.norm([m.x[0], m.x[1]], 2)]) <= 1)
    assert "norm([x[0], x[1]], 2)" in read_model(m).problem.variable_names


def test_constant_fixed_and_missing_entries_are_no_slip(m):
    m.x[0].fix(1)
    m.few = dd.ScaleConstraint(expr=dd.l0([0, m.x[1], 2]) + dd.l0(m.x[0]) + dd.l0([]) <= 3)
    assert not read_model(m).warnings


def test_variables_of_another_model(m):
    m.part = pyo.Block()
    m.part.few = dd.ScaleConstraint(expr=dd.l0(m.x) <= 3)
    assert not read_model(m).warnings and not read_model(m.part).warnings
    twin = m.clone()
    twin.link = pyo.Constraint(expr=twin.x[0] <= m.x[3])
    [warning] = read_model(twin).warnings
    assert "'link' uses the variable 'x[3]', which belongs to another model" in warning
    m.del_component(m.x)
    [warning] = read_model(m).warnings
    assert "'cost' uses the variable" in warning


def dynamic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x, m.u = pyo.Var(m.t), pyo.Var(["a", "b"], m.t)
    m.stage = pyo.Block(m.t, rule=lambda block, _: block.add_component("v", pyo.Var()))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u["a", t])
    return m


def discretised(m):
    return pyo.TransformationFactory("dae.collocation").create_using(m, nfe=3, ncp=2)


@pytest.mark.parametrize(
    "term",
    [
        lambda m: dd.l0(m.u),
        lambda m: dd.norm(m.u["a", :], np.inf),
        lambda m: sum(dd.l0(m.stage[t].v - 1) for t in m.t),
        lambda m: dd.l0(m.x[t] - m.x[m.t.prev(t)] for t in m.t if t > 0),
    ],
)
def test_a_term_declared_before_discretising(term):
    early, late = dynamic(), discretised(dynamic())
    early.u["a", 0].fix(0)
    for m in (early, late):
        m.few = dd.ScaleConstraint(expr=term(m) <= 3)
    [warning] = read_model(discretised(early)).warnings
    assert "'few' cover only 2 of the 7 points of 't'" in warning
    assert not read_model(late).warnings


def test_terms_at_each_time_or_at_the_end_need_no_grid():
    m = dynamic()
    m.each = dd.ScaleConstraint(m.t, rule=lambda m, t: dd.l0(m.u[:, t]) + dd.l0(m.u["a", 0]) <= 1)
    m.end = dd.ScaleConstraint(expr=dd.l0(m.u[:, 10]) <= 1)
    assert not read_model(discretised(m)).warnings


def test_pandas_labels_that_disagree(caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["age", "dose"])
    X = pd.DataFrame({"age": [1.0, 2, 4], "dose": [1.0, 0, 1]}, index=[7, 8, 9])
    y, listed = X.age + X.dose, [x - 1 for x in m.x.values()]
    dd.squared_loss(X, m.x, y, weights=y)
    dd.squared_loss(X[["dose", "age"]], m.x, y.to_numpy())
    dd.scad(m.x, pd.Series([1, 2]), 3, weights=X.std()[::-1])
    assert not caplog.text
    slips = {
        "X and y": lambda: dd.squared_loss(X, m.x, y[::-1]),
        "y and weights": lambda: dd.squared_loss(X.values, m.x, y, weights=y.rename({9: 0})),
        "x and the columns of X": lambda: dd.squared_loss(X.rename(columns={"age": "a"}), m.x, y),
        "x and weights": lambda: dd.l0(m.x, weights=pd.Series({"dose": 1, "Age": 2})),
        "lam and weights": lambda: dd.scad(listed, X.std(), 3, weights=X.std()[::-1]),
        "X and sample_weight": lambda: SparseRegressor(k=1).fit(X, y, y[::-1]),
    }
    for names, slip in slips.items():
        caplog.clear()
        slip()
        assert f"the labels of {names} disagree" in caplog.text
