"""BFGS for a convex function with kinks (Lewis and Overton 2013).

The strong Wolfe condition, which library line searches ask for, cannot be met at a kink. The weak
one can, and BFGS then learns the kink as a direction of very high curvature.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import blas

from pyomo_ddnorm.numerics.arrays import Floats

_DECREASE, _FLATTENING = 1e-4, 0.9
_MOST_TRIALS = 30  # in one line search

Function = Callable[[Floats], tuple[float, Floats]]  # the value, and a subgradient


def bfgs_values(function: Function, x: Floats, value: float, slopes: Floats) -> Iterator[float]:
    """The value after each step, until a line search fails. The first tries a step of -slopes."""
    inverse = np.asfortranarray(np.eye(len(x)))  # only its upper triangle is kept
    is_first = True
    while True:
        way = blas.dsymv(-1.0, inverse, slopes)
        if (found := _line_search(function, x, value, way, float(way @ slopes))) is None:
            return
        step, value, new_slopes = found
        change = new_slopes - slopes
        bend = float(step @ change)
        if is_first:
            inverse *= bend / float(change @ change)
        pulled = blas.dsymv(1.0, inverse, change)
        other = (1 + float(change @ pulled) / bend) / 2 * step - pulled
        inverse = blas.dsyr2(1 / bend, step, other, a=inverse, overwrite_a=True)
        x, slopes, is_first = x + step, new_slopes, False
        yield value


def _line_search(
    function: Function, x: Floats, value: float, way: Floats, slope: float
) -> tuple[Floats, float, Floats] | None:
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(_MOST_TRIALS if slope < 0 else 0):
        reached, slopes = function(x + length * way)
        if not reached <= value + _DECREASE * length * slope:
            long = length
        elif way @ slopes < _FLATTENING * slope:
            short = length
        else:
            return length * way, reached, slopes
        length = (short + long) / 2 if long < np.inf else 2 * length
    return None
