"""A loss over a data matrix that is kept whole."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_ddnorm.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Loss:
    """With z = matrix @ x[columns] + offset, the sum over rows i of

    weights[i] (target[i] - z[i])^2            if kind is "squared",
    weights[i] log(1 + exp(-target[i] z[i]))   if kind is "logistic", where targets are -1 or 1.

    `matrix` is a float64 array in Fortran order, or a CSC array. It is never written to, so the
    same object means the same data. `columns` are distinct, and `weights` are not negative.
    """

    kind: Literal["squared", "logistic"]
    matrix: Any
    columns: Ints
    target: Floats
    weights: Floats
    offset: Floats

    def fit(self, x: Floats) -> Floats:
        """z at x."""
        entries = x[self.columns]
        used = np.flatnonzero(entries)
        if 4 * len(used) < len(entries):
            return self.matrix[:, used] @ entries[used] + self.offset
        return self.matrix @ entries + self.offset

    def value(self, x: Floats) -> float:
        fit = self.fit(x)
        if self.kind == "squared":
            return float(self.weights @ (self.target - fit) ** 2)
        return float(self.weights @ np.logaddexp(0, -self.target * fit))
