"""The simplex method on a dense tableau.

A node's LP is a few pivots from the last one. If it is small, they take a fraction of the time that
HiGHS needs to start a solve. Nothing here is part of a proof: callers check the duals.
"""

import numpy as np

from pyomo_ddnorm.hosts.highs.dense.tableau import (
    Tableau,
    end,
    exchange,
    move,
    read_multipliers,
    room,
    row_multipliers,
)
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.hosts.highs.lp.program import TOLERANCE
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, dot

OPTIMAL, INFEASIBLE, DRIFTED, GAVE_UP = range(4)
_LEAST_PIVOT = 1e-8
_PERTURBATION = 1e-7  # of the costs, against ties in the dual method
_MOST_PHASES = 8


@inner
def _flip(tableau: Tableau, column: int, way: float) -> None:
    move(tableau, column, end(tableau.variables, tableau.nonbasic[column], way))


@inner
def _pivot(tableau: Tableau, row: int, column: int, way: float) -> None:
    """A basic variable leaves at its bound, the upper one if `way` is positive."""
    variables, leaving = tableau.variables, tableau.basic[row]
    bound = end(variables, leaving, way)
    step = (bound - variables.value[leaving]) / tableau.cells[row, column]
    move(tableau, column, variables.value[tableau.nonbasic[column]] + step)
    variables.value[leaving] = bound
    exchange(tableau, row, column)


@inner
def _reprice(tableau: Tableau, reduced: Floats, row: int, column: int) -> None:
    """Bring the reduced costs up to date after a pivot."""
    cost, reduced[column] = reduced[column], 0.0
    add_multiple(cost, tableau.cells[row], reduced)


@inner
def _refresh(tableau: Tableau, reduced: Floats, values: Floats, probe: Floats) -> float:
    """Put nonbasic variables at their nearest bounds, and recompute all that follows from them.

    Returns the largest error of a row of cells, relative to its length.
    """
    variables, drift = tableau.variables, 0.0
    for k, v in enumerate(tableau.nonbasic):
        nearest = end(variables, v, 1.0 * (room(variables, v, 1.0) < room(variables, v, -1.0)))
        values[k] = nearest if abs(nearest) < np.inf else 0.0
        variables.value[v], reduced[k], probe[k] = (
            values[k],
            variables.cost[v],
            variables.probe[v],
        )
    for row, v in enumerate(tableau.basic):
        cells = tableau.cells[row]
        variables.value[v] = dot(cells, values)
        if variables.cost[v] != 0.0:
            add_multiple(variables.cost[v], cells, reduced)
        error = abs(dot(cells, probe) - variables.probe[v])
        sound = error + abs(variables.value[v]) < np.inf
        drift = max(drift, error / np.sqrt(1.0 + tableau.squares[row])) if sound else np.inf
    return drift


@inner
def _worst_row(tableau: Tableau) -> tuple[int, float]:
    """The basic variable that is farthest out of bounds, by steepest edge, and its way back."""
    variables, worst, way, score = tableau.variables, NONE, 0.0, 0.0
    for row, v in enumerate(tableau.basic):
        below, above = -room(variables, v, -1.0), -room(variables, v, 1.0)
        miss = max(below, above)
        if miss > TOLERANCE and miss * miss >= score * (1.0 + tableau.squares[row]):
            worst, score = row, miss * miss / (1.0 + tableau.squares[row])
            way = 1.0 if below > above else -1.0
    return worst, way


@inner
def _entering(tableau: Tableau, reduced: Floats, row: int, way: float) -> int:
    """Harris's ratio test: of the columns that move a row about most cheaply, the largest."""
    cells, limit, best, size = tableau.cells[row], np.inf, NONE, _LEAST_PIVOT
    for k, v in enumerate(tableau.nonbasic):
        if abs(cells[k]) > _LEAST_PIVOT and room(tableau.variables, v, way * cells[k]) > 0.0:
            limit = min(limit, max(way * reduced[k] / cells[k], 0.0) + TOLERANCE / abs(cells[k]))
    for k, v in enumerate(tableau.nonbasic):
        cheap = abs(cells[k]) > size and way * reduced[k] / cells[k] <= limit
        if cheap and room(tableau.variables, v, way * cells[k]) > 0.0:
            best, size = k, abs(cells[k])
    return best


