"""What a solver is asked, and what it says."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases.instance import Instance

GAP = 1e-4


class Task(NamedTuple):
    instance: Instance  # or a `Written` case, for ddsbc alone
    seconds: float
    hint: np.ndarray | None = None  # an optimal point, which a peer may use

    @property
    def box(self) -> float:
        """A bound on |x| that keeps the hint well inside, for peers that gain from one."""
        if self.hint is None or not self.hint.any():
            return math.inf
        return 2 * float(np.abs(self.hint).max())


@dataclass
class Answer:
    """A solver's claims. Nothing in it has been checked."""

    finished: bool  # it says that the search is complete
    seconds: float
    point: np.ndarray | None = None
    bound: float = -math.inf
    nodes: int | None = None
    details: dict[str, Any] = field(default_factory=dict)
