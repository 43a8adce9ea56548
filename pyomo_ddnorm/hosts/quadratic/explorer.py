"""The `Explorer` that the tree sees: it runs the compiled loop, and answers what the loop asks."""

import math
from dataclasses import replace
from functools import cached_property

from pyomo_ddnorm.hosts.quadratic.engine import Engine
from pyomo_ddnorm.hosts.quadratic.form import Form
from pyomo_ddnorm.hosts.quadratic.leaves import Leaves
from pyomo_ddnorm.hosts.quadratic.loop import DOUBTFUL_ROWS, FOUND_POINT, PAUSED, Plan
from pyomo_ddnorm.hosts.quadratic.relaxation.bound import Goal
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import BOUND, DEPTH, Model
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import TASK_WORK, Node, Report, Task

TASK_EFFORT = 1.5e8
_INEXACTNESS = 0.1  # a bound may fall short by this share of its distance to the cutoff
_ACCURACY = 0.02  # of a leaf's bound, as a share of the gap that is allowed
_DOUBT = 0.2  # the same, beyond which a node is solved again in twice the precision


def as_node(vector: Floats) -> Node:
    return Node(float(vector[BOUND]), int(vector[DEPTH]), vector)


class RelaxationExplorer:
    compiled = True

    def __init__(
        self, problem: Problem, form: Form, model: Model, settings: Settings, floor: float
    ) -> None:
        self.problem = problem
        self.form = form
        self.model = model
        self.floor = floor
        self.settings = replace(settings, executor=None, cut_callback=None, incumbent_callback=None)
        self._merit_bar = math.inf  # keeps points that proved no better from coming back
        self._hopeless = False  # once a leaf has no bound, the tree can prove nothing

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return RelaxationExplorer, (self.problem, self.form, self.model, self.settings, self.floor)

    def fork(self) -> "RelaxationExplorer":
        return RelaxationExplorer(self.problem, self.form, self.model, self.settings, self.floor)

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.model, self.form.objective)

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self.problem, self.form, self.engine)

    def goal(self, best: float, share: float) -> Goal:
        gaps = _ACCURACY * self.settings.abs_gap, _ACCURACY * self.settings.rel_gap
        return Goal(float(self.settings.cutoff(best)), *gaps, share)

    @cached_property
    def doubt(self) -> Goal:
        return Goal(math.inf, _DOUBT * self.settings.abs_gap, _DOUBT * self.settings.rel_gap, 0.0)

    def domain(self, node: Node) -> Domain:
        state = self.engine.state(node.state)
        return self.form.domain_of(Domain(state.lower, state.upper, state.hole))

    def explore(self, task: Task, clock: Clock) -> Report:
        if self._hopeless:
            return Report(closed=-math.inf)
        engine = self.engine
        leaves = self.leaves
        report = Report()
        stack = engine.scratch.stack
        height = len(task.nodes)
        stack[:height] = [node.state for node in reversed(task.nodes)]
        leaves.best = task.best
        leaves.point = None
        effort = engine.effort + TASK_EFFORT
        while True:
            plan = self._plan(leaves.best, task.node_budget - report.nodes, effort)
            outcome = engine.run(height, plan, self.floor, clock)
            height = outcome.height
            report.closed = min(report.closed, outcome.closed)
            report.nodes += outcome.nodes
            top = stack[max(height - 1, 0)]
            if outcome.reason == FOUND_POINT:
                self._merit_bar = min(self._merit_bar, outcome.merit)
                leaves.improve(engine.scratch.point, engine.state(top).multipliers, clock)
            elif outcome.reason == DOUBTFUL_ROWS and engine.rows_are_infeasible(top, clock):
                height = height - 1
                report.nodes = report.nodes + 1
                report.closed = min(report.closed, plan.goal.cutoff)
            elif outcome.reason == PAUSED:
                break
            if clock.expired:
                break
        report.work = TASK_WORK * (1 + (engine.effort - effort) / TASK_EFFORT)
        if height:
            report.guide = self.form.to_problem(engine.state(stack[height - 1]).x)
        report.open = [as_node(row.copy()) for row in stack[:height]]
        self._hopeless = report.closed == -math.inf
        report.points = [] if leaves.point is None else [leaves.point]
        return report

    def _plan(self, best: float, node_budget: int, effort: float) -> Plan:
        goal = self.goal(best, _INEXACTNESS)
        leaf_bar = best - 0.01 * self.settings.tolerance(best)
        merit_bar = self.settings.cutoff(min(best, self._merit_bar))
        return Plan(goal, node_budget, effort, leaf_bar, merit_bar, True, self.doubt)
