"""The auxiliary variables of a point, as `value()` would make them from the model's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.modeling.arithmetic import CANCELLED, net_value, number, value_and_size
from pyomo_ddnorm.modeling.columns import Argument, Columns, Radius
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.problem.problem import Problem


class Auxiliaries:
    """`row_owners` tell which row defines each argument."""

    def __init__(self, problem: Problem, columns: Columns, row_owners: list[Any]) -> None:
        self._columns = columns
        self.all = np.fromiter(columns.auxiliary, np.int64, len(columns.auxiliary))
        self._radii = {j: a for j, a in columns.auxiliary.items() if isinstance(a, Radius)}
        radii = self._radii.values()
        holders = np.fromiter(self._radii, np.int64, len(radii))
        self._floorless = holders[np.array([not radius.floor for radius in radii], bool)]
        self._members = np.array([j for radius in radii for j, _ in radius.members], np.int64)
        self._holders = holders.repeat([len(radius.members) for radius in radii])
        rows = [i for i, owner in enumerate(row_owners) if owner.__class__ is Argument]
        arguments = [row_owners[i] for i in rows]
        self._arguments = np.array([argument.column for argument in arguments], np.int64)
        self._exact = np.array([argument.is_exact for argument in arguments], bool)
        self._short = np.array([argument.is_short for argument in arguments], bool)
        self._rows, self._constants = problem.rows[rows], -problem.row_upper[rows]

    def emptied(self, point: Floats) -> Floats:
        """A copy in which a norm whose variable is 0 has nothing but zeros in it."""
        point = point.copy()
        while point[inside := self._members[point[self._holders] == 0]].any():  # norms may nest
            point[inside] = 0.0
        return point

    def shrunk(self, point: Floats) -> Floats:
        """A copy in which the entries of each norm are scaled down to fit under its variable."""
        point = point.copy()
        for column, radius in reversed(self._radii.items()):
            if (norm := radius.at(point)) > point[column]:
                point[list({j for j, _ in radius.members})] *= point[column] / norm
        return point

    def completed(self, point: Floats) -> Floats:
        """A copy with them all set. Where the order of a sum can matter, Pyomo's is followed."""
        point = point.copy()
        point[self._arguments] = 0.0
        values = self._rows @ point + self._constants
        sizes = abs(self._rows) @ np.abs(point) + np.abs(self._constants)
        vanishes = self._short & (np.abs(values) <= CANCELLED / 2 * sizes) & np.isfinite(sizes)
        point[self._arguments] = np.where(vanishes, 0.0, values)
        done = np.zeros(len(point), bool)
        done[self._arguments] = self._exact | vanishes
        empty = self._empty_norms(point, done)
        point[empty], done[empty] = 0.0, True
        lookup = lookup_in(self._columns, point)
        for column in self.all[~done[self.all]].tolist():
            owner = self._columns.auxiliary[column]
            if isinstance(owner, Argument):
                spelled = [
                    net_value(spelling, lookup) if netted else value_and_size(spelling, lookup)[0]
                    for spelling, netted in owner.spellings
                ]
                point[column] = max(spelled, key=abs)
            else:
                point[column] = owner.at(point)
        return point

    def _empty_norms(self, point: Floats, done: Bools) -> Ints:
        """Those whose entries are all 0 and need no more work, as most are in a sparse point."""
        may_count = point != 0
        may_count[self.all] |= ~done[self.all]
        is_filled = marked(len(point), self._holders[may_count[self._members]])
        return self._floorless[~is_filled[self._floorless]]


def lookup_in(columns: Columns, point: Floats) -> Callable[[Any], float]:
    def lookup(variable: Any) -> float:
        if (column := columns.free.get(id(variable))) is not None:
            return float(point[column])
        return number(variable) if variable.fixed else 0.0  # as in the unused side of an Expr_if

    return lookup
