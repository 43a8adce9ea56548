"""Values, slopes and ranges of formulas, against plain arithmetic at sampled points."""

import math
import operator

import numpy as np
import pytest

from pyomo_ddnorm.problem.formula import FUNCTIONS, fold, substitute, variables
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.tape import Tape

PLAIN = {
    "+": lambda *parts: math.fsum(parts),
    "*": lambda *parts: math.prod(parts),
    "/": operator.truediv,
    "^": math.pow,
    "max": max,
    "abs": abs,
    "softplus": lambda u: float(np.logaddexp(0, u)),
}


def plain_value(formula, x):
    def rule(node, operands):
        if node[0] == "x":
            return float(x[node[1]])
        return (PLAIN.get(node[0]) or getattr(math, node[0]))(*operands)

    try:
        return fold(formula, rule)
    except (ValueError, ArithmeticError):
        return math.nan


def random_formula(rng, depth):
    if depth == 0:
        return ("x", int(rng.integers(3))) if rng.random() < 0.8 else float(rng.normal())
    name = str(rng.choice(["+", "*", "/", "^"] * 3 + ["max"] + list(FUNCTIONS)))
    operands = [random_formula(rng, depth - 1) for _ in range(3)]
    if name == "^" and rng.random() < 0.8:
        operands[1] = float(rng.choice([-3, -2, -1, -0.5, 0, 0.3, 2, 3, 2.5]))
    return name, *operands[: {"+": 3, "max": 3, "*": 2, "/": 2, "^": 2}.get(name, 1)]


def test_values_and_slopes_agree_with_plain_arithmetic():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(300):
        formula, x = random_formula(rng, 2), rng.normal(size=3)
        tape, value = Tape({7: formula}), plain_value(formula, x)
        assert tape.values(x)[0] == pytest.approx(value, rel=1e-11, nan_ok=True)
        steps = [[plain_value(formula, x + h * e) for h in (-1e-7, 1e-7)] for e in np.eye(3)]
        if abs(np.array(steps)).max() < 20:
            _, columns, slopes = tape.slopes(x)
            expected = np.diff(steps).ravel() / 2e-7
            assert np.bincount(columns, slopes, 3) == pytest.approx(expected, rel=1e-4, abs=1e-6)
            compared += 1
    assert compared > 150


def test_ranges_keep_every_point_that_meets_the_limits():
    rng, narrowed = np.random.default_rng(1), 0
    for _ in range(600):
        formula = random_formula(rng, int(rng.integers(1, 4)))
        lower, upper = np.sort(rng.choice([-9, -1, 0, 0.5, 2, 30], (2, 3)), axis=0)
        points = np.r_[rng.uniform(lower, upper, (12, 3)), [lower, upper]]
        tape = Tape({0: formula})
        values = np.array([tape.values(x)[0] for x in points])
        if np.isnan(values).all():
            continue
        least, most = np.sort(rng.choice(values[~np.isnan(values)], (2, 1)), axis=0)
        kept = points[(least <= values) & (values <= most)]
        lower[rng.random(3) < 0.3], upper[rng.random(3) < 0.3] = -np.inf, np.inf
        ranges, before = Ranges(tape), upper - lower
        for _ in range(2):
            assert ranges.forward(lower, upper) and ranges.backward(least, most, lower, upper)
        assert ((lower <= kept) & (kept <= upper)).all(), formula
        narrowed += (upper - lower < before).any()
    assert narrowed > 150


def test_a_deep_formula_with_shared_parts_is_read_once():
    earlier = later = ("x", 0)
    for _ in range(5000):
        earlier, later = later, ("*", 0.5, ("+", earlier, later))
    moved = substitute(later, lambda j: ("x", j + 1))
    tape, x = Tape({0: moved}), np.array([0.0, 3.0])
    assert variables(moved) == {1}
    assert tape.values(x)[0] == 3 and tape.slopes(x)[2].sum() == pytest.approx(1)
