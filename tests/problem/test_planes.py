"""The planes of a formula lie on their sides of it, and close in on it."""

import numpy as np
import pytest

from pyomo_ddnorm.problem.planes import Sandwich
from pyomo_ddnorm.search.outer.boxes import Box

A, B = ("x", 0), ("x", 1)
PRODUCT = ("*", A, B)
FORMULAS = {
    "product": (("*", A, B, A), lambda a, b: a * b * a),
    "quotient": (("/", A, B), lambda a, b: a / b),
    "power": (("^", A, B), lambda a, b: np.where(a > 0, a, np.nan) ** b),
    "root": (("+", ("^", A, 0.3), ("sqrt", B)), lambda a, b: a**0.3 + np.sqrt(b)),
    "inverse": (("^", PRODUCT, -3.0), lambda a, b: (a * b) ** -3),
    "waves": (("sin", ("*", 3.0, ("cos", PRODUCT))), lambda a, b: np.sin(3 * np.cos(a * b))),
    "softplus": (("softplus", PRODUCT), lambda a, b: np.logaddexp(0, a * b)),
    **{
        name: ((name, PRODUCT), lambda a, b, function=function: function(a * b))
        for name, function in dict(exp=np.exp, log=np.log, tanh=np.tanh, asinh=np.arcsinh).items()
    },
}


def worst_misses(name, box, rng):
    """The least and the most by which the formula is beyond its nearest plane, on either side."""
    formula, function = FORMULAS[name]
    points = rng.uniform(*box, (200, 2))
    under, over = Sandwich({0: formula}, np.arange(2), 2).planes(*box, box.corners())
    with np.errstate(all="ignore"):
        values = function(*points.T)[:, None]
    gaps = [
        (sign * (values - planes.level - points @ planes.slopes.T)).min(axis=1, initial=np.inf)
        for sign, planes in ((1, under), (-1, over))
    ]
    gaps = np.array(gaps)[:, np.isfinite(values[:, 0])]
    return gaps.min(initial=np.inf), gaps.max(initial=0)


@pytest.mark.parametrize("name", FORMULAS)
def test_planes_hold_across_poles_and_err_by_the_square_of_the_width(name):
    rng = np.random.default_rng(0)
    for _ in range(25):
        lower = rng.uniform(-2, 2, 2)
        assert worst_misses(name, Box(lower, lower + 10 ** rng.uniform(-2, 0.6, 2)), rng)[0] >= 0
    lower = np.array([1.3, 0.8])
    assert worst_misses(name, Box(lower, lower + 1e-4), rng)[1] < 1e-6


@pytest.mark.filterwarnings("error")
def test_planes_too_steep_for_a_host_are_left_out():
    box = Box(np.array([-700.0, 0.0]), np.array([700.0, 1.0]))
    for planes in Sandwich({0: ("*", A, ("exp", A))}, np.arange(2), 2).planes(*box, box.corners()):
        assert np.abs(np.c_[planes.slopes, planes.level]).max(initial=0) <= 1e50
