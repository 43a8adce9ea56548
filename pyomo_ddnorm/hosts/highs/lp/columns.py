"""The columns of the LP, and their bounds, costs and coefficients on a domain.

A term that is concave on each side of zero needs no rows. With x = plus - minus, its envelope is
an intercept and a chord's slope on each part, so a node only changes numbers in the LP.

A point is z, then t_e for each entry, then an epigraph variable for each smooth term.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.pieces import (
    C1,
    ScaleTable,
    holds_zero,
    least_value,
    side_floor,
    side_range,
    side_value,
)

NONE = -1
# In a variable's units. A steep chord would turn the LP's tolerance on x into a free budget.
_SHORTEST_CHORD, _NEGLIGIBLE = 1e-6, 1e-8


class Numbers(NamedTuple):
    """Of each column of the LP."""

    lower: Floats
    upper: Floats
    cost: Floats


class Lines(NamedTuple):
    """Entry e's chord is intercept[e] + slopes[e] @ (plus, minus)."""

    intercept: Floats
    slopes: Floats


class Columns(NamedTuple):
    """point[k] = unit[k] * (lp[column[k]] - lp[mirror[k]]), where either may be NONE.

    An entry's chord adds to the coefficient of its variable in its row, which is cell number
    `cell[e]`, and its t_e needs no column. The objective counts as the last row. An entry that is
    *lifted*, so that cuts can use its t_e, has the column, and a row of its own for the chord.
    """

    column: Ints
    mirror: Ints
    unit: Floats
    variable: Ints
    scale: Ints
    weight: Floats  # in the row's units
    cell: Ints
    cell_row: Ints
    cell_variable: Ints
    cell_base: Floats  # the linear coefficient, in the row's units


def lay_out(model: Separable, domain: Domain, units: Units, chords: Bools, lifted: Ints) -> Columns:
    """`chords` marks the entries that get one. The model's last rows are those of the lifted."""
    problem, entries, smooth = model.problem, model.problem.entries, model.smooth
    present = np.concatenate([np.ones(problem.size, bool), ~chords, np.ones(len(smooth), bool)])
    present[problem.size + lifted] = True
    split = np.zeros(len(present), bool)
    split[entries.variable[chords]] = True
    split[: problem.size] &= (domain.lower < 0) & (domain.upper > 0)
    rows = len(problem.row_upper)
    owner = np.where(entries.owner == OBJECTIVE, rows, entries.owner)
    owner[lifted] = rows - len(lifted) + np.arange(len(lifted))
    keys, cell = np.unique((owner * problem.size + entries.variable)[chords], return_inverse=True)
    cell_row, cell_variable = np.divmod(keys, max(problem.size, 1))
    base, in_rows = problem.linear[cell_variable], cell_row < rows
    if in_rows.any():
        base[in_rows] = problem.rows[cell_row[in_rows], cell_variable[in_rows]]
    cells, row_unit = np.full(len(entries), NONE), np.append(units.row, units.objective)
    cells[chords] = cell
    weight = entries.weight / row_unit[owner]
    weight[lifted] = 1 / units.entry[lifted]
    smooth_unit = (problem.ridge * units.variable**2 + model.softplus)[smooth]
    return Columns(
        np.where(present, np.cumsum(present) - 1, NONE),
        np.where(split, present.sum() + np.cumsum(split) - 1, NONE),
        np.concatenate([units.variable, units.entry, smooth_unit]),
        entries.variable,
        entries.scale,
        weight,
        cells,
        cell_row,
        cell_variable,
        base / row_unit[cell_row],
    )


