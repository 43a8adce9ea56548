"""The LP's numbers on a domain, and how they get into its solver."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.columns import NONE, Columns, Lines, Numbers, stage
from pyomo_ddnorm.hosts.highs.lp.program import Program
from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE

# HiGHS moves its whole matrix to delete a zero, so a short column keeps a harmless number instead.
_PLACEHOLDER, _SHORT = 2e-12, 1e3


class Staging:
    """`numbers`, `lines` and `forced` are as `columns.stage` last wrote them.

    `matrix` has the chords of the first domain.
    """

    def __init__(self, model: Separable, columns: Columns, units: Units, domain: Domain) -> None:
        self._columns = columns
        self._table = model.problem.entries.table
        self._upper = model.problem.row_upper / units.row
        self._upper[len(self._upper) - len(_lifted(model, columns)) :] = 0.0
        plain, cost = _without_chords(model, columns, units)
        self.numbers = Numbers(np.zeros(len(cost)), np.full(len(cost), np.inf), cost)
        counts = model.problem.size + _lifted(model, columns)
        counts = counts[model.problem.entries.is_count[counts - model.problem.size]]
        self.numbers.upper[columns.column[counts]] = 1 / columns.unit[counts]
        self.lines = Lines(np.zeros(len(columns.cell)), np.zeros((len(columns.cell), 2)))
        self.forced = np.zeros(len(units.row) + 1)
        self._cells = np.zeros((len(columns.cell_row), 2))
        # The cells of rows come before the objective's. Each has a place or two in the matrix.
        rows = columns.cell_row[columns.cell_row < len(units.row)]
        variables = columns.cell_variable[: len(rows)]
        places = np.column_stack([variables, columns.mirror[variables]]).ravel()
        self._used = np.flatnonzero(places != NONE)
        self._rows = np.repeat(rows, 2)[self._used]
        self._places = places[self._used]
        self._scale_rows = np.unique(rows)
        self._limits = np.full(len(self._scale_rows), np.nan)
        self.write(domain)
        self._loaded = self._coefficients()
        self.matrix = plain
        if len(rows):
            changes = self._loaded - plain[self._rows, self._places]
            self.matrix = plain + sparse.csr_array(
                (changes, (self._rows, self._places)), plain.shape
            )

    def write(self, domain: Domain) -> None:
        stage(
            self._columns, self._table, domain, self.lines, self.numbers, self._cells, self.forced
        )

    def load(self, program: Program) -> None:
        numbers = self.numbers
        program.set_columns(numbers.lower, numbers.upper, numbers.cost)
        if not len(self._scale_rows):
            return
        cells = self._coefficients()
        movable = (numbers.lower != 0) | (numbers.upper != 0)
        changed = ((cells != self._loaded) & movable[self._places]).nonzero()[0]
        self._loaded[changed] = cells[changed]
        program.set_cells(self._rows[changed], self._places[changed], cells[changed])
        limits = self._upper[self._scale_rows] - self.forced[self._scale_rows]
        for k in np.flatnonzero(limits != self._limits).tolist():
            program.set_row_upper(int(self._scale_rows[k]), limits[k])
        self._limits = limits

    def _coefficients(self) -> Floats:
        cells = self._cells.ravel()[self._used]
        short = self.numbers.upper - self.numbers.lower < _SHORT
        return np.where((cells == 0) & short[self._places], _PLACEHOLDER, cells)


def _lifted(model: Separable, columns: Columns) -> Ints:
    epigraphs = columns.column[model.problem.size + np.arange(len(columns.cell))]
    return np.flatnonzero((columns.cell != NONE) & (epigraphs != NONE))


def _without_chords(model: Separable, columns: Columns, units: Units) -> tuple[Any, Floats]:
    """The LP's matrix and costs."""
    problem = model.problem
    entries = model.problem.entries
    smooth = len(model.smooth)
    count = len(problem.row_upper)
    lifted = _lifted(model, columns)
    curved = np.flatnonzero(columns.column[problem.size : problem.size + len(entries)] != NONE)
    cells = sparse.coo_array(problem.rows)
    owner = np.where(entries.owner == OBJECTIVE, count, entries.owner)[curved]
    row = np.concatenate([cells.row, owner, np.full(problem.size + smooth, count)])
    epigraphs = problem.size + len(entries) + np.arange(smooth)
    column = np.concatenate([cells.col, problem.size + curved, np.arange(problem.size), epigraphs])
    data = np.concatenate([cells.data, entries.weight[curved], problem.linear, np.ones(smooth)])
    data *= columns.unit[column] / np.append(units.row, units.objective)[row]
    row = np.append(row, count - len(lifted) + np.arange(len(lifted)))  # chord - t_e <= 0
    column = np.append(column, problem.size + lifted)
    data = np.append(data, -np.ones(len(lifted)))
    split = columns.mirror[column] != NONE
    rows = np.append(row, row[split])
    places = np.append(columns.column[column], columns.mirror[column[split]])
    width = int((columns.column != NONE).sum() + (columns.mirror != NONE).sum())
    matrix = sparse.csr_array((np.append(data, -data[split]), (rows, places)), (count + 1, width))
    return matrix[:count], matrix[count:].toarray()[0]
