"""A small LP that our own simplex method solves, with HiGHS behind it for whatever goes wrong."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.dense.simplex import DRIFTED, INFEASIBLE, OPTIMAL, optimise
from pyomo_ddnorm.hosts.highs.dense.tableau import (
    Tableau,
    Variables,
    append_rows,
    make_basic,
    replace_rows,
    restore_basis,
)
from pyomo_ddnorm.hosts.highs.lp.program import HighsProgram, Outcome
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints

MOST_CELLS = 100_000
_DRIFT, _FRESH_DRIFT = 1e-11, 1e-9  # the error that is borne, before and after a rebuild


class DenseProgram:
    """It does what a `HighsProgram` does."""

    pivots = 0

    def __init__(self, matrix: Any, row_lower: Floats, row_upper: Floats) -> None:
        height, width = matrix.shape
        self._width = width
        self._duals = np.zeros(height)
        self._rescuer: HighsProgram | None = None
        self._store = self._tableau = _blank(0, width)
        self._resize(height)
        variables = self._tableau.variables
        variables.probe[:width] = 0.5 + np.sqrt(np.arange(width) + 0.3) * 1e3 % 1
        variables.lower[width:], variables.upper[width:] = row_lower, row_upper
        self._tableau.matrix[:] = matrix.toarray()
        self._rebuild(np.zeros(0, np.int64))

    @property
    def tableau(self) -> Tableau | None:
        """That of the last solve, unless HiGHS had to do it."""
        return self._tableau if self._rescuer is None else None

    def set_columns(self, lower: Floats, upper: Floats, cost: Floats) -> None:
        variables = self._tableau.variables
        width = self._width
        variables.lower[:width], variables.upper[:width], variables.cost[:width] = (
            lower,
            upper,
            cost,
        )

    def add_rows(self, upper: Floats, rows: Ints, columns: Ints, cells: Floats) -> bool:
        first = len(self._tableau.matrix)
        self._resize(first + len(upper))
        matrix = self._tableau.matrix[first:]
        variables = self._tableau.variables
        added = slice(self._width + first, None)
        matrix[:] = variables.value[added] = 0.0
        matrix[rows, columns], variables.lower[added], variables.upper[added] = (
            cells,
            -np.inf,
            upper,
        )
        append_rows(self._tableau, first)
        return True

    def delete_rows(self, rows: Ints) -> None:
        old = self._tableau
        width = self._width
        doomed = self._marks(width + rows)
        make_basic(old, doomed)
        kept = ~doomed
        staying = ~doomed[old.basic]
        renamed = np.cumsum(~doomed) - 1
        self._resize(len(old.matrix) - len(rows))
        new = self._tableau
        new.matrix[:] = old.matrix[kept[width:]]
        for target, source in zip(new.variables, old.variables):
            target[:] = source[kept]
        if doomed[old.nonbasic].any():  # rounding has ruined the cells
            return self._rebuild(np.zeros(0, np.int64))
        new.basic[:], new.nonbasic[:] = renamed[old.basic[staying]], renamed[old.nonbasic]
        new.cells[:], new.squares[:] = old.cells[staying], old.squares[staying]

    def set_row_upper(self, row: int, upper: float) -> None:
        self._tableau.variables.upper[self._width + row] = upper

    def set_cells(self, rows: Ints, columns: Ints, cells: Floats) -> None:
        self._tableau.matrix[rows, columns] = cells
        if len(rows) and not replace_rows(self._tableau, np.unique(rows).astype(np.int64)):
            self._rebuild(self._tableau.basic)

    def solve(self, clock: Any, remedy: int = 0) -> Outcome:
        tableau = self._tableau
        self._rescuer = None
        if not remedy:
            self._duals = np.zeros(len(tableau.matrix))
            ending = optimise(tableau, _DRIFT, self._duals)
            if ending == DRIFTED:
                self._rebuild(tableau.basic)
                ending = optimise(tableau, _FRESH_DRIFT, self._duals)
            if ending in (OPTIMAL, INFEASIBLE):
                return Outcome.SOLVED if ending == OPTIMAL else Outcome.INFEASIBLE
            self._rebuild(np.zeros(0, np.int64))
        (lower, upper, cost, *_), width = tableau.variables, self._width
        self._rescuer = HighsProgram(*self.rows(), often_cut=False)
        self._rescuer.set_columns(lower[:width], upper[:width], cost[:width])
        return self._rescuer.solve(clock, remedy)

    def rows(self) -> tuple[Any, Floats, Floats]:
        lower, upper = (part[self._width :] for part in self._tableau.variables[:2])
        return sparse.csr_array(self._tableau.matrix), lower, upper

    def solution(self) -> tuple[Floats, Floats]:
        if self._rescuer is not None:
            return self._rescuer.solution()
        return self._tableau.variables.value[: self._width].copy(), self._duals

    def dual_ray(self) -> Floats | None:
        return self._duals if self._rescuer is None else self._rescuer.dual_ray()

    def primal_ray(self) -> Floats | None:
        return None if self._rescuer is None else self._rescuer.primal_ray()

    def _marks(self, variables: Ints) -> Bools:
        marks = np.zeros(len(self._tableau.variables.value), bool)
        marks[variables] = True
        return marks

    def _rebuild(self, basis: Ints) -> None:
        """Compute the cells afresh, with as many of these variables in the basis as can be."""
        tableau = self._tableau
        wanted = self._marks(basis)
        tableau.nonbasic[:] = np.arange(self._width)
        tableau.variables.value[:] = np.nan_to_num(tableau.variables.value[:], posinf=0, neginf=0)
        append_rows(tableau, 0)
        restore_basis(tableau, wanted)

    def _resize(self, height: int) -> None:
        """The tableau is the top of a store, which has room for more rows."""
        if height > len(self._store.matrix):
            self._store = _blank(height + height // 2, self._width)
            for new, old in zip(_arrays(self._store), _arrays(self._tableau)):
                new[: len(old)] = old
        store = self._store
        size = self._width + height
        self._tableau = Tableau(
            store.matrix[:height],
            Variables._make(part[:size] for part in store.variables),
            store.nonbasic,
            store.basic[:height],
            store.cells[:height],
            store.squares[:height],
        )


def _arrays(tableau: Tableau) -> list[Any]:
    return [tableau.matrix, *tableau.variables, *tableau[2:]]


def _blank(height: int, width: int) -> Tableau:
    return Tableau(
        matrix=np.zeros((height, width)),
        variables=Variables._make(np.zeros((len(Variables._fields), width + height))),
        nonbasic=np.zeros(width, np.int64),
        basic=np.zeros(height, np.int64),
        cells=np.zeros((height, width)),
        squares=np.zeros(height),
    )


def new_program(
    matrix: Any, row_lower: Floats, row_upper: Floats, often_cut: bool
) -> HighsProgram | DenseProgram:
    """An LP that gets many tangents would not stay small."""
    dense = None
    if not often_cut and 0 < np.prod(matrix.shape) <= MOST_CELLS:
        dense = attempt("bounds/dense-simplex", DenseProgram, matrix, row_lower, row_upper)
    return dense or HighsProgram(matrix, row_lower, row_upper, often_cut)
