"""The root of the highs host, and its mechanisms one by one."""

import numpy as np

from pyomo_ddnorm.mechanisms import measuring
from tests.hosts.highs.models import (
    INF,
    SCALES,
    assert_proves,
    make,
    run,
    sensing,
    terms,
)


def test_the_root_has_the_bound_of_the_perspective():
    """Three of 12 variables that add up to 1. Without it, the bound is that of using all 12."""
    ridge = np.linspace(1, 2, 12)
    problem = make(
        12,
        lower=np.zeros(12),
        ridge=ridge,
        rows=[np.ones(12), np.zeros(12)],
        row_lower=[1, -INF],
        row_upper=[1, 3],
        entries=terms((SCALES[0], range(12), 1, 1)),
    )
    best, result = 1 / (1 / ridge[:3]).sum(), run(problem, presolve=False)
    assert_proves(problem, result, best)
    assert result.root_bound > 0.99 * best


def test_the_optimum_is_proved_without_any_one_mechanism():
    problem, best = sensing(2, 6, 14)
    with measuring() as tallies:
        run(problem)
    names = [name for name in tallies if name.startswith(("points/", "bounds/"))]
    assert {"points/relaxation", "bounds/tighten", "bounds/tableau"} <= set(names)
    for name in names:
        with measuring([name]) as others:
            assert_proves(problem, run(problem), best)
        assert name not in others
