"""All the scale terms of a problem, one entry for each variable of each term."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints, runs
from pyomo_ddnorm.scales.base import Scale, tabulate
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.pieces import C0, COEF, ScaleTable
from pyomo_ddnorm.scales.scad import Scad

OBJECTIVE = -1
_BROADCASTING = CappedL1, LogSum, Lp, Mcp, Scad  # their `value` takes arrays as parameters
_FEW_SCALES = 16


def _no_indices() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Entries:
    """Entry e adds weight[e] * scales[scale[e]](x[variable[e]]) to row owner[e], or to OBJECTIVE.

    Weights are positive. A variable may have several entries, even under one owner.
    """

    scales: tuple[Scale, ...] = ()
    scale: Ints = field(default_factory=_no_indices)
    variable: Ints = field(default_factory=_no_indices)
    weight: Floats = field(default_factory=lambda: np.zeros(0))
    owner: Ints = field(default_factory=_no_indices)

    def __len__(self) -> int:
        return len(self.scale)

    @cached_property
    def table(self) -> ScaleTable:
        return tabulate(self.scales)

    @cached_property
    def rows(self) -> Ints:
        """The rows that are scale constraints."""
        return np.unique(self.owner[self.owner != OBJECTIVE])

    @cached_property
    def is_count(self) -> Bools:
        """The entries that are worth their weight at any nonzero."""
        pieces, first = self.table
        is_one = (pieces[:, C0 : COEF + 1] == [1, 0, 0, 0, 0]).all(axis=1)
        side_counts = (np.diff(first) == 1) & is_one[first[:-1]]
        return side_counts.reshape(-1, 2).all(axis=1)[self.scale]

    @cached_property
    def may_jump(self) -> Bools:
        """The entries whose function may jump away from zero."""
        return np.array([scale.may_jump for scale in self.scales], bool)[self.scale]

    @cached_property
    def _by_scale(self) -> list[tuple[Scale, Ints]]:
        """Functions and their entries. Many of one kind become one, with arrays as parameters."""
        groups, merged = [], np.zeros(len(self.scales), bool)
        for kind in _BROADCASTING if len(self.scales) > _FEW_SCALES else ():
            alike = np.array([type(scale) is kind for scale in self.scales])
            members, together = np.flatnonzero(alike[self.scale]), object.__new__(kind)
            for name in (part.name for part in fields(kind)):
                values = np.array([getattr(scale, name, 0.0) for scale in self.scales], float)
                object.__setattr__(together, name, values[self.scale[members]])
            groups.append((together, members))
            merged |= alike
        order = np.argsort(self.scale, kind="stable")
        starts = np.searchsorted(self.scale[order], np.arange(len(self.scales) + 1))
        alone = np.flatnonzero(~merged)
        return [*groups, *((self.scales[s], order[starts[s] : starts[s + 1]]) for s in alone)]

    @cached_property
    def _by_variable(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.variable, kind="stable")
        return order, self.variable[order]

    def of_variables(self, variables: Ints) -> Ints:
        """The entries of some variables, in their order."""
        order, ordered = self._by_variable
        first = np.searchsorted(ordered, variables)
        return order[runs(first, np.searchsorted(ordered, variables, "right") - first)]

    def values(self, x: Floats) -> Floats:
        """Each entry's weighted value, from the functions themselves and not from the table."""
        values = np.zeros(len(self))
        for scale, members in self._by_scale:
            values[members] = scale.value(x[self.variable[members]])
        return self.weight * values

    def pruned(self) -> "Entries":
        """Without the scales that no entry uses."""
        used, scale = np.unique(self.scale, return_inverse=True)
        return replace(self, scales=tuple(self.scales[k] for k in used), scale=scale)

    def select(self, keep: np.ndarray) -> "Entries":
        parts = self.scale, self.variable, self.weight, self.owner
        return Entries(self.scales, *(part[keep] for part in parts))
