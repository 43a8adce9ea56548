"""The sums of rows that are worth rounding: paths through tight rows, and rows of the tableau.

Each is added up from the rows themselves, so any multipliers give a true equation.
"""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.dense.rounding import (
    LEAST_DEPTH,
    LEAST_FRACTION,
    NEAR,
    Integers,
    Ranges,
    Scratch,
    System,
    round_equation,
    slack,
)
from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE, Tableau, row_multipliers
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, dot

_LONGEST = 6  # rows in a path
_LEAST_PIVOT = 1e-4
_LEAST_SHARE = 1e-5  # of a cut's length, for each of its cells


@inner
def _find_links(system: System, freedom: Floats) -> None:
    """Also set the rows' values, and each continuous column's distance from bounds and links."""
    variables, width = system.variables, len(freedom)
    for j in range(width):
        freedom[j] = slack(variables, j) if variables.step[j] == 0.0 else 0.0
    for i in range(len(system.matrix)):
        body, count, j, partner = 0.0, 0, NONE, NONE
        for k in range(width):
            if system.matrix[i, k] != 0.0:
                body, count = body + system.matrix[i, k] * variables.at[k], count + 1
                j, partner = (j, k) if variables.step[k] > 0.0 else (k, partner)
        variables.at[width + i] = body
        if count != 2 or j == NONE or partner == NONE or abs(system.matrix[i, j]) < _LEAST_PIVOT:
            continue
        system.partner[i], cell = partner, system.matrix[i, j]
        side = int((cell > 0.0) == (variables.upper[width + i] < np.inf))
        distance, rival = slack(variables, width + i) / abs(cell), system.link[j, side]
        if rival == NONE or distance * abs(system.matrix[rival, j]) < slack(
            variables, width + rival
        ):
            system.link[j, side], freedom[j] = i, min(freedom[j], distance)


@inner
def _add_row(system: System, i: int, factor: float, equation: Floats) -> None:
    width = len(system.link)
    add_multiple(factor, system.matrix[i, :width], equation)
    equation[width + i] -= factor


@inner
def _extend_path(system: System, tight: Ints, turn: int, freedom: Floats, equation: Floats) -> bool:
    """Cancel the column that is farthest from its bounds with a tight row. False if none can be."""
    width, column, row, farthest = len(freedom), NONE, NONE, NEAR
    first = turn % len(tight)
    for j in range(width):
        for k in range(len(tight) if abs(equation[j]) > NOISE and freedom[j] > farthest else 0):
            i = tight[first - k]
            if abs(system.matrix[i, j]) > _LEAST_PIVOT and equation[width + i] == 0.0:
                column, row, farthest = j, i, freedom[j]
                break
    if row != NONE:
        _add_row(system, row, -equation[column] / system.matrix[row, column], equation)
        equation[column] = 0.0
    return row != NONE


@inner
def _finish(variables: Ranges, bound: float, densest: float, cut: Floats) -> bool:
    """Trade tiny cells for their bounds, and scale to length 1. True if the cut is still good."""
    width, cells = len(cut) - 1, 0
    least, excess = _LEAST_SHARE * math.sqrt(dot(cut[:width], cut)), 0.0
    for j in range(width):
        if cut[j] == 0.0:
            continue
        if abs(cut[j]) < least or variables.lower[j] == variables.upper[j]:
            end = variables.lower[j] if cut[j] > 0.0 else variables.upper[j]
            bound, cut[j] = bound - cut[j] * end, 0.0
        else:
            excess, cells = excess + cut[j] * variables.at[j], cells + 1
    length, cut[width] = math.sqrt(dot(cut[:width], cut)), bound
    if not (0 < cells <= densest and excess - bound > LEAST_DEPTH * length):
        return False
    inverse = 1.0 / length
    for j in range(width + 1):
        cut[j] *= inverse
    return True


@inner
def _round_both_ways(
    system: System, scratch: Scratch, equation: Floats, densest: float, cuts: Floats
) -> int:
    """Returns how many cuts it has written, at most two."""
    count, length = 0, 0
    for v in range(len(equation)):
        scratch.support[length] = v
        length += abs(equation[v]) > NOISE
    for sign in (1.0, -1.0):
        for v in scratch.support[:length]:
            scratch.equation[v] = sign * equation[v]
        bound = round_equation(system, scratch, length, cuts[count, : len(system.link)])
        count += bound < np.inf and _finish(system.variables, bound, densest, cuts[count])
    return count


@kernel
def rounding_cuts(
    tableau: Tableau, variables: Ranges, noise: float, densest: float, turn: int
) -> Floats:
    """Cuts that the point breaks, each a row of length 1 followed by its bound.

    `variables` is that of a `System`, over the first columns of the tableau and all its rows.
    `turn` varies the course of the paths.
    """
    height = len(tableau.matrix)
    width, size = len(variables.at) - height, len(variables.at)
    link, partner = np.full((width, 2), NONE), np.full(height, NONE)
    system = System(tableau.matrix, variables, link, partner, noise)
    integers = Integers(np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int64))
    scratch = Scratch(np.zeros(size), np.empty(size + 1, np.int64), np.empty(size), integers)
    freedom, tight, count = np.empty(width), np.empty(height, np.int64), 0
    _find_links(system, freedom)
    for i in range(height):
        if partner[i] == NONE and slack(variables, width + i) < NEAR:
            tight[count], count = i, count + 1
    tight, cuts, count = tight[:count], np.empty((2 * (count * _LONGEST + height), width + 1)), 0
    for k in range(len(tight)):
        equation, i = np.zeros(size), tight[k]
        _add_row(system, i, 1.0, equation)
        for step in range(_LONGEST):
            count += _round_both_ways(system, scratch, equation, densest, cuts[count:])
            if not _extend_path(system, tight, 31 * turn + 7 * i + 13 * step, freedom, equation):
                break
    for row, j in enumerate(tableau.basic):
        steps = variables.at[j] / variables.step[j] if j < width and variables.step[j] else 0.0
        if LEAST_FRACTION < steps - np.floor(steps) < 1.0 - LEAST_FRACTION:
            equation, multipliers = np.zeros(size), np.zeros(height)
            row_multipliers(tableau, row, 1.0, multipliers)
            for k in range(height):
                if multipliers[k] != 0.0:
                    _add_row(system, k, multipliers[k], equation)
            count += _round_both_ways(system, scratch, equation, densest, cuts[count:])
    return cuts[:count]
