"""Small chains, trees and trends against enumeration, in other units and other spellings."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from tests.hosts.chain.cases import KINDS, check, optimum, random_spec, random_trend, solve

VARIANTS = [
    {"shift": 1e6},
    {"scale": 1e-6},
    {"scale": 1e5},
    {"spelling": "defined"},
    {"spelling": "products"},
    {"width": 4},
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_scale_function(kind):
    first = 6 * list(KINDS).index(kind)
    for seed, variant in enumerate(VARIANTS, first):
        spec = random_spec(seed, kind, size=4 if kind in ("l0", "l1", "mcp", "capped") else 3)
        known = optimum(spec)
        check(spec, known=known)
        check(spec, known=known, **variant)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_kinks(variant):
    for seed in range(6):
        check(random_trend(seed + 6 * VARIANTS.index(variant)), **variant)


def series(y, **declared):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(y)), **declared)
    x = list(m.x.values())
    return m, x, [b - a for a, b in zip(x, x[1:])]


def misfit(x, y):
    return sum((v - float(target)) ** 2 for v, target in zip(x, y))


def partitions(size):
    for cuts in itertools.product((False, True), repeat=size - 1):
        yield np.split(np.arange(size), 1 + np.flatnonzero(cuts))


def assert_proved(m, known, **options):
    found = solve(m, **options)
    assert found.status == "optimal" and not found.notes
    assert found.bound <= known + 1e-12 and found.best == pytest.approx(known, rel=1e-6)
    assert pyo.value(m.cost) == pytest.approx(known, rel=1e-6)
    return found


@pytest.mark.parametrize("limits", [(None, None), (None, 1), (2, 1), (1, 2)])
def test_outliers_with_prices_and_with_limits(limits):
    y = np.array([0.1, 5.0, -0.2, 2.1, 1.8, -4.0, 2.6])
    known = np.inf
    for parts, kept in itertools.product(partitions(7), itertools.product((0, 1), repeat=7)):
        counts = len(parts) - 1, 7 - sum(kept)
        if all(limit is None or count <= limit for count, limit in zip(counts, limits)):
            groups = [[y[i] for i in part if kept[i]] for part in parts]
            loss = sum(sum(v * v for v in g) - sum(g) ** 2 / len(g) for g in groups if g)
            known = min(known, loss + 1.5 * counts[0] + counts[1])
    m, x, steps = series(y)
    m.outlier, m.limits = pyo.Var(range(7)), pyo.ConstraintList()
    fitted = [v + m.outlier[i] for i, v in enumerate(x)]
    m.cost = pyo.Objective(expr=misfit(fitted, y) + 1.5 * dd.l0(steps) + dd.l0(m.outlier))
    for entries, limit in zip((steps, m.outlier), limits):
        if limit is not None:
            m.limits.add(dd.l0(entries) <= limit)
    assert_proved(m, known)


def test_steps_that_may_only_rise():
    y = np.array([0.3, 2.0, 1.1, -0.5, 3.0, 2.2, 4.5, 3.9])
    fits = [np.concatenate([[y[p].mean()] * len(p) for p in parts]) for parts in partitions(8)]
    rising = [fit for fit in fits if (np.diff(fit) >= 0).all()]
    known = min(((fit - y) ** 2).sum() + 0.4 * np.count_nonzero(np.diff(fit)) for fit in rising)
    m, x, steps = series(y)
    m.rises = pyo.Constraint(range(7), rule=lambda _, t: steps[t] >= 0)
    m.cost = pyo.Objective(expr=misfit(x, y) + 0.4 * dd.l0(steps))
    assert_proved(m, known)


def test_whole_levels_with_few_switches():
    tariff = np.array([1.0, -2.0, 0.5, -1.0, 2.0, -0.3])
    plans = np.array(list(itertools.product(range(4), repeat=6)))
    moves = np.diff(plans, axis=1)
    allowed = ((moves != 0).sum(1) <= 3) & (abs(moves) <= 2).all(1)
    known = (plans @ tariff + 0.2 * abs(moves).sum(1))[allowed].min()
    m, x, steps = series(tariff, bounds=(0, 3), domain=pyo.Integers)
    m.ramps = pyo.Constraint(range(5), rule=lambda _, t: (-2, steps[t], 2))
    m.switches = dd.ScaleConstraint(expr=dd.l0(steps) <= 3)
    m.cost = pyo.Objective(expr=sum(c * v for c, v in zip(tariff, x)) + 0.2 * dd.lp(steps, 1))
    assert_proved(m, known)


def test_a_decay_beside_smoothing():
    spec = random_spec(2, "l0")
    unit = np.identity(4)
    rough, spikes = 0.8 * np.diff(unit, axis=0), unit[1:] - 0.9 * unit[:-1]
    y = np.array([3.0, 2.6, 5.0, 4.4, 0, 0, 0])
    check(replace(spec, A=np.r_[unit, rough], y=y, D=spikes, c=np.zeros(3), bounds={}, limit=None))


def test_kinks_as_differences_of_slopes():
    y = np.array([0.0, 1.1, 1.9, 3.2, 2.0, 0.9, 0.2, -1.1])
    spec = random_trend(2)
    spec = replace(spec, A=np.identity(8), y=y, price=np.full(6, 0.3))
    m, x, steps = series(y)
    m.slope = pyo.Var(range(7))
    m.rises = pyo.Constraint(range(7), rule=lambda m, t: m.slope[t] == steps[t])
    bends = [m.slope[t + 1] - m.slope[t] for t in range(6)]
    m.cost = pyo.Objective(expr=misfit(x, y) + 0.3 * dd.l0(bends))
    assert_proved(m, optimum(spec))


@pytest.mark.parametrize("tie", ["integers", "ramp", "equality", "second term", "cancelling"])
def test_a_zero_that_only_rounding_puts_out_of_reach(tie):
    """All terms are 0 at the best fit, though 0.3 / 0.1 is not 3, and 0.3 / 3 is not 0.1."""
    y = np.full(3, 3.0) if tie == "integers" else np.array([1.0, 1.1, 1.2])
    m, x, steps = series(y, bounds=(0, 9), domain=pyo.Integers if tie == "integers" else pyo.Reals)
    terms, m.rows = [3 * step - 0.3 for step in steps], pyo.ConstraintList()
    if tie == "integers":
        terms = [0.1 * v - 0.3 for v in x]
    elif tie == "second term":
        terms += [step - 0.1 for step in steps]
    elif tie == "cancelling":
        m.rows.add(x[1] + 100_000.2 >= x[0] + 100_000.1 + 0.2)
    else:
        m.rows.add(steps[0] >= 0.1 if tie == "ramp" else steps[0] == 0.1)
    m.cost = pyo.Objective(expr=1 + misfit(x, y) + dd.l0(terms))
    found = solve(m)
    assert (found.status, found.notes) == ("optimal", []) and found.bound <= 1 + 1e-12
    assert found.best == pytest.approx(1) and [v.value for v in x] == pytest.approx(y)
