"""The linked host's nodes.

A small gap drops most values, and a good incumbent is hard to come by. So the search *aims*: it
looks only for points up to a target just above the bound, and doubles the distance if there are
none. One open node, the whole root with that target for its bound, stands for all other points.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.linked import FREE, Linked
from pyomo_ddnorm.hosts.linked.choices import best_split
from pyomo_ddnorm.hosts.linked.nodes import NodeSolver, Relaxed
from pyomo_ddnorm.hosts.linked.values import Values
from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node

_ROUNDS = 15  # in each of a node's stages
_HEAT, _LEAST_GAIN = 0.05, 0.15  # shares of the gap


class Allowed(NamedTuple):
    """The points of some diagrams that have only allowed values, and are within a target.

    If `aim` is set, the node is to be parted at that distance above its diagrams' bound.
    """

    linked: Linked
    allowed: Bools
    target: float = math.inf
    aim: float = 0.0


class LinkedProcessor(NodeProcessor):
    """Its solver has a cutoff of its own, which is lower if all costs are whole."""

    compiled = True
    work_per_task = 5e7  # arcs visited
    plunge: float = 0.3

    def __init__(self, problem: Problem, values: Values, settings: Settings) -> None:
        self._problem = problem
        self._values = values
        self._gaps = Settings(rel_gap=settings.rel_gap, abs_gap=settings.abs_gap)
        self.solver = NodeSolver(problem, values, self._gaps)

    def fork(self) -> "LinkedProcessor":
        return LinkedProcessor(self._problem, self._values, self._gaps)

    def domain(self, node: Node) -> Domain:
        linked = node.state.linked
        values = self._values
        left = np.append(linked.value[node.state.allowed], linked.fixed[linked.fixed != FREE])
        domain = Domain.box(np.full(len(linked.fixed), np.inf), np.full(len(linked.fixed), -np.inf))
        np.minimum.at(domain.lower, values.variable[left], values.x[left])
        np.maximum.at(domain.upper, values.variable[left], values.x[left])
        return domain

    def defers(self, node: Node, least: float, cutoff: Cutoff) -> bool:
        """The gap ends at the node's target. The rest of the root waits until it is the least."""
        solver = self._solver_for(node, cutoff)
        room = 0.0 if node.state.aim else self.plunge * (solver.reported(solver.limit) - least)
        return node.bound > least and node.bound - least > room

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        solver = self._solver_for(node, cutoff)
        solver.clock = clock
        if node.bound > solver.reported(solver.cutoff):
            return Processed(node.bound, work=0.0)
        work_before = solver.work
        children = self._children(node)
        points = solver.found
        solver.found = []
        bound = min((child.bound for child in children), default=math.inf)
        dropped = solver.beyond(solver.cutoff)
        return Processed(bound, children, points, dropped, solver.work - work_before)

    def _solver_for(self, node: Node, cutoff: Cutoff) -> NodeSolver:
        self.solver.best = min(self.solver.best, cutoff.best - self._problem.constant)
        self.solver.target = node.state.target
        return self.solver

    def _children(self, node: Node) -> list[Child]:
        solver = self.solver
        linked, allowed, _, aim = node.state
        # Siblings share their diagrams, and pricing them writes to the shares.
        relaxed = solver.narrow(linked._replace(share=linked.share.copy()), allowed)
        if relaxed is None:
            return []
        if aim and relaxed.paths.bound + aim < solver.cutoff:
            return self._aim(node, relaxed)
        temperature = _HEAT * solver.gap(relaxed.paths.bound)
        *_, (relaxed, temperature) = solver.cool(relaxed, temperature, _ROUNDS, _LEAST_GAIN)
        if relaxed is None:
            return []
        bound = solver.reported(relaxed.paths.bound)
        belief = solver.ascend(relaxed, temperature, 1)
        first, middle, last, below = best_split(relaxed.linked, belief, self._values.cost)
        children = []
        for dropped in slice(first, middle), slice(middle, last):
            allowed = np.ones(len(belief), bool)
            allowed[dropped] = False
            children.append(Child(Allowed(relaxed.linked, allowed, solver.target), bound))
        return children if below > 0.5 else children[::-1]

    def _aim(self, node: Node, relaxed: Relaxed) -> list[Child]:
        aim = node.state.aim
        target = relaxed.paths.bound + aim
        allowed = np.ones(len(relaxed.linked.value), bool)
        return [
            Child(Allowed(relaxed.linked, allowed, aim=2 * aim), self.solver.beyond(target)),
            Child(Allowed(relaxed.linked, allowed, target), node.bound),
        ]
