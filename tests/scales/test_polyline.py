"""Lines fitted to samples against a dense grid, and the kernels on scales with many jumps."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.envelope import envelope_support
from pyomo_ddnorm.scales.fitting import fit_above, fit_below, with_rising_tail
from pyomo_ddnorm.scales.pieces import NO_HOLE, fill_values, reach
from pyomo_ddnorm.scales.polyline import Line, Polyline
from pyomo_ddnorm.scales.samples import Accuracy, Anchor, Samples
from pyomo_ddnorm.scales.shapes import MIXED, scale_shapes

FUNCTIONS = {
    "linear": abs,
    "square": lambda x: x * x,
    "root": lambda x: abs(x) ** 0.5,
    "nearly l0": lambda x: abs(x) ** 0.01,
    "fee": lambda x: (x != 0) + abs(x),
    "capped": lambda x: np.minimum(abs(x), 0.7),
    "saturating": lambda x: 1 - np.exp(-x * x),
    "jumps": lambda x: abs(x) ** 0.5 + 0.5 * (abs(x) > 1.3) + 1e-3 * (abs(x) > 1.6),
}
SIZES = np.r_[np.geomspace(1e-14, 1e4, 3000), np.linspace(0, 10, 10001)]


def fitted(function, *anchors):
    accuracy = Accuracy(0.01, 10.0, 4e-3, anchors)
    samples = Samples.sketch(Custom(function).sample, 1.0).refined(accuracy)
    return samples, fit_below(samples, accuracy)


def value(lines, x):
    return Polyline(lines, lines).value(np.asarray(x, float))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_few_lines_lie_below_and_close(name):
    function = FUNCTIONS[name]
    _, lines = fitted(function, Anchor(1.5, function(1.5), 1e-6, 4e-3))
    error = function(SIZES) - value(lines, SIZES)
    assert len(lines) < 120 and error.min() >= -1e-12
    assert (np.diff(value(lines, np.sort(SIZES))) >= -1e-12).all()
    covered = (0.01 <= SIZES) & (SIZES <= 10)
    assert (error <= 0.01 * (function(SIZES) + function(0.01)))[covered].all()
    assert function(1.5) - value(lines, 1.5) <= 2e-6


@pytest.mark.parametrize("name", ["root", "nearly l0"])
@pytest.mark.parametrize("anchors", [(), (0.5,)])
def test_a_strictly_concave_function_gets_concave_lines(name, anchors):
    function = FUNCTIONS[name]
    _, lines = fitted(function, *(Anchor(t, function(t), 1e-5, 4e-3) for t in anchors))
    end, constant, slope = np.array(lines).T
    assert (np.diff(slope) <= 0).all()
    assert np.diff(constant) + np.diff(slope) * end[:-1] == pytest.approx(0, abs=1e-12)


def test_the_slope_at_zero_is_kept():
    _, lines = fitted(lambda x: np.log1p(3 * abs(x)))
    assert lines[0].constant == 0 and 2.9 < lines[0].slope <= 3


@pytest.mark.parametrize("factor", [1.0, 0.3, -7.1])
def test_steps_are_met_to_the_last_float(factor):
    def steps(x):
        return np.ceil(abs(x) / 1.1) + (abs(x) >= 0.7)

    _, lines = fitted(steps)
    scale = Polyline(lines, lines).stretched(factor)
    edges = np.r_[0.7, 1.1 * np.arange(1, 9)] / factor
    x = np.concatenate([edges + k * np.spacing(edges) for k in range(-3, 4)])
    assert len(lines) == 11 and (scale.value(x) == steps(factor * x)).all()


@pytest.mark.parametrize(
    ("function", "slope"),
    [(abs, 0.97), (lambda x: x * x, 50), (np.log1p, 0), (lambda x: x * x / (1 + x * x), 0)],
)
def test_a_tail_rises_only_as_fast_as_the_function(function, slope):
    samples, lines = fitted(lambda x: function(abs(x)))
    samples = samples.to_infinity(10.0, 0.02, bool)
    below, above = with_rising_tail(lines, samples, 10.0), fit_above(samples, 2.0, 10.0)
    x = np.geomspace(1e-3, 1e150, 5000)
    assert below[-1].slope >= slope and (value(below, x) <= function(x)).all()
    if slope > 1:
        assert above is None
    else:
        assert (value(above, x) >= function(x)).all() and value(above, 2.0) == function(2.0)


def test_a_dip_that_only_close_samples_reveal_is_an_error():
    with pytest.raises(ValueError, match="falls away"):
        fitted(lambda x: abs(x) - 0.5 * (2.05 < x < 2.1))


def random_polyline(rng):
    sides = []
    for _ in range(2):
        count = rng.choice([1, 3, 8, 40])
        ends = [*np.sort(rng.choice(np.arange(1, 64) / 16, count - 1, replace=False)), math.inf]
        lines, start, height = [], 0.0, 0.0
        for end in ends:
            height += rng.choice([0, 0, 1e-6, 0.5, rng.random()])
            slope = rng.choice([0, 1, 3 * rng.random()])
            lines.append(Line(end, height - slope * start, slope))
            start, height = end, height + slope * (end - start) if end < math.inf else height
        sides.append(tuple(lines))
    return Polyline(*sides)


@pytest.mark.parametrize("seed", range(40))
def test_kernels_follow_jumps(seed):
    rng = np.random.default_rng(seed)
    scale = random_polyline(rng)
    table, ticks = tabulate([scale]), np.arange(-80, 81) / 16
    grid = np.r_[ticks, ticks + 1e-10, ticks - 1e-10]
    values = np.empty(len(grid))
    fill_values(table, np.zeros(len(grid), np.int64), grid, values)
    assert values == pytest.approx(scale.value(grid), abs=1e-12)
    for budget in rng.choice(values, 5) + 1e-13:
        lower, upper = reach(table, 0, budget)
        inside = (lower <= grid) & (grid <= upper)
        assert inside[values <= budget].all() and (values[inside] <= budget + 1e-9).all()
    for _ in range(10):
        lower, upper = np.sort(rng.choice(ticks, 2, replace=False))
        hole = rng.choice([NO_HOLE, 0.0, math.floor(8 * max(-lower, upper)) / 16])
        kept = (lower <= grid) & (grid <= upper) & (abs(grid) > hole)
        x = rng.uniform(grid[kept].min(), grid[kept].max())
        slope, intercept = envelope_support(table, 0, lower, upper, hole, x)
        assert (slope * grid + intercept <= values + 1e-9)[kept].all()
        hull = linprog(values[kept], A_eq=[grid[kept], np.ones(kept.sum())], b_eq=[x, 1])
        assert slope * x + intercept == pytest.approx(hull.fun, abs=1e-5)


def test_a_small_step_beside_a_large_charge_is_not_concave():
    lines = Line(1.0, 1e10, 0.0), Line(math.inf, 1e10 + 1, 0.0)
    assert scale_shapes(tabulate([Polyline(lines, lines)])).tolist() == [MIXED]
