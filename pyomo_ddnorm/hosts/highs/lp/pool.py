"""The cuts that are rows of an LP. Cuts age while they are slack, and local cuts stay local."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.columns import NONE, Columns
from pyomo_ddnorm.hosts.highs.lp.program import Program
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.units import power_of_two

_OLD = 12  # solves without a dual, after which a cut may leave
# The Lagrangian knows these functions exactly, so it has no use for their outer approximations.
_APPROXIMATIONS = ("envelope", "tangent")


class CutRows(NamedTuple):
    """Cuts in CSR form, each divided by its unit. A bound of inf keeps it out of the Lagrangian."""

    start: Ints
    column: Ints
    coefficient: Floats
    bound: Floats


class CutPool:
    """Cut k is row `first_row + k`. A local cut of another node is switched off, not deleted,
    since deleting a binding row would spoil the basis.
    """

    def __init__(self, program: Program, columns: Columns, first_row: int) -> None:
        self._program, self._columns, self._first_row = program, columns, first_row
        self.cuts: list[Cut] = []
        self.rows = CutRows(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
        self._limit, self._age = np.zeros(0), np.zeros(0, np.int64)
        self._local: Bools = np.zeros(0, bool)
        self._off: Bools = np.zeros(0, bool)
        self._has_local = self._has_rows = False

    @property
    def end(self) -> int:
        """The row after the last cut."""
        return self._first_row + len(self.cuts)

    def add(self, cuts: Sequence[Cut], local: bool) -> None:
        if not cuts:
            return
        layout, count = self._columns, len(cuts)
        lengths = [len(cut.columns) for cut in cuts]
        owner = np.repeat(np.arange(count), lengths)
        column = np.concatenate([cut.columns for cut in cuts]).astype(np.int64)
        coefficient = np.concatenate([cut.coefficients for cut in cuts])
        unit = np.zeros(count)
        np.maximum.at(unit, owner, np.abs(coefficient) * layout.unit[column])
        unit = power_of_two(np.where(unit > 0, unit, 1.0))
        coefficient, limit = coefficient / unit[owner], np.array([cut.bound for cut in cuts]) / unit
        places = np.column_stack([layout.column[column], layout.mirror[column]])
        cells = (coefficient * layout.unit[column])[:, None] * [1.0, -1.0]
        kept = places != NONE
        if not self._program.add_rows(limit, owner[kept.nonzero()[0]], places[kept], cells[kept]):
            return
        priced = [cut.kind not in _APPROXIMATIONS for cut in cuts]
        start = self.rows.start[-1] + np.cumsum(lengths)
        added = start, column, coefficient, np.where(priced, limit, np.inf)
        self.rows = CutRows._make(np.concatenate(pair) for pair in zip(self.rows, added))
        self.cuts += cuts
        self._has_local |= local
        self._has_rows |= any(cut.kind == "row" for cut in cuts)
        self._limit = np.concatenate([self._limit, limit])
        self._age = np.concatenate([self._age, np.zeros(count, np.int64)])
        self._local = np.concatenate([self._local, np.full(count, local)])
        self._off = np.concatenate([self._off, np.zeros(count, bool)])

    def record(self, duals: Floats) -> None:
        """Age the cuts by one solve, and zero the duals of those that are switched off."""
        if self.cuts:
            _grow_older(duals[self._first_row :], self._off, self._age)

    def inherited(self) -> tuple[Cut, ...]:
        """The local cuts that a child should start with."""
        if not self._has_local:
            return ()
        return tuple(
            self.cuts[k] for k in np.flatnonzero(self._local & ~self._off & (self._age < 3))
        )

    def shared(self) -> list[Cut]:
        """The cuts that hold at every node."""
        return [cut for cut, local in zip(self.cuts, self._local) if not local]

    def enter(self, cuts: tuple[Cut, ...]) -> None:
        """Make these the only local cuts."""
        if not cuts and not self._has_local:
            return
        missing = {id(cut): cut for cut in cuts}
        for k in np.flatnonzero(self._local).tolist():
            off = missing.pop(id(self.cuts[k]), None) is None
            if off != self._off[k]:
                self._off[k] = off
                self._program.set_row_upper(self._first_row + k, np.inf if off else self._limit[k])
        self.add(list(missing.values()), local=True)

    def purge(self, old: int = _OLD) -> None:
        """Delete old cuts, once there are enough of them to be worth a new factorisation.

        The root's cuts from row diagrams are dear, and stay unless another age is asked for.
        """
        if len(self.cuts) < 5:
            return
        stale = self._age >= (np.where(self._off, 1, old) if self._has_local else old)
        if old == _OLD and self._has_rows:
            stale &= self._local | [cut.kind != "row" for cut in self.cuts]
        if np.count_nonzero(stale) < 5 + len(self.cuts) // 5:
            return
        doomed, kept = self._first_row + np.flatnonzero(stale), ~stale
        self._program.delete_rows(doomed)
        start, column, coefficient, bound = self.rows
        cells = np.repeat(kept, np.diff(start))
        start = np.concatenate([[0], np.cumsum(np.diff(start)[kept])])
        self.rows = CutRows(start, column[cells], coefficient[cells], bound[kept])
        self.cuts = [cut for cut, keep in zip(self.cuts, kept) if keep]
        self._limit, self._age = self._limit[kept], self._age[kept]
        self._local, self._off = self._local[kept], self._off[kept]


@lean_kernel
def _grow_older(duals: Floats, off: Bools, age: Ints) -> None:
    for k in range(len(age)):
        duals[k] = 0.0 if off[k] else duals[k]
        age[k] = age[k] + 1 if duals[k] == 0.0 else 0
