"""What passes between the tree and an explorer, which does its tasks."""

import math
import queue
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock

TASK_WORK = 0.1  # nominal seconds, of a task that uses all the work that it may


class Node(NamedTuple):
    """An open part of the search space. Only its explorer, or a copy of that, reads `state`."""

    bound: float
    depth: int
    state: Any


class Task(NamedTuple):
    """Work on these nodes and what lies below them, for at most `node_budget` nodes.

    An explorer may return sooner, and should within a fraction of a second. It judges that by
    counting its work and not by the clock, so that one thread gives the same answer every time.
    """

    nodes: list[Node]
    best: float
    point: Floats | None
    node_budget: int


@dataclass
class Report:
    """Every feasible point of the task's nodes lies in `open`, or is worth at least `closed`.

    So whatever is discarded lowers `closed`: a pruned node to its bound, a domain cut down
    against the incumbent to the cutoff, and a node that it gives up to the bound that it has.
    """

    open: list[Node] = field(default_factory=list)
    closed: float = math.inf
    points: list[Floats] = field(default_factory=list)
    nodes: int = 0
    work: float = 0.0  # in nominal seconds
    guide: Floats | None = None  # a relaxation's point, for the search for points
    cuts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    unbounded: bool = False
    rounds: list[float] = field(default_factory=list)  # bounds on all points, after the root's cuts
    diagrams: DiagramWork = field(default_factory=DiagramWork)
    diagram_gain: tuple[float, float] | None = None  # the root's bound before their cuts, and after


class Explorer(Protocol):
    """Does tasks. It can be pickled, and holds no callback when it is.

    Only a compiled node loop needs one of its own. `search.processors` has one for the others.
    """

    compiled: bool  # its node loop releases the interpreter lock, so threads can share the work

    def explore(self, task: Task, clock: Clock) -> Report:
        """Do a task, returning early if the clock expires. The task's nodes stay unchanged."""

    def fork(self) -> "Explorer":
        """An explorer for another thread, which shares only what neither writes."""

    def domain(self, node: Node) -> Domain:
        """A node's domain in the problem's own variables."""


class ExplorerPool:
    """Copies of an explorer, so that no two threads share one."""

    def __init__(self, explorer: Explorer) -> None:
        self._original = explorer
        self._spare: queue.SimpleQueue[Explorer] = queue.SimpleQueue()

    def explore(self, task: Task, clock: Clock) -> Report:
        try:
            explorer = self._spare.get_nowait()
        except queue.Empty:
            explorer = self._original.fork()
        report = explorer.explore(task, clock)
        self._spare.put(explorer)
        return report
