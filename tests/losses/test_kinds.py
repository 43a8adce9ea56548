"""What every loss must keep: its value, derivatives, formula and kernel agree."""

import numba
import numpy as np
import pytest

from pyomo_ddnorm.losses.table import CODES, KINDS, sample
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem

PARAMETER = 0.7
FITS = np.r_[np.linspace(-6, 6, 40), -40, 30]
CASES = [
    (name, target)
    for name, kind in KINDS.items()
    for target in (-1.0, 0.0, 1.0, 12.5)
    if kind.admits_targets(np.array([target]))[0]
]


@numba.njit
def sampled(code, fit, target):
    return sample(code, fit, 0.0, target, PARAMETER)


def values(name, fits, target):
    return KINDS[name].value(fits, np.full(len(fits), target), PARAMETER)


@pytest.mark.parametrize(("name", "target"), CASES)
def test_the_value_the_slope_and_the_formula_agree(name, target):
    heights, one = values(name, FITS, target), np.ones(1)
    slopes = KINDS[name].derivatives(FITS, np.full(len(FITS), target), PARAMETER)[0]
    rises = values(name, FITS + 1e-6, target) - values(name, FITS - 1e-6, target)
    assert (heights >= 0).all() and slopes == pytest.approx(rises / 2e-6, rel=1e-5, abs=1e-6)
    loss = Loss(name, np.ones((1, 1)), np.array([0]), target * one, one, 0 * one, PARAMETER)
    spelled = Problem.create(1, losses=(loss,)).spelling_out([loss])
    written = [spelled.objective(fit * one) for fit in FITS]
    assert written == pytest.approx(heights, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(("name", "target"), [case for case in CASES if KINDS[case[0]].curvature])
def test_a_kernels_lines_lie_below_the_loss(name, target):
    grid = np.linspace(-60, 60, 2401)
    heights = values(name, grid, target)
    for fit, height in zip(FITS, values(name, FITS, target)):
        own = sampled(CODES[name], fit, target)
        assert own.value == pytest.approx(height, rel=1e-12, abs=1e-12)
        assert own.steering > 0 or own.slope == 0
        for t in np.array([-1, -0.3, 0, 0.3, 1]) * min(own.leeway, 10):
            line = own.value - own.slack + (own.slope + own.curvature * t) * (grid - fit)
            assert (line - own.curvature * t * t <= heights + 1e-13 * (abs(line) + height)).all()
