"""The row rule, the cleaning of noise, and bounds that a point refutes."""

import math

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from tests.hosts.scip.grid import arrays, entries

X0 = ("x", 0)


def ledger_of(problem):
    return Ledger(problem, Settings(), Clock(), Observer())


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1e-2])
@pytest.mark.parametrize("curved", [False, True])
def test_a_small_row_is_judged_by_its_own_size(unit, curved):
    body = {"formulas": {0: ("*", unit, ("^", X0, 2.0))}} if curved else arrays(rows=[[unit]])
    problem = Problem.create(1, row_upper=np.array([unit]), **body)
    assert problem.is_feasible(np.array([1 + 1e-7]))
    assert not problem.is_feasible(np.array([1 + 1e-5]))


def test_a_large_row_gets_rounding_and_no_more():
    problem = Problem.create(1, **arrays(rows=[[1]], row_upper=[1e9]))
    assert problem.is_feasible(np.array([1e9 + 1e-4]))
    assert not problem.is_feasible(np.array([1e9 + 1e-2]))


def test_a_root_need_not_be_a_float():
    problem = Problem.create(1, formulas={0: ("sin", X0)}, **arrays(row_lower=[0], row_upper=[0]))
    assert problem.is_feasible(np.array([math.pi]))


def test_a_trace_is_not_zero():
    fields = arrays(rows=[[1, -7e-6]], row_lower=[0], lower=[0, 0.1])
    ledger = ledger_of(Problem.create(2, entries=entries(L0(), 1), **fields))
    assert not ledger.offer(np.array([0, 0.1]))
    assert ledger.offer(np.array([7e-7, 0.1])) and ledger.best == 1


@pytest.mark.parametrize("steps", [60, 400])
@pytest.mark.parametrize("noise", ["added", "flushed"])
def test_a_decaying_state_is_cleaned(steps, noise):
    rows = sparse.csr_array(sparse.eye_array(steps) - 0.5 * sparse.eye_array(steps, k=-1))
    start = np.eye(steps)[0]
    problem = Problem.create(
        steps, rows=rows, row_lower=start, row_upper=start, ridge=np.ones(steps)
    )
    x = 0.5 ** np.arange(steps)
    if noise == "added":
        x += 1e-12 * np.random.default_rng(0).normal(size=steps)
    else:
        x[x < 1e-9] = 0
    ledger = ledger_of(problem)
    assert not problem.is_feasible(x) and ledger.offer(x)
    assert ledger.best == pytest.approx(4 / 3)
    assert ledger.point[:60] == pytest.approx(0.5 ** np.arange(60), rel=1e-3, abs=0)


def test_the_noise_of_a_degenerate_vertex_is_cleaned():
    fields = arrays(rows=[[1, -1, 0], [0, 1, 1]], row_lower=[0, 5], row_upper=[0, 5])
    ledger = ledger_of(Problem.create(3, entries=entries(L0(), 1), **fields))
    assert ledger.offer(np.array([0, 1e-15, 5])) and ledger.point.tolist() == [0, 0, 5]


def at_least_one(price):
    return Problem.create(1, **arrays(rows=[[1]], row_lower=[1], linear=[price]))


@pytest.mark.parametrize("bound", [1 + 1e-6, 2, math.inf])
def test_a_refuted_bound_is_withdrawn(bound):
    ledger = ledger_of(at_least_one(1))
    ledger.prove(bound)
    ledger.offer(np.ones(1))
    with pytest.warns(RuntimeWarning, match="withdrawn"):
        found = ledger.result("any", "")
    assert (found.status, found.bound, found.best) == ("stalled", -math.inf, 1)
    assert "withdrawn" in found.notes[0]
    assert all(state.bound == -math.inf for state in found.history)


def test_a_refuted_bound_fails_a_test():
    ledger = ledger_of(at_least_one(1))
    ledger.offer(np.ones(1))
    ledger.prove(2)
    with pytest.raises(RuntimeWarning):
        ledger.result("any", "")


def test_a_point_that_uses_the_tolerance_refutes_nothing():
    ledger = ledger_of(at_least_one(1e6))
    ledger.prove(1e6)
    assert ledger.offer(np.array([1 - 5e-7]))
    found = ledger.result("any", "")
    assert (found.status, found.notes) == ("optimal", [])
    assert found.bound == found.best == pytest.approx(1e6 - 0.5, abs=1e-6)


@pytest.mark.parametrize(("bound", "status"), [(3e-21, "optimal"), (1e-12, "stalled")])
@pytest.mark.filterwarnings("ignore:A feasible point lies")
def test_a_perfect_fit_refutes_only_what_rounding_cannot_explain(bound, status):
    """0.1 is no float, so the exact residual is 5.6e-11, though 0 meets the row in floats."""
    fields = arrays(rows=[[0.1, 0.1]], row_lower=[1e5], row_upper=[1e5], ridge=[1, 0])
    ledger = ledger_of(Problem.create(2, **fields, **arrays(lower=[-1, 1e6], upper=[1, 1e6])))
    ledger.prove(bound)
    assert ledger.offer(np.array([0, 1e6]))
    assert ledger.result("any", "").status == status


def test_a_faint_coefficient_excuses_no_bound():
    fields = arrays(rows=[[1, 1e-9]], row_lower=[1e6], row_upper=[1e6], ridge=[0, 1])
    ledger = ledger_of(Problem.create(2, **fields))
    ledger.prove(1e-9)
    assert ledger.offer(np.array([1e6, 0]))
    with pytest.warns(RuntimeWarning, match="withdrawn"):
        assert ledger.result("any", "").status == "stalled"
