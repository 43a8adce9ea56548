"""The options of a solve."""

import importlib.util
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_ddnorm.numerics.arrays import Floats, Ints

CUTOFF_SHARE = 0.9
HOSTS = ("budget", "chain", "groups", "quadratic", "linked", "highs", "scip")

# Given a column and its bounds, returns breakpoints.
Partition = Callable[[int, float, float], Any]
# Given a relaxation's point and a row (lower, upper) for each column, returns a column and a value.
BranchRule = Callable[[Floats, Floats], tuple[int, Any] | None]


class LinearCut(NamedTuple):
    """coefficients @ x[variables] <= bound."""

    variables: Ints
    coefficients: Floats
    bound: float


@dataclass(frozen=True)
class Settings:
    """docs/solver.md describes each option. Whoever builds this has checked the values."""

    rel_gap: float = 1e-4
    abs_gap: float = 1e-9
    time_limit: float = math.inf
    node_limit: float = math.inf
    threads: int = 1
    executor: Executor | None = None
    host: str = "auto"
    presolve: bool = True
    width: int = 256
    separation: str = "min_norm"
    method: str = "auto"
    diagram: str = "auto"  # or "on", "off"
    max_open_nodes: int = 100_000
    record_tree: bool = False
    seed: int = 0
    searches_points: bool = True
    is_neighbourhood: bool = False  # of that search: only its points count, and it has little work
    continues_path: bool = False  # the start is the answer to nearly the same problem
    subsolver: str | None = None
    subsolver_options: Mapping[str, Any] | None = None
    # Given a relaxation's point, returns cuts that hold for every feasible point.
    cut_callback: Callable[[Floats], Iterable[LinearCut]] | None = None
    # Given each better point, its value and the bound. A true return value stops the search.
    incumbent_callback: Callable[[Floats, float, float], bool | None] | None = None
    partition: Partition | None = None
    branch_callback: BranchRule | None = None

    @property
    def has_node_callbacks(self) -> bool:
        """Whether a node may call a user's function."""
        return any(f is not None for f in (self.cut_callback, self.partition, self.branch_callback))

    @property
    def is_quick(self) -> bool:
        """One node along a path. It repeats no work that the earlier fits stand in for."""
        return self.continues_path and self.node_limit <= 1

    @property
    def may_use_scip(self) -> bool:
        is_allowed = self.subsolver is None and self.host in ("auto", "scip")
        return is_allowed and importlib.util.find_spec("pyscipopt") is not None

    def tolerance(self, best: float) -> float:
        """How far below `best` the bound may be in a proof of optimality."""
        return max(self.abs_gap, self.rel_gap * abs(best)) if math.isfinite(best) else 0.0

    def cutoff(self, best: float) -> float:
        """Nodes with a bound this high are closed. It leaves room for a slightly better point."""
        return best - CUTOFF_SHARE * self.tolerance(best)
