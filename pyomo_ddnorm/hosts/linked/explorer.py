"""A worker of the tree.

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
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_ROUNDS = 15  # in each of a node's stages
_HEAT, _LEAST_GAIN = 0.05, 0.15  # shares of the gap
_DIVE_SHARE = 0.2  # of all work
_PLUNGE = 0.3  # a child waits for a later task if it has closed more of the gap than this
_WORK_PER_TASK = 50_000_000


class State(NamedTuple):
    """The points of some diagrams that have only allowed values, and are within a target.

    If `aim` is set, the node is to be parted at that distance above its diagrams' bound.
    """

    linked: Linked
    allowed: Bools
    target: float = math.inf
    aim: float = 0.0


class Explorer:
    """The `Explorer` of `search.tasks`."""

    compiled = True

    def __init__(self, problem: Problem, values: Values, settings: Settings) -> None:
        self._problem, self._values = problem, values
        self._settings = Settings(settings.rel_gap, settings.abs_gap)  # which has no callbacks
        self.solver = NodeSolver(problem, values, self._settings)

    def fork(self) -> "Explorer":
        return Explorer(self._problem, self._values, self._settings)

    def domain(self, node: Node) -> Domain:
        linked, values = node.state.linked, self._values
        left = np.append(linked.value[node.state.allowed], linked.fixed[linked.fixed != FREE])
        domain = Domain.box(np.full(len(linked.fixed), np.inf), np.full(len(linked.fixed), -np.inf))
        np.minimum.at(domain.lower, values.variable[left], values.x[left])
        np.maximum.at(domain.upper, values.variable[left], values.x[left])
        return domain

    def explore(self, task: Task, clock: Clock) -> Report:
        solver, last = self.solver, self.solver.work + _WORK_PER_TASK
        solver.clock, solver.best = clock, min(solver.best, task.best - self._problem.constant)
        report, stack = Report(), sorted(task.nodes, key=lambda node: -node.bound)
        horizon = stack[-1].bound
        while (
            stack and report.nodes < task.node_budget and solver.work < last and not clock.expired
        ):
            node = stack.pop()
            solver.target = node.state.target
            room = 0.0 if node.state.aim else _PLUNGE * (solver.reported(solver.limit) - horizon)
            if node.bound > solver.reported(solver.cutoff):
                report.closed = min(report.closed, node.bound)
            elif node.bound > horizon and node.bound - horizon > room:
                report.open.append(node)
            else:
                report.nodes += 1
                stack += self._process(node)
                report.closed = min(report.closed, solver.beyond(solver.cutoff))
        report.open += stack
        report.points, solver.found = solver.found, []
        return report

    def _process(self, node: Node) -> list[Node]:
        """The children of a node, with the more promising last."""
        solver, (linked, allowed, _, aim) = self.solver, node.state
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
        bound = max(node.bound, solver.reported(relaxed.paths.bound))
        if solver.dive_work < _DIVE_SHARE * solver.work:
            solver.dive(relaxed)
        belief = solver.ascend(relaxed, temperature, 1)
        first, middle, last, below = best_split(relaxed.linked, belief, self._values.cost)
        children = []
        for dropped in slice(first, middle), slice(middle, last):
            allowed = np.ones(len(belief), bool)
            allowed[dropped] = False
            state = State(relaxed.linked, allowed, solver.target)
            children.append(Node(bound, node.depth + 1, state))
        return children if below > 0.5 else children[::-1]

    def _aim(self, node: Node, relaxed: Relaxed) -> list[Node]:
        solver, aim = self.solver, node.state.aim
        if node.depth:
            solver.dive(relaxed)
        target, allowed = relaxed.paths.bound + aim, np.ones(len(relaxed.linked.value), bool)
        rest = State(relaxed.linked, allowed, aim=2 * aim)
        return [
            Node(max(node.bound, solver.beyond(target)), node.depth + 1, rest),
            Node(node.bound, node.depth + 1, State(relaxed.linked, allowed, target)),
        ]
