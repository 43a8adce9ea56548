"""Kernels for a segment's least squares, where several levels share each fit.

A segment keeps the triangular factor of its rows (coefficients, target), by Givens rotations.
Each row first loses the multiple of its first coefficient that clears the segment's first row.
That is an exact change of variables, and for a line it measures time from the segment's start.

`factor` has one more row than columns. The last holds the squared lengths of the columns.
"""

import math

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT, two_product

_TINY = 1e-140  # its square is a normal number
_DEPENDENT = 1e-13  # of a column's length. It chooses among points, and is in no bound.


@inner
def _multiplier(leader: Floats, j: int) -> float:
    return leader[j] / leader[0] if j > 0 and leader[0] != 0.0 else 0.0


@inner
def cleared(leader: Floats, row: Floats, j: int) -> float:
    """Entry j of a row in the segment's variables, with an error of three roundings of itself."""
    product, rest = two_product(_multiplier(leader, j), row[0])
    return (row[j] - product) - rest


@inner
def add_row(factor: Floats, leader: Floats, row: Floats, weight: float, work: Floats) -> None:
    """`leader` is the segment's first row."""
    size, root = len(row), math.sqrt(weight)
    for j in range(size):
        work[j] = root * cleared(leader, row, j)
        if work[j] != 0.0:
            factor[size, j] += max(work[j] * work[j], _TINY * _TINY)
    for i in range(size):
        if work[i] == 0.0:
            continue
        length = math.sqrt(factor[i, i] * factor[i, i] + work[i] * work[i])
        if length < _TINY:
            length = math.hypot(factor[i, i], work[i])
        cosine, sine = factor[i, i] / length, work[i] / length
        factor[i, i] = length
        for j in range(i + 1, size):
            above = factor[i, j]
            factor[i, j] = cosine * above + sine * work[j]
            work[j] = cosine * work[j] - sine * above


@inner
def least_squares(
    factor: Floats, leader: Floats, rows: int, linear: np.ndarray, work: Floats
) -> float:
    """A bound on the squares plus the `linear` costs, which are parabolas about 0 with no square.

    The factor (R, z, rho) is exact for columns that are off by `rounding` of their lengths. Put
    v = R x - z. Then sum length[j] |x[j]| <= condition (|v| + |z|), so that the squares are at
    least (1 - 3 doubt) (|v|^2 + rho^2) - doubt |target|^2, for doubt = rounding (condition + 1).
    The linear costs are g'(v + z), where R'g is their slopes.
    """
    width = len(linear)
    rounding = 16.0 * UNIT * (rows + width + 2)
    g, spread, errors = work[0], work[1], work[2]  # the last two are bounds, through |R^-1|
    first_slope, first_error = linear[0]["slope"], linear[0]["error"]
    constant, size, condition, error, g_squared = 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(width):
        multiplier, length = _multiplier(leader, j), math.sqrt(factor[width + 1, j])
        g[j] = linear[j]["slope"] - multiplier * first_slope
        errors[j] = linear[j]["error"] + abs(multiplier) * first_error
        errors[j] += rounding * (abs(linear[j]["slope"]) + abs(multiplier * first_slope))
        spread[j] = length
        constant += linear[j]["constant"]
        size += abs(linear[j]["constant"])
        if length == 0.0:  # the squares do not depend on this level
            if errors[j] > 0.0:
                return -math.inf
            continue
        for i in range(j):
            g[j] -= factor[i, j] * g[i]
            spread[j] += abs(factor[i, j]) * spread[i]
            errors[j] += abs(factor[i, j]) * (errors[i] + rounding * abs(g[i]))
        g[j] /= factor[j, j]
        spread[j] /= factor[j, j]
        errors[j] /= factor[j, j]
        condition += spread[j]
        error += 1.01 * errors[j]
        g_squared += g[j] * g[j]
        constant += g[j] * factor[j, width]
        size += abs(g[j] * factor[j, width])
    doubt = 1.01 * rounding * (condition + 1.0)
    if not doubt < 0.1:
        return -math.inf
    shift, targets = _multiplier(leader, width), factor[width + 1, width]
    constant += first_slope * shift - first_error * abs(shift) - 1.1 * error * math.sqrt(targets)
    size += (abs(first_slope) + first_error) * abs(shift)
    share = 1.0 - 3.0 * doubt
    gain = (math.sqrt(g_squared) + error) ** 2 / (4.0 * share)
    squares = share * factor[width, width] ** 2
    bound = squares - doubt * targets + constant - gain - rounding * (size + gain + squares)
    return bound if bound < math.inf else -math.inf


@inner
def solve_squares(factor: Floats, leader: Floats, linear: np.ndarray, work: Floats) -> None:
    """Sets each `level`. One that the others leave free is 0."""
    width, x = len(linear), work[0]
    for j in range(width):  # R'g = slopes
        x[j] = linear[j]["slope"] - _multiplier(leader, j) * linear[0]["slope"]
        for i in range(j):
            x[j] -= factor[i, j] * x[i]
        x[j] = x[j] / factor[j, j] if _is_independent(factor, j) else 0.0
    for j in range(width - 1, -1, -1):  # R x = z - g / 2
        x[j] = factor[j, width] - 0.5 * x[j]
        for i in range(j + 1, width):
            x[j] -= factor[j, i] * x[i]
        x[j] = x[j] / factor[j, j] if _is_independent(factor, j) else 0.0
    x[0] += _multiplier(leader, width)
    set_levels(leader, x, linear)


@inner
def set_levels(leader: Floats, x: Floats, parabolas: np.ndarray) -> None:
    """From the segment's variables, and into their bounds."""
    first = x[0]
    for j in range(1, len(parabolas)):
        first -= _multiplier(leader, j) * x[j]
    for j in range(len(parabolas)):
        own = parabolas[j]
        own["level"] = min(max(x[j] if j else first, own["lower"]), own["upper"])


@inner
def _is_independent(factor: Floats, j: int) -> bool:
    return factor[j, j] > _DEPENDENT * math.sqrt(factor[len(factor) - 1, j])
