"""Cuts from the diagrams of linear rows, in each row's variables and their epigraphs."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.diagram.activity import RowDiagram
from pyomo_ddnorm.diagram.linear_row import LinearRow, linear_rows, rows_with_terms
from pyomo_ddnorm.diagram.row_separation import SHALLOW, separate_row
from pyomo_ddnorm.diagram.separation import STEPS
from pyomo_ddnorm.diagram.work import CutRecord, DiagramWork
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_STEPS_PER_LAYER = 6
_WORK_PER_ROW = 100_000  # what the interpreter adds, in arcs visited
_LP_WIDTH = 32
_FREE_ROUNDS = 2
_FAIR_AT_ROOT, _FAIR_BELOW = 0.04, 0.4  # the share of the gap with which a round pays for itself


class RowCuts:
    """One cut from each linear row whose terms the point underpays.

    `spent` counts arcs visited, and `entries` are those whose epigraphs the cuts may use.
    """

    def __init__(
        self,
        problem: Problem,
        box: Domain,
        width: int,
        separation: str,
        work: DiagramWork,
        seconds: Callable[[], float] = lambda: math.inf,
    ) -> None:
        """All domains must lie inside `box`. `seconds` tells how much time is left."""
        self.problem = problem
        self.indices = rows_with_terms(problem)
        self._box = box.copy()
        self._width = min(width, _LP_WIDTH) if separation == "lp" else width
        self._separation = separation
        self._seconds = seconds
        self._work = work
        self.spent = self._last = 0
        self._rounds = 0
        self._earned = 0.0
        self._built: dict[int, tuple[bytes, Ints, RowDiagram | None]] = {}

    @cached_property
    def rows(self) -> list[LinearRow]:
        return linear_rows(self.problem, self.indices, self._box)

    @cached_property
    def entries(self) -> Bools:
        used = np.zeros(len(self.problem.entries), bool)
        for row in self.rows:
            used[row.entries] = True
        return used

    def __call__(self, domain: Domain, point: Floats) -> list[Cut]:
        size = self.problem.size
        entries = self.problem.entries
        cuts = []
        x = point[:size]
        t = point[size : size + len(entries)]
        values = entries.values(x)
        owing = self.entries & (values - entries.weight * t > SHALLOW * values)
        wrong = self.problem.integer & (np.abs(x - np.round(x)) > SHALLOW)
        wrong[entries.variable[owing]] = True
        before = self.spent
        for row in self.rows:
            if wrong[row.variables].any() and self._seconds() > 0:
                cuts += self._cut(row, domain, x, t)
        self._last = self.spent - before
        self._rounds = self._rounds + 1
        return cuts

    @property
    def has_credit(self) -> bool:
        """Whether the rounds so far have earned another. The first few are free."""
        return self._rounds < _FREE_ROUNDS or self.spent < self._earned

    def earn(self, share: float, at_root: bool) -> None:
        """The last round has closed this share of its node's gap."""
        if share > 0:
            self._earned += (
                self._last * min(share, 1.0) / (_FAIR_AT_ROOT if at_root else _FAIR_BELOW)
            )
        self._last = 0

    def keep_credit(self, share: float) -> None:
        """Give up the rest of what has been earned and not spent."""
        self._earned = self.spent + share * (self._earned - self.spent)

    def _diagram(self, row: LinearRow, domain: Domain) -> tuple[Ints, RowDiagram | None]:
        own = domain.select(row.variables)
        key = b"".join(part.tobytes() for part in own)
        if self._built.get(row.index, (None,))[0] != key:
            self._built[row.index] = key, *row.diagram(own, self._width)
            if built := self._built[row.index][2]:
                self._work.count(int(np.diff(built.diagram.node_start).max()), built.exact)
                self.spent += _WORK_PER_ROW + 30 * len(built.diagram.tail)
        return self._built[row.index][1:]

    def _cut(self, row: LinearRow, domain: Domain, x: Floats, t: Floats) -> list[Cut]:
        layers, built = self._diagram(row, domain)
        if built is None:  # the LP will find out if that is because no point fits
            return []
        variables = row.variables[layers]
        weights = self.problem.entries.weight[row.entries]
        paid = np.bincount(row.place, weights * t[row.entries], len(row.variables)).astype(float)
        point = (x[variables], paid[layers])
        ranges = domain.upper[variables] - domain.lower[variables]
        steps = STEPS + _STEPS_PER_LAYER * len(layers)
        self.spent += _WORK_PER_ROW + steps * (len(built.diagram.tail) + 4 * len(layers) ** 2) // 2
        found = separate_row(built, *point, ranges, self._separation, steps, self._seconds())
        if found is None:
            return []
        if self._work.cuts is not None:
            names = tuple(map(self.problem.variable_name, variables))
            self._work.cuts.append(
                CutRecord(self.problem.row_name(row.index), names, *found, *point)
            )
        slopes, prices, bound = found
        on_entries = np.bincount(layers, prices, len(row.variables))[row.place] * weights
        columns = np.append(variables, self.problem.size + row.entries)
        coefficients = np.append(slopes, -on_entries)
        return [Cut("row", columns[coefficients != 0], coefficients[coefficients != 0], bound)]
