"""The work at one node: solve, cut and shrink while that pays, then branch."""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.branching import Brancher, Child, Origin
from pyomo_ddnorm.hosts.highs.cutting import Cutter
from pyomo_ddnorm.hosts.highs.fallbacks import bisect_integer, branch_blindly, branch_unbounded
from pyomo_ddnorm.hosts.highs.heuristics import Heuristics
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.tightening import enclose, tighten, tightened_rows
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.problem.domain import Domain

_MOST_ROUNDS = 100
_MOST_RAY_ROUNDS = 30
_REVISIT_GROWTH, _LEAST_REVISIT_SOLVES = 2, 300
_ROOT_WORK = 10_000_000  # LP solves between two reports, times the LP's size
# Shares of the gap that make it worth going on.
_ROOT_PASS_GAIN, _ROOT_ROUND_GAIN, _ROUND_GAIN, _STALE = 0.05, 0.01, 0.1, 0.3
_REVISIT_GAIN = 0.1
_NOISE = 1e-9  # of a bound: no branching closes a smaller gap


class NodeSolver:
    """Every bound here is the larger of the node's old one and what some duals have proved."""

    def __init__(self, space: Workspace) -> None:
        self.space, self.cutter, self.brancher = space, Cutter(space), Brancher(space)
        self.heuristics = Heuristics(space, self.cutter, self.brancher)
        self.paused = False
        self.rounds: list[float] = []  # the root's bound after each round that is not yet reported
        self.diagram_gain: tuple[float, float] | None = None  # its bounds around their first use
        self.floor = -math.inf  # the root's bound
        self.visited = math.inf, math.inf, math.inf  # the LP solves, limit and gap at the root
        self._diagrams_untried = bool(self.cutter.diagrams) and not self.cutter.uses_diagrams

    def solve(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[float, list[Child]]:
        """The node's bound and its children. With no children, the bound is all that is known."""
        space = self.space
        if at_root:
            space.root = domain
            space.incumbent.offer(np.zeros(space.problem.size))
            self.heuristics.guess()
            outcome, bound = self._strengthen_root(domain, bound)
            self.floor = bound
        else:
            outcome, bound = self._relax(domain, bound, origin, False)
        if bound >= space.incumbent.cutoff or space.clock.expired or (at_root and self.paused):
            return bound, []
        if outcome is Outcome.UNBOUNDED:
            return bound, branch_unbounded(space, self.brancher, domain, bound)
        if outcome is not Outcome.SOLVED:
            return bound, branch_blindly(space, domain, bound)
        point = space.relaxation.point.copy()
        children = self.brancher.branch(domain, bound) if space.violations.count else []
        if not children:
            bound, children = self._look_again(domain, bound)
        if bound < space.incumbent.cutoff and (not children or self.heuristics.due):
            with space.without_row_cuts():
                self.heuristics.search(domain, point)
        return bound, children

    def _look_again(self, domain: Domain, bound: float) -> tuple[float, list[Child]]:
        """The domain may have shrunk past the point, or a violation have passed for rounding."""
        space = self.space
        outcome, proved = space.bound(domain)
        bound = max(bound, proved)
        if outcome is not Outcome.SOLVED:
            return bound, []
        space.survey()
        if bound >= space.incumbent.cutoff:
            return bound, []
        if not space.violations.count:
            outcome = space.relaxation.refine(domain, space.clock)
            bound = max(bound, space.incumbent.round_up(space.relaxation.bound))
            if outcome is Outcome.SOLVED:
                space.survey()
            if bound >= space.incumbent.cutoff:
                return bound, []
            space.violations.update(space.relaxation, 0.0)
        if not space.violations.count:
            space.relaxation.read(domain, 0.0)
            space.violations.update(space.relaxation, 0.0)
        children = self.brancher.branch(domain, bound)
        if not children and space.gap(bound) > _NOISE * abs(bound):
            children = bisect_integer(space, domain, bound)
        return bound, children

    def _strengthen_root(self, domain: Domain, bound: float) -> tuple[Outcome, float]:
        """Better points and tighter bounds help each other, so alternate while the gap shrinks.

        After much work it sets `paused`, so that the tree hears of its progress.
        """
        space, incumbent = self.space, self.space.incumbent
        space.rescale(bound)
        outcome, bound = self._relax(domain, bound, None, True)
        if outcome is Outcome.SOLVED and space.relaxation.bound == -math.inf:
            bound = max(bound, self._bound_in_a_box(domain))
            outcome, bound = self._relax(domain, bound, None, True)
        allowance = _ROOT_WORK // space.relaxation.solve_cost
        last, self.paused = space.relaxation.solves + allowance, False
        while outcome is Outcome.SOLVED and bound < incumbent.cutoff and not space.clock.expired:
            relaxed, limit = space.relaxation.bound, incumbent.limit
            self.heuristics.search(domain, space.relaxation.point.copy())
            space.rescale(bound)
            if bound < incumbent.cutoff and space.narrow(domain):
                if space.relaxation.certifier.repairs or space.model.problem.integer.any():
                    enclose(space, domain, incumbent.limit)
                tighten(space, domain, space.nonconvex, allowance)
            outcome, bound = self._relax(domain, bound, None, True)
            gain = limit - incumbent.limit if limit > incumbent.limit else 0.0
            if not gain + space.relaxation.bound - relaxed > _ROOT_PASS_GAIN * space.gap(relaxed):
                break
            if space.relaxation.solves > last:
                self.paused = True
                break
        self.visited = space.relaxation.solves, incumbent.limit, space.gap(bound)
        return outcome, bound

    def _bound_in_a_box(self, domain: Domain) -> float:
        """For duals that prove nothing. A point is above a limit, or in that limit's box."""
        relaxation, box = self.space.relaxation, domain.copy()
        value = relaxation.value_found()
        limit = value + abs(value) + relaxation.units.objective
        enclose(self.space, box, limit)
        relaxation.solve(box, self.space.clock)
        return min(relaxation.bound, limit)

    def revisit_root(self) -> None:
        """Strengthen the root again, if a better point or untried diagrams promise to repay it.

        A diagram cut costs as much as dozens of nodes, so `auto` waits until the tree has grown.
        """
        space, cutter = self.space, self.cutter
        solves, limit, gap = self.visited
        if space.relaxation.solves < _REVISIT_GROWTH * solves + _LEAST_REVISIT_SOLVES:
            return
        untried = self._diagrams_untried
        if untried or limit - space.incumbent.limit > _REVISIT_GAIN * gap:
            cutter.uses_diagrams |= untried
            before = self.floor
            self.strengthen_again()
            if untried and cutter.counts["diagram"]:
                self.diagram_gain = before, min(self.floor, space.incumbent.dropped)
            cutter.uses_diagrams &= not untried
            self._diagrams_untried = False

    def strengthen_again(self) -> None:
        self.space.relaxation.pool.enter(())
        self.floor = self._strengthen_root(self.space.root, self.floor)[1]

    def _relax(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[Outcome, float]:
        """Rounds of solving and strengthening. The LP is left at the last round's solution."""
        space, incumbent, bounds = self.space, self.space.incumbent, list[float]()
        for count in range(_MOST_ROUNDS):
            outcome, proved = space.bound(domain)
            bound = max(bound, proved)
            bounds.append(proved if proved == math.inf else space.relaxation.bound)
            if at_root:
                self.rounds.append(min(bound, incumbent.dropped))
            if count and self.cutter.uses_rows:
                gain = min(bounds[-1], incumbent.limit) - bounds[-2]
                self.cutter.rows.earn(gain / max(space.gap(bounds[-2]), 1e-300), at_root)
            if origin is not None and not count:
                self.brancher.observe(origin, bounds[0])
            if (
                outcome is Outcome.UNBOUNDED
                and count < _MOST_RAY_ROUNDS
                and self.cutter.cut_ray(domain, 2.0**count)
            ):
                continue
            if outcome is not Outcome.SOLVED or proved >= incumbent.best:
                break
            improved = space.survey()
            if self.cutter.curved and (improved or not space.violations.count) and count % 4 == 0:
                self.heuristics.polish(space.relaxation.point)
            if bound >= incumbent.cutoff or space.clock.expired:
                break
            if not self._strengthen(domain, bounds, at_root):
                break
        return outcome, bound

    def _strengthen(self, domain: Domain, bounds: list[float], at_root: bool) -> bool:
        """Shrink the domain and add cuts. True if the LP is then worth solving again."""
        space, cutter, relaxation = self.space, self.cutter, self.space.relaxation
        relaxation.shrink(domain, space.incumbent.limit)
        if cutter.ask_user():
            return True
        if not space.violations.count:
            return cutter.approximate(domain, at_root)
        relaxation.shrink_basics(domain, space.incumbent.limit)
        gap, thorough = space.gap(bounds[-1]), at_root or space.settings.method == "paper"
        rounds, worthwhile = (3, _ROOT_ROUND_GAIN) if thorough else (1, _ROUND_GAIN)
        if len(bounds) > rounds and not bounds[-1] - bounds[-1 - rounds] > worthwhile * gap:
            return False
        again = cutter.separate_diagrams(domain, at_root)
        again |= cutter.approximate(domain, at_root)
        if at_root:
            again |= cutter.add(
                tightened_rows(space.model.problem, domain, relaxation.point), False
            )
        return again or relaxation.staleness(domain) > _STALE * gap