@inner
def _write_chord(
    table: ScaleTable,
    scale: int,
    lower: float,
    upper: float,
    hole: float,
    unit: float,
    slopes: Floats,
) -> float:
    """Write the slopes of a chord below the scale on a domain, and return its intercept."""
    intercept = 0.0 if holds_zero(lower, upper, hole) else np.inf
    for sweep in range(2):  # the first finds the intercept that both sides can share
        for negative in range(2):
            side = 2 * scale + negative
            near, far = side_range(lower, upper, hole, negative == 1)
            if near > far:
                slopes[negative] = 0.0
                continue
            negligible = far < _NEGLIGIBLE * unit
            far = max(far, near + _SHORTEST_CHORD * max(unit, near))
            start = side_floor(table, side, near, hole) if sweep == 0 else intercept
            if negligible:
                slope = 0.0
            elif far == np.inf:
                slope = table.pieces[table.first[side + 1] - 1, C1]
            else:
                slope = (side_value(table, side, far) - start) / (far - near if sweep == 0 else far)
            slopes[negative] = max(slope, 0.0)
            if sweep == 0:
                intercept = min(intercept, start - slope * near)
    return intercept


@lean_kernel
def stage(
    columns: Columns,
    table: ScaleTable,
    domain: Domain,
    lines: Lines,
    numbers: Numbers,
    cells: Floats,
    forced: Floats,
) -> None:
    """Write the LP of a domain.

    `cells` gets each cell's coefficients on the column and on its mirror, and `forced` the
    sum of each row's intercepts.
    """
    size = len(domain.lower)
    for j in range(size):
        low, high = domain.lower[j] / columns.unit[j], domain.upper[j] / columns.unit[j]
        mirror = columns.mirror[j]
        if mirror != NONE:
            numbers.lower[mirror], numbers.upper[mirror] = max(-high, 0.0), max(-low, 0.0)
            low, high = max(low, 0.0), max(high, 0.0)
        numbers.lower[j], numbers.upper[j] = low, high
    for c in range(len(cells)):
        base = columns.cell_base[c] * columns.unit[columns.cell_variable[c]]
        cells[c, 0], cells[c, 1], forced[columns.cell_row[c]] = base, -base, 0.0
    for e in range(len(columns.cell)):
        j, c, scale = columns.variable[e], columns.cell[e], columns.scale[e]
        lower, upper, hole = domain.lower[j], domain.upper[j], domain.hole[j]
        unit = columns.unit[j]
        if c == NONE:
            least = least_value(table, scale, lower, upper, hole)
            numbers.lower[columns.column[size + e]] = least / columns.unit[size + e]
            continue
        lines.intercept[e] = _write_chord(table, scale, lower, upper, hole, unit, lines.slopes[e])
        plus, minus = lines.slopes[e, 0] * unit, lines.slopes[e, 1] * unit
        upright = columns.mirror[j] != NONE or upper > 0.0
        cells[c, 0] += columns.weight[e] * (plus if upright else -minus)
        cells[c, 1] += columns.weight[e] * minus
        forced[columns.cell_row[c]] += columns.weight[e] * lines.intercept[e]
    for c in range(len(cells)):
        j = columns.cell_variable[c]
        if columns.cell_row[c] == len(forced) - 1:
            numbers.cost[j] = cells[c, 0]
            if columns.mirror[j] != NONE:
                numbers.cost[columns.mirror[j]] = cells[c, 1]


@lean_kernel
def read_point(
    columns: Columns, domain: Domain, lines: Lines, values: Floats, noise: float, point: Floats
) -> None:
    """The point of an LP solution, inside the domain. Sizes up to `noise` units count as zero."""
    size = len(domain.lower)
    for k in range(len(point)):
        value = values[columns.column[k]] if columns.column[k] != NONE else 0.0
        value -= values[columns.mirror[k]] if columns.mirror[k] != NONE else 0.0
        point[k] = value * columns.unit[k] if abs(value) > noise else 0.0
    for j in range(size):
        lower, upper = domain.lower[j], domain.upper[j]
        point[j] = min(max(point[j], lower), upper)
        if abs(point[j]) <= noise * columns.unit[j] and lower <= 0.0 <= upper:
            point[j] = 0.0
    for e in range(len(columns.cell)):
        if columns.column[size + e] == NONE:
            x = point[columns.variable[e]]
            point[size + e] = lines.intercept[e] + abs(x) * lines.slopes[e, int(x < 0.0)]
