"""A user's own function on every host, against enumeration and closed forms."""

import importlib.util
import math
import pickle

import numpy as np
import pytest

from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.surrogates import Surrogates
from pyomo_ddnorm.scales.base import Stretched
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.result import Observer, Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve
from tests.hosts.scip.functions import OWN
from tests.hosts.scip.grid import Case, arrays, entries, squares

NO_SCIP = importlib.util.find_spec("pyscipopt") is None
SCIP = pytest.param("scip", marks=pytest.mark.skipif(NO_SCIP, reason="needs PySCIPOpt"))
every_host = pytest.mark.parametrize("host", ["quadratic", "highs", SCIP])
linear_hosts = pytest.mark.parametrize("host", ["highs", SCIP])
ROOT = Case(1, OWN["root"], budgeted=False, boxed=False)


def run(problem, host, observer=None, **options):
    return solve(problem, Settings(host=host, **{"time_limit": 10} | options), observer=observer)


def assert_optimal(result, value):
    assert result.status is Status.OPTIMAL, result.notes
    assert result.best == pytest.approx(value, rel=1e-4, abs=1e-9)
    assert result.best - 1e-4 * abs(value) - 1e-9 <= result.bound <= value + 1e-7 * abs(value)


@every_host
@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("budgeted", [False, True])
def test_agrees_with_enumeration(host, name, budgeted):
    seed = 2 * list(OWN).index(name) + budgeted
    case = Case(seed, OWN[name], budgeted, boxed=seed % 3 == 0, integer=seed % 5 == 0)
    case.check(run(case.problem(Custom(OWN[name])), host))


@every_host
def test_a_stretched_function(host):
    case = Case(3, lambda x: OWN["fee"](-0.7 * x), budgeted=False, boxed=False)
    case.check(run(case.problem(Stretched(Stretched(Custom(OWN["fee"]), 0.5), -1.4)), host))


@every_host
@pytest.mark.parametrize("size", [1e-4, 1e5])
def test_points_far_from_the_first_table(host, size):
    """min (x / size - 3)^2 + 8 sqrt(x / 4 size) is at the largest root of its derivative."""
    fit, weight = squares([[1 / size]], [3]), 1 / math.sqrt(size)
    problem = Problem.create(1, losses=fit, entries=entries(Custom(OWN["root"]), 1, weight=weight))
    grid = np.linspace(0, 3, 300_001)
    assert_optimal(run(problem, host), ((grid - 3) ** 2 + np.sqrt(grid)).min())


@every_host
def test_the_optimum_sits_on_a_jump(host):
    step = Custom(lambda x: 0.1 * (x != 0) + 5 * (x > math.pi / 3))
    result = run(Problem.create(1, losses=squares([[1]], [2]), entries=entries(step, 1)), host)
    assert_optimal(result, 0.1 + (2 - math.pi / 3) ** 2)
    assert result.point[0] <= math.pi / 3


@every_host
def test_a_tight_gap(host):
    reference = run(ROOT.problem(Lp(0.5)), host, rel_gap=1e-6)
    result = run(ROOT.problem(Custom(OWN["root"])), host, rel_gap=1e-6)
    assert result.status is Status.OPTIMAL and result.gap <= 1e-6
    assert result.bound <= reference.best and reference.bound <= result.best


@linear_hosts
@pytest.mark.parametrize(("budget", "status"), [(0.999, Status.INFEASIBLE), (1, Status.OPTIMAL)])
def test_a_budget_that_only_the_first_table_meets(host, budget, status):
    rows = arrays(rows=[[1, 1], [0, 0]], row_lower=[2, -np.inf], row_upper=[2, budget * 2**0.5])
    terms = entries(Custom(OWN["root"]), 2, 1)
    result = run(Problem.create(2, entries=terms, **rows, **arrays(linear=[1, 2])), host)
    assert result.status is status
    assert (result.bound, result.best) == pytest.approx([2 if budget == 1 else math.inf] * 2, 1e-4)


@linear_hosts
@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x: 3.3 * abs(x), 0),
        (lambda x: x * x / 100, -225),
        (lambda x: math.exp(abs(x)) - 1, 2 - 3 * math.log(3)),
    ],
)
def test_growth_beyond_the_table_stops_a_ray(host, function, value):
    problem = Problem.create(1, entries=entries(Custom(function), 1), **arrays(linear=[-3]))
    assert_optimal(run(problem, host), value)


@linear_hosts
def test_a_distant_budget_stops_a_ray(host):
    data = arrays(linear=[-1], row_upper=[100])
    assert_optimal(
        run(Problem.create(1, entries=entries(Custom(OWN["root"]), 1, 0), **data), host), -1e4
    )


@linear_hosts
@pytest.mark.parametrize("function", [OWN["root"], OWN["welsch"], lambda x: 2.5 * abs(x)])
def test_slow_growth_is_unbounded(host, function):
    result = run(
        Problem.create(1, entries=entries(Custom(function), 1), **arrays(linear=[-3])), host
    )
    assert (result.status, result.bound) == (Status.UNBOUNDED, -math.inf)


@linear_hosts
def test_a_ray_in_another_variable_is_unbounded(host):
    data = arrays(linear=[0, -1], lower=[0.5, 0], row_upper=[1])
    terms = entries(Custom(OWN["explosive"]), 1, 0)
    result = run(Problem.create(2, entries=terms, **data), host)
    assert result.status is Status.UNBOUNDED and 0.5 <= result.point[0] <= math.log(2) + 1e-6


@every_host
def test_limits_hold_across_rounds(host):
    problem, known = ROOT.problem(Custom(OWN["root"])), ROOT.enumerate()
    needed = run(problem, host).nodes
    for limit in {1, needed // 2 + 1, needed - 1} - {0, needed}:
        result = run(problem, host, node_limit=limit)
        assert result.nodes <= limit and result.bound <= known + 1e-7
        assert result.status is (Status.OPTIMAL if result.gap <= 1e-4 else Status.NODE_LIMIT)
    result = run(problem, host, time_limit=1e-3)
    assert result.status is Status.TIME_LIMIT and result.bound <= known


@every_host
def test_callbacks_and_progress_see_true_values_only(host):
    class Listener(Observer):
        def progress(self, state, improved):
            states.append(state)

    def seen(x, value, bound):
        values.append(value)
        assert value == pytest.approx(ROOT.values(x[None], 1e-6)[0])

    states, values, problem = [], [], ROOT.problem(Custom(OWN["root"]))
    result = run(problem, host, Listener(), incumbent_callback=seen, record_tree=True)
    ROOT.check(result)
    assert values[-1] == result.best and (np.diff(values) < 0).all()
    for field in ("nodes", "bound"):
        history = [getattr(state, field) for state in states]
        assert history == sorted(history) and history[-1] == getattr(result, field)
    assert result.tree[0].parent is None and result.root_bound <= result.bound
    assert run(problem, host, incumbent_callback=lambda *_: True).status is Status.INTERRUPTED


def test_surrogates_pickle_although_the_function_does_not():
    problem = ROOT.problem(Stretched(Custom(lambda x: abs(x) ** 0.5), 2.0))
    copy = pickle.loads(pickle.dumps(Surrogates(problem, Clock()).below()))
    x = np.array([0.3, -1.0, 0.0])
    assert len(copy.entries.scales) == 1 and copy.entries.scales[0].exact
    assert 0.99 * problem.objective(x) < copy.objective(x) <= problem.objective(x)
