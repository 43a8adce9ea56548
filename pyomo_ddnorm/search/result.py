"""What a search reports while it runs, and when it ends."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, NamedTuple

from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain


class Status(str, Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  # nothing is left to search, yet the gap is open

    __str__ = str.__str__  # print the word, not `Status.OPTIMAL`


class Progress(NamedTuple):
    seconds: float
    nodes: int
    open_nodes: int
    bound: float
    best: float


@dataclass
class TreeRecord:
    """A node. Its fate is "branched", "pruned", "infeasible", "stalled" or "open"."""

    parent: int | None
    domain: Domain
    bound: float
    fate: str = "open"


@dataclass
class Result:
    """bound <= the optimum <= best, and `best` is the objective at `point`."""

    status: Status
    bound: float
    best: float
    point: Floats | None
    host: str
    host_reason: str
    nodes: int
    seconds: float
    compile_seconds: float
    root_bound: float = -math.inf
    cuts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)
    tree: list[TreeRecord] | None = None
    diagrams: DiagramWork = field(default_factory=DiagramWork)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the newer fields, which get their defaults."""
        made = {f.name: f.default_factory() for f in fields(self) if callable(f.default_factory)}
        vars(self).update(made | state)

    @property
    def gap(self) -> float:
        return relative_gap(self.bound, self.best)


def relative_gap(bound: float, best: float) -> float:
    """(best - bound) / |best|."""
    if bound >= best:
        return 0.0
    return (best - bound) / abs(best) if best and math.isfinite(best) else math.inf


class Observer:
    """Hears how a search goes. This one says nothing."""

    def presolved(self, summary: str) -> None:
        """Called at most once, before the host is chosen."""

    def host_chosen(self, host: str, reason: str) -> None:
        """Called once, before the root."""

    def progress(self, state: Progress, source: str | None) -> None:
        """Called many times a second. A better point has a `source`, which is "" for the host."""
