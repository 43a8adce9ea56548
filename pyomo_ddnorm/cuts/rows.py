"""Cuts from the diagrams of linear rows, in each row's variables and their epigraphs."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.diagram.activity import RowDiagram
from pyomo_ddnorm.diagram.linear_row import LinearRow, linear_rows, rows_with_terms
from pyomo_ddnorm.diagram.paths import lift, longest_path
from pyomo_ddnorm.diagram.separation import STEPS, separate
from pyomo_ddnorm.diagram.work import CutRecord, DiagramWork
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_SHALLOW = 1e-3  # in a box of side 1: the least depth of a cut, and the least that terms must owe
_NEGLIGIBLE = 1e-5  # of a cut's largest coefficient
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
        self.problem, self.indices, self._box = problem, rows_with_terms(problem), box.copy()
        self._width = min(width, _LP_WIDTH) if separation == "lp" else width
        self._separation, self._seconds, self._work = separation, seconds, work
        self.spent = self._last = 0
        self._rounds, self._earned = 0, 0.0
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
        size, entries, cuts = self.problem.size, self.problem.entries, []
        x, t = point[:size], point[size : size + len(entries)]
        values = entries.values(x)
        owing = self.entries & (values - entries.weight * t > _SHALLOW * values)
        wrong = self.problem.integer & (np.abs(x - np.round(x)) > _SHALLOW)
        wrong[entries.variable[owing]] = True
        before = self.spent
        for row in self.rows:
            if wrong[row.variables].any() and self._seconds() > 0:
                cuts += self._cut(row, domain, x, t)
        self._last, self._rounds = self.spent - before, self._rounds + 1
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
        diagram, variables, count = built.diagram, row.variables[layers], len(layers)
        layer, first = (
            np.repeat(np.arange(count), np.diff(diagram.arc_start)),
            diagram.arc_start[:-1],
        )
        low, high = (
            np.minimum.reduceat(diagram.label, first),
            np.maximum.reduceat(diagram.label, first),
        )
        most = np.maximum.reduceat(diagram.cost, first)
        weights = self.problem.entries.weight[row.entries]
        paid = np.bincount(row.place, weights * t[row.entries], len(row.variables))[layers]
        # Labels and costs are each mapped onto [0, 1].
        span = np.maximum(high - low, 1e-3 * (domain.upper - domain.lower)[variables])
        top = np.where(most > 0, most, 1.0)
        scaled = diagram._replace(
            label=(diagram.label - low[layer]) / span[layer], cost=diagram.cost / top[layer]
        )
        target = np.append((x[variables] - low) / span, np.minimum(paid, most) / top)
        steps = STEPS + _STEPS_PER_LAYER * count
        self.spent += _WORK_PER_ROW + steps * (len(diagram.tail) + 4 * count * count) // 2
        if (found := separate(scaled, target, self._separation, steps, self._seconds())) is None:
            return []
        direction = found[0]
        direction[count:] = np.minimum(direction[count:], 0.0) * (most > 0)
        lift(scaled, direction)
        direction[np.abs(direction) < _NEGLIGIBLE * np.abs(direction).max()] = 0.0
        length = np.linalg.norm(direction)
        direction /= np.append(span, top)
        slopes, prices = direction[:count], -direction[count:]
        bound = longest_path(diagram, direction, np.empty(2 * count))
        size = np.abs(slopes) @ np.maximum(-low, high) + prices @ most
        bound += (1e-13 + 4 * count * UNIT) * size + (np.abs(slopes) * built.blur).max()
        if not slopes @ x[variables] - prices @ paid - bound > _SHALLOW * length:
            return []
        if self._work.cuts is not None:
            names = tuple(map(self.problem.variable_name, variables))
            cut = slopes, prices, float(bound), x[variables], paid.astype(float)
            self._work.cuts.append(CutRecord(self.problem.row_name(row.index), names, *cut))
        on_entries = np.bincount(layers, prices, len(row.variables))[row.place] * weights
        columns = np.append(variables, self.problem.size + row.entries)
        coefficients = np.append(slopes, -on_entries)
        return [
            Cut("row", columns[coefficients != 0], coefficients[coefficients != 0], float(bound))
        ]
