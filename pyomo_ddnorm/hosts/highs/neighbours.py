"""A small tree around the incumbent, in which only a few zeros and integers may change."""

import math
import sys

import numpy as np

from pyomo_ddnorm.hosts.highs.branching import Brancher
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeLoop, NodeProcessor, Processed
from pyomo_ddnorm.search.supports import neighbourhood
from pyomo_ddnorm.search.tasks import Node, Task

_FIRST_CHOICES, _LEAST_CHOICES, _STEP = 21, 6, 3  # how many may change


class Neighbours(NodeProcessor):
    """Its points go to the workspace's incumbent, and its bounds prove nothing."""

    plunge = math.inf

    def __init__(self, space: Workspace, brancher: Brancher) -> None:
        self._space = space
        self._brancher = brancher
        self._random = np.random.default_rng(0)
        self._choices = _FIRST_CHOICES

    def search(self, guide: Floats, most_solves: int) -> None:
        """One task. The next neighbourhood is larger if this one is exhausted, or else smaller."""
        space = self._space
        problem = space.model.problem
        incumbent = space.incumbent
        if incumbent.point is None:
            return
        best = space.model.extend(incumbent.point)
        around = neighbourhood(problem, best, guide[: problem.size], self._choices, self._random)
        root = Node(-math.inf, 0, space.inside_root(around))
        task = Task([root], incumbent.best, incumbent.point, sys.maxsize)
        self.work_per_task = most_solves
        left = NodeLoop(self, space.problem, space.settings).explore(task, space.clock).open
        self._choices = max(self._choices + (-_STEP if left else _STEP), _LEAST_CHOICES)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        space = self._space
        domain = node.state.copy()
        solves = space.relaxation.solves
        outcome, bound = space.bound(domain)
        children = []
        if outcome is Outcome.SOLVED and bound < space.incumbent.cutoff:
            space.survey()
            space.relaxation.shrink(domain, space.incumbent.limit)
            for part in self._brancher.branch(domain, bound) if space.violations.count else ():
                if part.bound < space.incumbent.cutoff:
                    children.append(Child(part.domain))
        return Processed(bound, children, work=space.relaxation.solves - solves)

    def domain(self, node: Node) -> Domain:
        return self._space.model.domain_of(node.state)
