"""All the scale terms of a problem, one entry for each variable of each term."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.scales.base import Scale, tabulate
from pyomo_ddnorm.scales.pieces import ScaleTable

OBJECTIVE = -1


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
    def _by_scale(self) -> list[Ints]:
        order = np.argsort(self.scale, kind="stable")
        return np.split(order, np.searchsorted(self.scale[order], np.arange(1, len(self.scales))))

    @cached_property
    def _by_variable(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.variable, kind="stable")
        return order, self.variable[order]

    def of_variables(self, variables: Ints) -> Ints:
        """The entries of some variables, in their order."""
        order, ordered = self._by_variable
        first = np.searchsorted(ordered, variables)
        counts = np.searchsorted(ordered, variables, "right") - first
        return order[
            np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        ]

    def values(self, x: Floats) -> Floats:
        """Each entry's weighted value, from the functions themselves and not from the table."""
        values = np.zeros(len(self))
        for scale, members in zip(self.scales, self._by_scale):
            values[members] = scale.value(x[self.variable[members]])
        return self.weight * values

    def select(self, keep: np.ndarray) -> "Entries":
        parts = self.scale, self.variable, self.weight, self.owner
        return Entries(self.scales, *(part[keep] for part in parts))
