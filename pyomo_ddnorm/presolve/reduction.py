"""A problem in a better form, with the way back to the one that it came from."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.problem import Problem

FEW_BOUNDS = 40  # so many may become rows at once. More wait until a point breaks them.


def _same(item: Any) -> Any:
    return item


@dataclass(frozen=True, eq=False)
class Reduction:
    """`back` and `forth` carry points to and from the original problem, and may write to their
    argument. `bound` is a rising function that turns a bound on `problem` into one on the original.

    Variables keep their numbers, and new ones come last. Those in `changed` no longer stand for
    the original's, and are fixed at 0 if they have gone. A reduction that `relaxes` has left a
    condition out, so its bound is true but its points may fail on the way back.
    """

    problem: Problem
    work: dict[str, int] = field(default_factory=dict)
    back: Callable[[Floats], Floats] = _same
    forth: Callable[[Floats], Floats] = _same
    bound: Callable[[float], float] = _same
    changed: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    relaxes: bool = False

    @property
    def summary(self) -> str:
        """Each phrase of `work`, with its count for {n}, and a plural ending for {s}."""
        return "; ".join(phrase.format(n=n, s="s" * (n != 1)) for phrase, n in self.work.items())

    def then(self, later: "Reduction") -> "Reduction":
        return Reduction(
            later.problem,
            Counter(self.work) + Counter(later.work),
            lambda x: self.back(later.back(x)),
            lambda x: later.forth(self.forth(x)),
            lambda value: self.bound(later.bound(value)),
            np.union1d(self.changed, later.changed),
            self.relaxes or later.relaxes,
        )


def zeroing(columns: Ints) -> Callable[[Floats], Floats]:
    """The way forth for variables that have gone."""

    def forth(x: Floats) -> Floats:
        x[columns] = 0.0
        return x

    return forth
