"""Which Python functions pass as scale functions, and what is said of those that do not."""

import math

import numpy as np
import pytest

from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.pieces import fill_values

SOUND = {
    "scalar only": lambda x: math.sqrt(x) if x > 0 else -2 * x,
    "boolean": lambda x: x != 0,
    "steps": lambda x: math.ceil(abs(x)),
    "underflows": lambda x: math.exp(-1 / x**2) if x else 0,
    "rounds to zero": lambda x: 1000 * (1 - math.exp(-x * x)),
    "raises on overflow": lambda x: math.exp(abs(x)) - 1,
    "NaN on overflow": lambda x: (np.exp(abs(x)) - 1) / (np.exp(abs(x)) + 1),
    "overflows harmlessly": lambda x: 1 - 2 / (1 + np.exp(100 * abs(x))),
    "fails on underflow": lambda x: math.exp(math.log(x * x) / 4) if x else 0,
    "one side": lambda x: x < 0,
    "dead band": lambda x: max(abs(x / 3) - 0.1, 0),
    "zero": lambda x: 0,
    "unhashable": np.poly1d([1, 0, 0]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOUND)
def test_pieces_lie_just_below_a_sound_function(name):
    scale, x = Custom(SOUND[name]), np.linspace(-3, 3, 601)
    values, below = scale.value(x), np.empty(len(x))
    assert values.tolist() == [SOUND[name](point) for point in x]
    for spelling in (scale, scale.detailed()):
        fill_values(tabulate([spelling]), np.zeros(len(x), np.int64), x, below)
        assert not spelling.exact and (below <= values + 1e-12).all()
    assert below[abs(x) > 0.5] == pytest.approx(values[abs(x) > 0.5], rel=0.03)
    assert len({scale, Custom(SOUND[name]), Custom(abs)}) == 2


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (3, "needs a function"),
        (math.sqrt, "sqrt is not a scale function: at -1e-09 it raises ValueError"),
        (lambda x: None, "raises TypeError"),
        (lambda x, y: x, "raises TypeError"),
        (lambda x: x**0.5, "returns NaN at -1"),
        (lambda x: 1 + x * x, "is 1 at 0"),
        (lambda x: abs(x) * (abs(x) - 1), "falls away from zero"),
        (lambda x: x, "falls away from zero"),
        (lambda x: abs(math.sin(x)), "falls away from zero, from 0.99"),
    ],
)
def test_the_error_names_the_cause(function, cause):
    with pytest.raises(ValueError, match=cause):
        Custom(function)
