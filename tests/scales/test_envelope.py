"""One property test for every scale function: pieces, level sets and envelopes against a grid."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm.scales.base import Stretched, tabulate
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.envelope import envelope_support
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.pieces import NO_HOLE, fill_values, reach
from pyomo_ddnorm.scales.scad import Scad

SCALES = [L0(), Scad(0.5, 3.7), Mcp(1, 2), CappedL1(0.7), LogSum(0.3)]
SCALES += [Lp(p) for p in (0.1, 0.5, 1, 1.5, 2, 3)]
SCALES += [Stretched(scale, -1.7) for scale in (Scad(1, 3), Lp(0.5), LogSum(2))]
every_scale = pytest.mark.parametrize("scale", SCALES, ids=repr)


@every_scale
def test_pieces_are_the_function(scale):
    x = np.r_[np.linspace(-5, 5, 201), 0.0, 1e-200]
    values = np.empty_like(x)
    fill_values(tabulate([scale]), np.zeros(len(x), np.int64), x, values)
    assert values == pytest.approx(scale.value(x), rel=1e-12, abs=1e-14)
    assert values[-2] == 0


@every_scale
@pytest.mark.parametrize("budget", [0, 0.2, 0.6, 1, 3])
def test_reach_is_the_level_set(scale, budget):
    x = np.linspace(-6, 6, 2401)
    lower, upper = reach(tabulate([scale]), 0, float(budget))
    inside = (lower <= x) & (x <= upper)
    assert inside[scale.value(x) <= budget].all()
    assert (scale.value(x[inside]) <= budget + 1e-9).all()


@every_scale
def test_support_is_valid_and_reaches_the_envelope(scale):
    rng, table = np.random.default_rng(0), tabulate([scale])
    for _ in range(25):
        lower, upper = np.sort(rng.uniform(-4, 4, 2))
        hole = rng.choice([NO_HOLE, 0.0, 0.5 * max(-lower, upper)])
        grid = np.r_[np.linspace(lower, upper, 400), 0, 1e-100, -1e-100]
        grid = np.r_[grid, hole * (1 + 1e-12), -hole * (1 + 1e-12)]
        grid = grid[(lower <= grid) & (grid <= upper) & (abs(grid) > hole)]
        x = rng.uniform(grid.min(), grid.max())
        slope, intercept = envelope_support(table, 0, lower, upper, hole, x)
        assert (slope * grid + intercept <= scale.value(grid) + 1e-9).all()
        hull = linprog(scale.value(grid), A_eq=[grid, np.ones(len(grid))], b_eq=[x, 1])
        assert slope * x + intercept == pytest.approx(hull.fun, abs=2e-3)


@every_scale
@pytest.mark.parametrize(
    "bounds", [(-np.inf, np.inf), (0.0, np.inf), (-np.inf, 2.0), (1.0, np.inf)]
)
@pytest.mark.parametrize("hole", [NO_HOLE, 0.0, 1.2])
def test_support_is_finite_and_valid_without_bounds(scale, bounds, hole):
    grid = np.r_[-np.geomspace(1e-6, 1e6, 200), 0, np.geomspace(1e-6, 1e6, 200)]
    grid = grid[(bounds[0] <= grid) & (grid <= bounds[1]) & (abs(grid) > hole)]
    slope, intercept = envelope_support(tabulate([scale]), 0, *bounds, hole, 1.5)
    assert np.isfinite(intercept)
    assert (slope * grid + intercept <= scale.value(grid) * (1 + 1e-12) + 1e-9).all()
