"""Mixed-integer rounding of one equation, sum of e_k v_k = 0, over a tableau's variables.

Measured from their bounds, integers n >= 0 and others s >= 0 give  a'n + c's <= b.  With f the
fractional part of b, every such point meets

    sum (floor(a) + max(frac(a) - f, 0) / (1 - f)) n  +  sum min(c, 0) s / (1 - f)  <=  floor(b).

The equation's divisor and the choice of bounds are searched as Marchand and Wolsey do.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.vectors import add_multiple

NEAR = 1e-6  # a variable this close to a bound is on it
LEAST_DEPTH, LEAST_FRACTION = 1e-4, 0.02
_TRACE = 1e-100
_LARGEST_LIMIT, _LEAST_CELL, _MOST_DIVISORS = 1e6, 1e-6, 8


class Ranges(NamedTuple):
    """Of each variable. `step` is an integer's spacing, and else 0."""

    lower: Floats
    upper: Floats
    at: Floats
    step: Floats


class Integers(NamedTuple):
    """Those of an equation, measured in steps from a bound."""

    cell: Floats
    distance: Floats
    span: Floats
    variable: Ints


class System(NamedTuple):
    """Rows, and the variables of columns and rows as in a `Tableau`, at a point that is to be cut.

    A link is a row that holds one continuous and one integer column, as x <= 7 y does.
    """

    matrix: Floats
    variables: Ranges
    link: Ints  # [column, 1 if from above]: the link that bounds it most closely, or NONE
    partner: Ints  # the integer column of each link, and NONE for other rows
    noise: float  # the most that rounding does to an equation with cells up to 1


class Scratch(NamedTuple):
    """Each variable is measured from the bound on its `side`."""

    equation: Floats  # zero outside the support, and between two roundings
    support: Ints
    side: Floats  # 1 from the lower bound, -1 from the upper
    terms: Integers


@inner
def slack(variables: Ranges, v: int) -> float:
    at = variables.at[v]
    return min(at - variables.lower[v], variables.upper[v] - at)


@inner
def _add(scratch: Scratch, length: int, v: int, cell: float) -> int:
    """Returns the new length of the support. A cell that cancels stays in it, as noise."""
    if scratch.equation[v] == 0.0:
        scratch.support[length], length = v, length + 1
    scratch.equation[v] = (scratch.equation[v] + cell) or _TRACE
    return length


@inner
def _use_links(system: System, scratch: Scratch, length: int) -> int:
    """Measure columns from links that are nearer than bounds. A tie goes to a positive cell."""
    variables, width, equation = system.variables, len(system.link), scratch.equation
    for j in scratch.support[:length]:
        if j >= width or variables.step[j] > 0.0:
            continue
        good = int(equation[j] < 0.0)
        end = variables.upper[j] if good else variables.lower[j]
        nearest = min(abs(variables.at[j] - end), slack(variables, j) + 2 * NEAR)
        chosen = NONE
        for side in range(2):
            i = system.link[j, side]
            if i != NONE:
                distance = slack(variables, width + i) / abs(system.matrix[i, j])
                distance += -NEAR if side == good else NEAR
                if distance < nearest:
                    chosen, nearest = i, distance
        if chosen != NONE:
            factor, partner = -equation[j] / system.matrix[chosen, j], system.partner[chosen]
            length = _add(scratch, length, partner, factor * system.matrix[chosen, partner])
            length, equation[j] = _add(scratch, length, width + chosen, -factor), _TRACE
    return length


@inner
def _measure(system: System, scratch: Scratch, length: int) -> tuple[int, float, float, float]:
    """Shift variables to their nearer bounds.

    Returns the number of terms, b, the sum of min(c, 0) s, and the squares of those c.
    """
    variables, equation, terms = system.variables, scratch.equation, scratch.terms
    count, limit, rest, squares, largest = 0, 0.0, 0.0, 0.0, 1.0
    for v in scratch.support[:length]:
        cell = equation[v]
        if abs(cell) <= NOISE:
            continue
        lower, upper, step = variables.lower[v], variables.upper[v], variables.step[v]
        below, above = variables.at[v] - lower, upper - variables.at[v]
        side = scratch.side[v] = 1.0 if below < above + math.copysign(NEAR, cell) else -1.0
        distance = below if side > 0.0 else above
        if distance == np.inf:
            return 0, 0.0, 0.0, 0.0
        limit, largest = limit - cell * (lower if side > 0.0 else upper), max(largest, abs(cell))
        if lower == upper:
            equation[v] = 0.0
        elif step > 0.0:
            terms.cell[count], terms.distance[count] = side * cell * step, distance / step
            terms.span[count], terms.variable[count] = (upper - lower) / step, v
            count += 1
        elif side * cell < 0.0 and distance > NEAR:
            rest, squares = rest + side * cell * distance, squares + cell * cell
    return count, limit + system.noise * largest, rest, squares


