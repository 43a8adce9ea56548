"""The dense tableau of a small LP, kept up to date as its basis and its rows change.

Variable k < width is a column of the LP, and variable width + i is the body of row i. So every
limit is a bound, and the rows only say that basic variables = cells @ nonbasic variables.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel, lean_kernel, vectorised
from pyomo_ddnorm.numerics.vectors import add_multiple, copy, dot

NOISE = 1e-13
_LEAST_PIVOT = 1e-7


class Variables(NamedTuple):
    """`probe` is a fixed, irregular point that meets the equations. What the cells get wrong about
    it measures their rounding error.
    """

    lower: Floats
    upper: Floats
    cost: Floats
    value: Floats
    probe: Floats


class Tableau(NamedTuple):
    """Row i of `cells` belongs to variable basic[i], and column k to variable nonbasic[k]."""

    matrix: Floats
    variables: Variables
    nonbasic: Ints
    basic: Ints
    cells: Floats
    squares: Floats  # of each row of cells, summed


@vectorised
def _add_and_measure(factor: float, source: Floats, target: Floats) -> float:
    """`add_multiple`, which also returns the sum of the squares of the result."""
    squares = 0.0
    for k in range(len(target)):
        value = target[k] + factor * source[k]
        target[k] = value
        squares += value * value
    return squares


@inner
def end(variables: Variables, v: int, way: float) -> float:
    """A variable's upper bound if `way` is positive, else its lower."""
    return variables.upper[v] if way > 0.0 else variables.lower[v]


@inner
def room(variables: Variables, v: int, way: float) -> float:
    """How far a variable can go, upward if `way` is positive."""
    if way > 0.0:
        return variables.upper[v] - variables.value[v]
    return variables.value[v] - variables.lower[v]


@inner
def move(tableau: Tableau, column: int, value: float) -> None:
    """Give a nonbasic variable a new value, which the basic ones follow."""
    variables, v = tableau.variables, tableau.nonbasic[column]
    step, variables.value[v] = value - variables.value[v], value
    for row in range(len(tableau.basic)):
        variables.value[tableau.basic[row]] += step * tableau.cells[row, column]


@inner
def _eliminate(cells: Floats, squares: Floats, equation: Floats, column: int, skip: int) -> None:
    """Solve v = equation @ nonbasic for one column, and put v in that column's place."""
    inverse = 1.0 / equation[column]
    equation[column] = -1.0
    for k in range(len(equation)):
        equation[k] = -inverse * equation[k] if abs(equation[k]) > NOISE else 0.0
    for i in range(len(cells)):
        factor = cells[i, column]
        if i != skip and factor != 0.0:
            cells[i, column] = 0.0
            if abs(factor) > NOISE:
                squares[i] = _add_and_measure(factor, equation, cells[i])


@inner
def exchange(tableau: Tableau, row: int, column: int) -> None:
    """A pivot: a basic and a nonbasic variable change places."""
    equation = tableau.cells[row]
    _eliminate(tableau.cells, tableau.squares, equation, column, row)
    tableau.squares[row] = dot(equation, equation)
    tableau.basic[row], tableau.nonbasic[column] = tableau.nonbasic[column], tableau.basic[row]


@inner
def read_multipliers(tableau: Tableau, costs: Floats, sign: float, multipliers: Floats) -> None:
    """The multiplier of a nonbasic row is what its variable costs. The others are left at zero."""
    width = len(costs)
    for k, v in enumerate(tableau.nonbasic):
        if v >= width and abs(costs[k]) > 10 * NOISE:
            multipliers[v - width] = sign * costs[k]


@inner
def row_multipliers(tableau: Tableau, row: int, sign: float, multipliers: Floats) -> None:
    """The multiples of the LP's rows that add up to a row of the tableau."""
    read_multipliers(tableau, tableau.cells[row], -sign, multipliers)
    if tableau.basic[row] >= len(tableau.nonbasic):
        multipliers[tableau.basic[row] - len(tableau.nonbasic)] = sign


@inner
def _express(tableau: Tableau, i: int, equation: Floats) -> None:
    """Write the body of row i of the matrix in the nonbasic variables."""
    body, width, probe = tableau.matrix[i], len(equation), 0.0
    for k in range(width):
        equation[k] = body[tableau.nonbasic[k]] if tableau.nonbasic[k] < width else 0.0
        probe += body[k] * tableau.variables.probe[k]
    tableau.variables.probe[width + i] = probe
    for row in range(len(tableau.basic)):
        if tableau.basic[row] < width and body[tableau.basic[row]] != 0.0:
            add_multiple(body[tableau.basic[row]], tableau.cells[row], equation)


@lean_kernel
def append_rows(tableau: Tableau, first: int) -> None:
    """Take in the rows of the matrix from `first` on, as basic variables."""
    height, width = tableau.matrix.shape
    for i in range(first, height):
        tableau.basic[i] = width + i
    for i in range(first, height):
        _express(tableau, i, tableau.cells[i])
        tableau.squares[i] = dot(tableau.cells[i], tableau.cells[i])


@kernel
def replace_rows(tableau: Tableau, rows: Ints) -> bool:
    """Take in new coefficients of some rows of the matrix. False if the basis is now singular."""
    width = len(tableau.nonbasic)
    equation = np.empty(width)
    for i in rows:
        _express(tableau, i, equation)
        for row in range(len(tableau.basic)):
            if tableau.basic[row] == width + i:
                copy(equation, tableau.cells[row])
                tableau.squares[row] = dot(equation, equation)
        for column in range(width):
            if tableau.nonbasic[column] == width + i:
                if abs(equation[column]) < _LEAST_PIVOT:
                    return False
                _eliminate(tableau.cells, tableau.squares, equation, column, NONE)
    return True


@lean_kernel
def restore_basis(tableau: Tableau, wanted: Bools) -> None:
    """From a basis of the rows' variables, bring in those `wanted` columns that are independent."""
    height, width = tableau.matrix.shape
    for row in range(height):
        best, size = NONE, _LEAST_PIVOT
        for k in range(0 if wanted[width + row] else width):
            if tableau.nonbasic[k] == k and wanted[k] and abs(tableau.cells[row, k]) > size:
                best, size = k, abs(tableau.cells[row, k])
        if best != NONE:
            exchange(tableau, row, best)


@lean_kernel
def make_basic(tableau: Tableau, wanted: Bools) -> None:
    """Bring the `wanted` variables into the basis. They must be variables of rows."""
    for column in range(len(tableau.nonbasic)):
        best, size = NONE, 0.0
        for row in range(len(tableau.basic) if wanted[tableau.nonbasic[column]] else 0):
            if not wanted[tableau.basic[row]] and abs(tableau.cells[row, column]) > size:
                best, size = row, abs(tableau.cells[row, column])
        if best != NONE:
            exchange(tableau, best, column)
