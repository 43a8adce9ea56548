"""Branching on the box of a few variables, while a fast host sees to all the others."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import NodeProcessor
from pyomo_ddnorm.search.tasks import Node

FEW = 3  # variables. Each more multiplies the boxes by ten or so.


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    @property
    def widths(self) -> Floats:
        return self.upper - self.lower

    def corners(self) -> Floats:
        """A row for each."""
        ends = map(np.unique, zip(self.lower, self.upper))
        return np.stack(np.meshgrid(*ends), axis=-1).reshape(-1, len(self.lower))

    def with_side(self, k: int, low: float, high: float) -> "Box":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[k], upper[k] = low, high
        return Box(lower, upper)

    def split(self, k: int, at: float, is_integer: bool) -> list["Box"]:
        """No parts if the side is too short to split there."""
        low, high = self.lower[k], self.upper[k]
        if not low < at < high:
            return []
        below, above = (np.floor(at), np.floor(at) + 1) if is_integer else (at, at)
        return [self.with_side(k, low, below), self.with_side(k, above, high)]


class BoxProcessor(NodeProcessor):
    """A node is a `Box` of the variables `columns`. The hosts count the work."""

    local = True

    def __init__(self, ledger: Ledger, columns: Ints) -> None:
        self.ledger = ledger
        self.columns = columns

    def domain(self, node: Node) -> Domain:
        domain = Domain.box(self.ledger.problem.lower, self.ledger.problem.upper)
        domain.narrow(self.columns, Domain.box(*node.state))
        return domain
