"""Level shifts beside coefficients that all times share, against every set of changes."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

import pyomo_ddnorm as dd
from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.search.outer import shared
from tests.hosts.quadratic.cases import assert_proves, least_losses, regression
from tests.solver.models import assert_proved

SIZE = 26
TIMES = np.arange(SIZE)
WAVES = np.c_[np.sin(2.0 * TIMES), np.cos(2.0 * TIMES)]
PRICE = 8.0


def readings(effects, coefficients):
    noise = np.random.default_rng(0).normal(0, 0.4, SIZE)
    return 3.0 * (TIMES >= 11) + effects @ coefficients + noise


def series(effects, y, bounds=(None, None), spelling="squares"):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE))
    m.g = pyo.Var(range(effects.shape[1]), bounds=bounds)
    misses = [
        m.x[t] + sum(float(a) * g for a, g in zip(effects[t], m.g.values())) - float(y[t])
        for t in range(SIZE)
    ]
    if spelling == "loss":
        misfit = dd.squared_loss(np.c_[np.eye(SIZE), effects], [*m.x.values(), *m.g.values()], y)
    elif spelling == "residuals":
        m.r = pyo.Var(range(SIZE))
        m.defined = pyo.Constraint(range(SIZE), rule=lambda m, t: m.r[t] == misses[t])
        misfit = sum(r**2 for r in m.r.values())
    else:
        misfit = sum(miss**2 for miss in misses)
    m.cost = pyo.Objective(expr=misfit + PRICE * dd.l0(m.x[t] - m.x[t - 1] for t in range(1, SIZE)))
    return m


def least(effects, y, bounds=(-np.inf, np.inf)):
    """With up to two changes. Three cost more than that."""
    values = []
    for cuts in (cuts for count in range(3) for cuts in combinations(range(1, SIZE), count)):
        levels = np.linalg.qr(TIMES[:, None] >= np.array([0, *cuts]) + 0.0)[0]
        left, target = (a - levels @ (levels.T @ a) for a in (effects, y))
        misfit = 2 * lsq_linear(left, target, bounds, "bvls").cost if left.size else target @ target
        values.append(misfit + PRICE * len(cuts))
    assert min(values) < 3 * PRICE
    return min(values)


def solve(m, **options):
    return pyo.SolverFactory("ddsbc").solve(m, options=options)


def assert_proved_by_chain(m, optimum, **options):
    assert_proved(m, results := solve(m, **options), optimum)
    assert results.ddsbc.host == "chain" and not results.ddsbc.notes


@pytest.mark.parametrize("spelling", ["squares", "loss", "residuals"])
def test_a_coefficient_with_no_bounds_on_untidy_data(spelling):
    effects = 1e-4 * WAVES[:, :1]
    y = readings(effects, [2e4]) + 1e5
    assert_proved_by_chain(series(effects, y, spelling=spelling), least(effects, y))


def test_a_far_optimum_that_taking_turns_does_not_reach():
    """From a slope of 0, a staircase fits the trend and leaves the slope nothing to do."""
    effects = TIMES[:, None] / 10
    y = readings(effects, [9.0])
    assert_proved_by_chain(series(effects, y), least(effects, y))


def test_two_coefficients_with_a_bound_that_binds():
    y = readings(WAVES, [1.5, -1.0])
    assert_proved_by_chain(series(WAVES, y, (-2, 1.2)), least(WAVES, y, (-2, 1.2)))


def test_an_equation_among_the_coefficients():
    y = readings(WAVES, [1.5, -1.0])
    m = series(WAVES, y, (-3, 3))
    m.tie = pyo.Constraint(expr=m.g[0] + m.g[1] == 1)
    assert_proved_by_chain(m, least(WAVES @ [[1], [-1]], y - WAVES[:, 1]))


def test_a_whole_coefficient_with_a_recorded_tree():
    y = readings(WAVES, [1.6, 0.0])
    m = series(WAVES[:, :1], y, (-2.5, 3.5))
    m.g[0].domain = pyo.Integers
    optimum = least(WAVES[:, :0], y - 2 * WAVES[:, 0])
    assert_proved_by_chain(m, optimum, record_tree=True)


def test_limits_and_a_missing_enclosure_leave_true_bounds():
    y = readings(WAVES, [1.5, -1.0])
    optimum = least(WAVES, y)
    with measuring(off=["bounds/enclosure"]):
        without = solve(series(WAVES, y), node_limit=3).ddsbc
    assert "no bounds could be derived for g[0], g[1]" in without.notes[0]
    limited = solve(series(WAVES, y), node_limit=3).ddsbc
    assert (without.status, limited.status) == ("optimal", "node_limit")
    assert without.best == pytest.approx(optimum, rel=1e-4)
    for found in without, limited:
        assert found.bound <= optimum <= found.best + 1e-9


def test_many_shared_variables_still_get_the_point(capsys):
    days = np.eye(5)[TIMES % 5]
    y = readings(days, [2.0, -1.0, 0.5, -2.0, 0.5])
    m = series(days, y, (-4, 4))
    m.centred = pyo.Constraint(expr=sum(m.g.values()) == 0)
    others = [f"points/{name}" for name in ("nothing", "best", "relaxation")]
    with measuring(off=others) as tallies:
        found = pyo.SolverFactory("ddsbc").solve(m, tee=True, options={"node_limit": 2}).ddsbc
    assert "with the shared g[0], g[1], g[2], g[3], g[4]" in capsys.readouterr().out
    assert tallies["points/alternation"].successes == 1
    assert found.bound <= least(days, y) == pytest.approx(found.best, rel=1e-3)
    assert found.best == pytest.approx(pyo.value(m.cost)) and m.centred.slack() > -1e-6


def test_far_bounds_count_as_missing():
    """A linear cost leaves the objective no floor to speak of, and so no enclosure."""
    effects = WAVES[:, :1]
    y = readings(effects, [1.5])
    found = []
    for bounds in (-1e100, 1e100), (-9, 9):
        m = series(effects, y, bounds)
        m.cost.expr += m.g[0]
        m.few = dd.ScaleConstraint(expr=dd.l0(m.x[t] - m.x[t - 1] for t in range(1, SIZE)) <= 1)
        found.append(solve(m, node_limit=150).ddsbc)
    assert found[0].status == found[1].status == "optimal"
    assert found[0].best == pytest.approx(found[1].best, rel=1e-4)


def trimmed(term, limit):
    """A line with a shift for each outlier, and the projection on its residuals."""
    design = np.c_[np.ones(SIZE), WAVES[:, 0]]
    y = design @ [1, 2] + np.random.default_rng(0).standard_t(1, SIZE)
    m = regression(np.c_[np.eye(SIZE), design], y)
    m.few = dd.ScaleConstraint(expr=term([m.x[t] for t in range(SIZE)]) <= limit)
    return m, np.eye(SIZE) - design @ np.linalg.pinv(design), y


@pytest.mark.parametrize("work", [None, 0.0], ids=["whole", "cut short"])
def test_a_trimmed_fit_is_tried_whole_before_its_coefficients_are_branched_on(work, monkeypatch):
    if work is not None:
        monkeypatch.setattr(shared, "_TRIAL", work)
    m, projection, y = trimmed(dd.l0, 3)
    with measuring() as tallies:
        assert_proves(m, least_losses(projection, projection @ y, 3)[3])
    assert ("points/alternation" in tallies) == (work is not None)


def test_a_failed_trial_leaves_the_boxes_their_nodes():
    m, projection, y = trimmed(dd.l0, 3)
    with measuring(off=["bounds/subsets"]) as tallies:
        found = solve(m, node_limit=2).ddsbc
    assert tallies["bounds/whole-first"].calls == tallies["bounds/enclosure"].calls == 1
    assert (found.status, found.nodes) == ("node_limit", 2) and tallies["method/budget"].calls > 4
    assert found.bound <= least_losses(projection, projection @ y, 3)[3] <= found.best + 1e-9


def test_a_users_function_gets_no_trial():
    m, _, _ = trimmed(lambda x: dd.scale(x, lambda t: min(1, 4 * abs(t))), 3)
    with measuring() as tallies:
        solve(m, time_limit=0.3)
    assert "method/shared" in tallies and "bounds/whole-first" not in tallies
