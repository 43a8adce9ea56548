"""What the diagrams of a solve did."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_ddnorm.numerics.arrays import Floats


class CutRecord(NamedTuple):
    """coefficients @ x - weights @ paid <= bound, where x is the named variables and `paid` is what
    the terms of each pay. The relaxation's `point` and its `paid` broke it.
    """

    row: str
    variables: tuple[str, ...]
    coefficients: Floats
    weights: Floats
    bound: float
    point: Floats
    paid: Floats

    @property
    def violation(self) -> float:
        return float(self.coefficients @ self.point - self.weights @ self.paid - self.bound)


@dataclass
class DiagramWork:
    """The bounds are the root's, before and after the diagrams' work, and infinite without it."""

    built: int = 0
    width: int = 0  # of the widest
    exact: int = 0  # how many had no states merged
    bound_before: float = -math.inf
    bound_after: float = -math.inf
    values: int = 0  # that linked diagrams started from
    dropped: int = 0  # of those, at the root
    cuts: list[CutRecord] | None = field(default=None, repr=False)  # if the tree is recorded

    def count(self, width: int, exact: bool) -> None:
        """One more diagram was built."""
        self.built, self.width = self.built + 1, max(self.width, width)
        self.exact += exact

    def take(self, worker: "DiagramWork") -> None:
        """Move a worker's diagrams and cuts here."""
        self.built, self.width = self.built + worker.built, max(self.width, worker.width)
        self.exact = self.exact + worker.exact
        worker.built = 0
        worker.exact = 0
        if worker.cuts:
            self.cuts = (self.cuts or []) + worker.cuts
            worker.cuts = []
