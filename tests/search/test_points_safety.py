"""The search for points proves nothing, so nothing that goes wrong in it may reach the user."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_ddnorm import l0, squared_loss
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.numerics.quadratic_program import KktSystem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.points import tableau
from pyomo_ddnorm.search.points.descent import Descent
from pyomo_ddnorm.search.points.patterns import Move
from pyomo_ddnorm.search.points.search import PointSearch
from pyomo_ddnorm.search.points.work import Work
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings


def model(cost, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), **keywords)
    x = list(m.x.values())
    m.cost = pyo.Objective(expr=cost(x) + l0(x))
    return m, x


def searched(m, host=lambda ledger, start: None):
    ledger = Ledger(read_model(m).problem, Settings(), Clock(), Observer())
    return ledger, PointSearch(ledger, host, None)


@pytest.mark.parametrize("bound", [1e-12, np.inf])
def test_a_bound_above_a_best_value_of_zero_earns_no_share(bound):
    ledger, points = searched(model(sum, bounds=(0, 1))[0])
    ledger.offer(np.zeros(4))
    points.take_share(1.0, None, bound)
    assert ledger.best == 0


def test_ctrl_c_that_a_neighbourhood_hears_ends_the_whole_search():
    def hears(trial, start):
        trial.clock.interrupted = True
        assert trial.done

    ledger, points = searched(model(sum, bounds=(0, 1))[0], hears)
    ledger.offer(np.ones(4))
    points.search_near(np.zeros(4))
    assert ledger.clock.interrupted


def test_a_ray_is_left_to_the_host():
    m, _ = model(lambda x: x[0] + (x[1] - 1) ** 2 + (x[1] + x[2] - x[3]) ** 2)
    ledger, points = searched(m)
    points.finish_first_run()
    assert np.abs(ledger.point).max() < 1e15


def test_a_descent_ends_though_its_slopes_have_overflowed():
    """Its four variables are in use, and the budget has room for two."""
    entries = read_model(model(sum)[0]).problem.entries
    ones, budget = np.ones(4), np.zeros(4, np.int64)
    charges = tableau.Charges(entries.table, np.arange(5), entries.scale, 0 * ones, budget, ones)
    slopes = np.array([np.inf, 0, 0, 0])
    state = tableau.Model(
        np.eye(4), slopes, ones.copy(), -9 * ones, 9 * ones, 0 * ones, np.array([-2.0])
    )
    ranking = tableau.Ranking(np.empty(4), np.empty(4), np.empty(4, np.int64))
    with np.errstate(all="ignore"):
        products = tableau.descend(charges, state, ranking, 1e-9, 1e4)[1]
    assert products < 1e5


@pytest.mark.parametrize("cells", [5, 100])
def test_a_wide_sparse_loss_is_not_factorised_whole(cells, monkeypatch):
    """With few cells in an observation the factors would fill in, and with many the Hessian."""
    size, rng = 10_000, np.random.default_rng(0)
    X = sparse.random_array((size, size), density=cells / size, rng=rng, format="csr")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, rng.normal(size=size)) + l0(m.x))
    monkeypatch.setattr(KktSystem, "factor", lambda *_: pytest.fail("it was factorised"))
    descent = Descent(searched(m)[0], Work(Clock()))
    assert descent.solve(Move(np.zeros(size), reach=np.ones(size))) is None


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_start_that_highs_refuses_is_passed_over(value):
    m, x = model(lambda x: 0, domain=pyo.Integers)
    m.some = pyo.Constraint(expr=sum(x) >= 1)
    ledger, points = searched(m)
    points.start_from(np.full(4, value))
    assert ledger.point is None
    points.start_from(np.ones(4))
    assert ledger.best <= 4
