"""The work at one node: solve, cut and shrink while that pays, then branch."""

import math

import numpy as np

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.relaxations.linear.program import Outcome
from pyomo_ddnorm.relaxations.linear.shapes import CONVEX
from pyomo_ddnorm.search.highs.branching import Brancher, Child, Origin
from pyomo_ddnorm.search.highs.cutting import Cutter
from pyomo_ddnorm.search.highs.heuristics import Heuristics
from pyomo_ddnorm.search.highs.rays import falls_without_end
from pyomo_ddnorm.search.highs.splitting import split
from pyomo_ddnorm.search.highs.tightening import tighten
from pyomo_ddnorm.search.highs.workspace import Workspace

_MOST_ROUNDS = 300
_ROOT_PASSES = 20


class NodeSolver:
    """Every bound here is the larger of the node's old one and what some duals have proved."""

    def __init__(self, space: Workspace) -> None:
        self.space, self.cutter, self.brancher = space, Cutter(space), Brancher(space)
        self.heuristics = Heuristics(space, self.cutter, self.brancher)
        self.unbounded = False
        problem = space.model.problem
        self._nonconvex = np.unique(problem.entries.variable[space.shapes != CONVEX])

    def solve(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[float, list[Child]]:
        """The node's bound and its children. With no children, the bound is all that is known."""
        space = self.space
        if at_root:
            outcome, bound = self._strengthen_root(domain, bound)
        else:
            outcome, bound = self.relax(domain, bound, origin, False)
        if bound >= space.incumbent.cutoff or space.clock.expired:
            return bound, []
        if outcome is Outcome.UNBOUNDED:
            return bound, self._branch_unbounded(domain, bound)
        if outcome is not Outcome.SOLVED:
            return bound, self._branch_blindly(domain, bound)
        if not space.violations.count:  # look again at what passed for rounding
            space.relaxation.read(domain, 0.0)
            space.violations.update(space.relaxation, 0.0)
        point = space.relaxation.point.copy()
        children = self.brancher.branch(domain, bound)
        if children and self.heuristics.due:
            self.heuristics.search(domain, point)
        return bound, children

    def relax(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[Outcome, float]:
        space, incumbent, bounds = self.space, self.space.incumbent, []
        for _ in range(_MOST_ROUNDS):
            outcome, proved = space.bound(domain)
            relaxed = proved if proved == math.inf else space.relaxation.bound
            bound = max(bound, proved)
            bounds.append(relaxed)
            if origin is not None and len(bounds) == 1:
                self.brancher.observe(origin, relaxed)
            if outcome is Outcome.UNBOUNDED and self._cut_ray(domain, len(bounds)):
                continue
            if outcome is not Outcome.SOLVED or space.clock.expired:
                break
            if proved >= incumbent.best:
                break
            improved = space.survey()
            if (
                self.cutter.curved
                and (improved or not space.violations.count)
                and len(bounds) % 4 == 1
            ):
                self.heuristics.polish(space.relaxation.point)
            if bound >= incumbent.cutoff:
                break
            if not self._another_round(domain, bounds, at_root):
                break
        return outcome, bound

    def _another_round(self, domain: Domain, bounds: list[float], at_root: bool) -> bool:
        space, cutter = self.space, self.cutter
        space.relaxation.shrink(domain, space.incumbent.limit)
        if cutter.ask_user():
            return True
        if not space.violations.count:
            return cutter.approximate(domain, at_root)
        gap = min(
            space.incumbent.limit - bounds[-1], abs(bounds[-1]) + space.relaxation.units.objective
        )
        paper = space.settings.method == "paper"
        patience = 3 if at_root or paper else 1
        stalled = (
            len(bounds) > patience
            and not bounds[-1] - bounds[-1 - patience] > (0.01 if at_root else 0.1) * gap
        )
        if stalled:
            return False
        cut = cutter.approximate(domain, at_root)
        if at_root or paper or space.settings.diagram == "on":
            cut |= cutter.separate_diagrams(domain, at_root)
        return cut

    def _strengthen_root(self, domain: Domain, bound: float) -> tuple[Outcome, float]:
        space = self.space
        space.root = domain
        space.incumbent.offer(np.zeros(space.problem.size))
        space.rescale()
        outcome, bound = self.relax(domain, bound, None, True)
        for _ in range(_ROOT_PASSES):
            if (
                outcome is not Outcome.SOLVED
                or bound >= space.incumbent.cutoff
                or space.clock.expired
            ):
                break
            gap, relaxed = space.incumbent.limit - space.relaxation.bound, space.relaxation.bound
            self.heuristics.search(domain, space.relaxation.point.copy())
            space.rescale()
            if space.narrow(domain):
                tighten(space, domain, self._nonconvex, 1000)
            outcome, bound = self.relax(domain, bound, None, True)
            left = space.incumbent.limit - space.relaxation.bound
            if not (
                left < 0.95 * gap
                or space.relaxation.bound > relaxed + 0.05 * abs(relaxed)
                and left == math.inf
            ):
                break
        return outcome, bound

    def _cut_ray(self, domain: Domain, round: int) -> bool:
        """Add cuts far along the LP's ray, where a term may grow faster than the LP knows."""
        relaxation = self.space.relaxation
        direction = relaxation.direction() if self.cutter.curved and round < 20 else None
        if direction is None:
            return False
        relaxation.point[:] = direction * 4.0**round
        return self.cutter.approximate(domain, False)

    def _branch_unbounded(self, domain: Domain, bound: float) -> list[Child]:
        space, relaxation = self.space, self.space.relaxation
        direction, size = relaxation.direction(), len(domain.lower)
        if relaxation.find_point(domain, space.clock) is not Outcome.SOLVED:
            return self._branch_blindly(domain, bound)
        space.survey()
        x = space.problem.snap(relaxation.point[: space.problem.size])
        start = x if space.problem.is_feasible(x) else space.incumbent.point
        paid = relaxation.point[size : size + len(space.shapes)]
        if start is not None and falls_without_end(
            space.model, relaxation.units, space.model.extend(start), paid, space.clock.remaining
        ):
            space.incumbent.offer(start)
            self.unbounded = True
            return []
        if not space.violations.feasible and (children := self.brancher.branch(domain, bound)):
            return children
        return self._branch_blindly(domain, bound, direction)

    def _branch_blindly(
        self, domain: Domain, bound: float, direction: Floats | None = None
    ) -> list[Child]:
        """With no LP solution to go by, split the widest variable, or one that the ray moves."""
        space, size = self.space, len(domain.lower)
        lower, upper, hole = domain
        integers = np.flatnonzero(
            space.model.problem.integer & (upper - lower < np.inf) & (lower < upper)
        )
        x = np.where(upper > -lower, 1.0, -1.0) * 1e-300
        order = np.abs(np.clip(0, lower, upper)) + np.maximum(hole, 0) + (hole >= 0)
        movers = self._nonconvex[(lower < upper)[self._nonconvex]]
        if direction is not None:
            movers, x = movers[direction[movers] != 0], np.sign(direction[:size]) * 1e-300
            integers = integers[:0]
        for j in integers.tolist():
            return [
                Child(half, bound)
                for half in split(space.relaxation, domain, j, (lower[j] + upper[j]) / 2) or ()
            ]
        for j in movers[np.argsort(order[movers], kind="stable")]:
            if halves := split(space.relaxation, domain, size + j, x[j], blend=1.0):
                return [Child(half, bound) for half in halves]
        return []