@inner
def _dual(tableau: Tableau, reduced: Floats, most_steps: int, ray: Floats) -> int:
    """Reach a feasible point, at costs that are shifted so that the basis is optimal."""
    variables = tableau.variables
    for k, v in enumerate(tableau.nonbasic):
        if abs(reduced[k]) > TOLERANCE and 0.0 < room(variables, v, -reduced[k]) < np.inf:
            _flip(tableau, k, -reduced[k])
        way = 1.0 * (room(variables, v, 1.0) > 0.0) - 1.0 * (room(variables, v, -1.0) > 0.0)
        reduced[k] = way * (max(way * reduced[k], 0.0) + _PERTURBATION * (1.0 + 0.618 * v % 1.0))
    for _ in range(most_steps):
        row, way = _worst_row(tableau)
        if row == NONE:
            return OPTIMAL
        while True:  # a column that runs into its other bound stays nonbasic
            column = _entering(tableau, reduced, row, way)
            if column == NONE:
                row_multipliers(tableau, row, way, ray)
                return INFEASIBLE
            rate = way * tableau.cells[row, column]
            reach = abs(rate) * room(variables, tableau.nonbasic[column], rate)
            if reach + room(variables, tableau.basic[row], -way) >= -TOLERANCE:
                break
            _flip(tableau, column, rate)
        if reduced[column] * rate < 0.0:
            reduced[column] = 0.0
        _pivot(tableau, row, column, -way)
        _reprice(tableau, reduced, row, column)
    return GAVE_UP


@inner
def _best_column(tableau: Tableau, reduced: Floats) -> int:
    best, size = NONE, TOLERANCE
    for k, v in enumerate(tableau.nonbasic):
        if abs(reduced[k]) > size and room(tableau.variables, v, -reduced[k]) > 0.0:
            best, size = k, abs(reduced[k])
    return best


@inner
def _ratio_test(tableau: Tableau, column: int, way: float) -> tuple[int, float]:
    """The row that stops a column, by Harris's rule, or NONE for its own bound, and how far off."""
    variables, limit = tableau.variables, np.inf
    for row, v in enumerate(tableau.basic):
        rate = way * tableau.cells[row, column]
        if abs(rate) > _LEAST_PIVOT:
            limit = min(limit, (max(room(variables, v, rate), 0.0) + TOLERANCE / 2) / abs(rate))
    best, size, length = NONE, _LEAST_PIVOT, room(variables, tableau.nonbasic[column], way)
    for row in range(len(tableau.basic) if length > limit else 0):
        rate, v = way * tableau.cells[row, column], tableau.basic[row]
        if abs(rate) > size and room(variables, v, rate) <= limit * abs(rate):
            best, size, length = row, abs(rate), room(variables, v, rate) / abs(rate)
    return best, length


@inner
def _primal(tableau: Tableau, reduced: Floats, most_steps: int) -> int:
    """From a feasible point, descend to the optimum. It gives up on an unbounded LP."""
    for _ in range(most_steps):
        column = _best_column(tableau, reduced)
        if column == NONE:
            return OPTIMAL
        way = -1.0 if reduced[column] > 0.0 else 1.0
        row, length = _ratio_test(tableau, column, way)
        if length == np.inf:
            break
        if row == NONE:
            _flip(tableau, column, way)
        else:
            _pivot(tableau, row, column, way * tableau.cells[row, column])
            _reprice(tableau, reduced, row, column)
    return GAVE_UP


@kernel
def optimise(tableau: Tableau, most_drift: float, duals: Floats) -> int:
    """Solve from the present basis. `duals` starts at zero, and gets the duals or their ray."""
    height, width = tableau.matrix.shape
    reduced, values, probe = np.empty(width), np.empty(width), np.empty(width)
    most_steps = 100 + 5 * (height + width)
    for _ in range(_MOST_PHASES):
        if not _refresh(tableau, reduced, values, probe) <= most_drift:
            return DRIFTED
        if _worst_row(tableau)[0] != NONE:
            ending = _dual(tableau, reduced, most_steps, duals)
        elif _best_column(tableau, reduced) != NONE:
            ending = _primal(tableau, reduced, most_steps)
        else:
            read_multipliers(tableau, reduced, 1.0, duals)
            return OPTIMAL
        if ending != OPTIMAL:
            return ending
    return GAVE_UP