@inner
def _rounded(cell: float, fraction: float) -> float:
    return np.floor(cell) + max(cell - np.floor(cell) - fraction, 0.0) / (1.0 - fraction)


@inner
def _depth(
    terms: Integers, count: int, limit: float, rest: float, squares: float, divisor: float
) -> float:
    """How far the cut passes from the point, among the variables that are off their bounds."""
    limit /= divisor
    fraction = limit - np.floor(limit)
    if not (LEAST_FRACTION < fraction < 1.0 - LEAST_FRACTION and abs(limit) < _LARGEST_LIMIT):
        return 0.0
    weight = 1.0 / (divisor * (1.0 - fraction))
    excess, squares = rest * weight - np.floor(limit), squares * weight * weight
    for k in range(count):
        if terms.distance[k] > NEAR:
            cell = _rounded(terms.cell[k] / divisor, fraction)
            excess, squares = excess + cell * terms.distance[k], squares + cell * cell
    return excess / math.sqrt(squares + 1e-12)


@inner
def _search(
    scratch: Scratch, count: int, limit: float, rest: float, squares: float
) -> tuple[float, float]:
    """The best divisor, or 0, and b after some integers have moved to their other bounds."""
    terms = scratch.terms
    best, divisor, tried, last, largest = LEAST_DEPTH, 0.0, 0, 0.0, 0.0
    for k in range(count + 1):
        size = abs(terms.cell[k]) if k < count else 1.05 * largest
        largest = max(largest, size)
        fresh = k < count and terms.distance[k] > NEAR and tried < _MOST_DIVISORS and size != last
        if size > _LEAST_CELL and (fresh or (k == count and tried)):
            depth, last, tried = _depth(terms, count, limit, rest, squares, size), size, tried + 1
            if depth > best:
                best, divisor = depth, size
    size = divisor
    for _ in range(3 if divisor else 0):
        size /= 2
        depth = _depth(terms, count, limit, rest, squares, size)
        if depth > best + 1e-9:
            best, divisor = depth, size
    for k in range(count if divisor else 0):
        cell, distance, span = terms.cell[k], terms.distance[k], terms.span[k]
        if distance > NEAR and span < _LARGEST_LIMIT:
            terms.cell[k], terms.distance[k] = -cell, span - distance
            depth = _depth(terms, count, limit - cell * span, rest, squares, divisor)
            if depth > best + 1e-9:
                best, limit = depth, limit - cell * span
                scratch.side[terms.variable[k]] *= -1.0
            else:
                terms.cell[k], terms.distance[k] = cell, distance
    return divisor, limit


@inner
def _write_cut(
    system: System, scratch: Scratch, length: int, divisor: float, limit: float, cut: Floats
) -> float:
    """Write the rounded equation over the columns, and return its bound."""
    variables, width, bound = system.variables, len(cut), np.floor(limit / divisor)
    fraction, size = limit / divisor - bound, 0.0
    for j in range(width):
        cut[j] = 0.0
    for v in scratch.support[:length]:
        if abs(scratch.equation[v]) <= NOISE:
            continue
        side, step = scratch.side[v], variables.step[v]
        cell = side * scratch.equation[v] / divisor
        cell = _rounded(cell * step, fraction) / step if step else min(cell, 0.0) / (1.0 - fraction)
        bound += side * cell * (variables.lower[v] if side > 0.0 else variables.upper[v])
        size += abs(cell)
        if v < width:
            cut[v] += side * cell
        elif cell:
            add_multiple(side * cell, system.matrix[v - width, :width], cut)
    return bound + system.noise * size


@inner
def round_equation(system: System, scratch: Scratch, length: int, cut: Floats) -> float:
    """Cut the point with `scratch.equation`, and clear that. Returns the cut's bound, or inf."""
    length = _use_links(system, scratch, length)
    count, limit, rest, squares = _measure(system, scratch, length)
    divisor, limit = _search(scratch, count, limit, rest, squares)
    bound = _write_cut(system, scratch, length, divisor, limit, cut) if divisor else np.inf
    for v in scratch.support[:length]:
        scratch.equation[v] = 0.0
    return bound
