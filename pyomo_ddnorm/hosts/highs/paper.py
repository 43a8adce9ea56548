"""The spatial branch-and-cut of Davarnia and Kiaghadi (sections 4.2 and 5): bound, cut, branch.

A node is a box P. Its relaxation is an LP that knows nothing of a scale function eta but the cuts
from decision diagrams. Each constraint F = {x in P : eta(x) <= beta} has a diagram D on that box,
and conv(Sol(D)) holds F. It shrinks with the box (Proposition 6), and in the limit to the box's
feasible points (Proposition 7), so cutting and branching converge.

`search/tree.py` picks the nodes and prunes them. `LpProcessor` adds what the paper leaves to its
LP solver or to the reader: feasible points, finite bounds, and remedies for an LP that fails.
"""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import DiagramCuts, scale_rows
from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.diagram.rows import ScaleRow
from pyomo_ddnorm.hosts.highs.branching import Branch, Origin
from pyomo_ddnorm.hosts.highs.driver import search_tree
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.nodes import LpProcessor
from pyomo_ddnorm.hosts.highs.own_rules import own_halves, repartition
from pyomo_ddnorm.hosts.highs.splitting import split
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.convexity import first_obstacle
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.plans import Plan, Refusal
from pyomo_ddnorm.search.settings import Settings

_MOST_ROUNDS = 100
_PATIENCE, _LEAST_GAIN = 3, 0.01  # rounds, and the share of the gap that they must close
_NEGLIGIBLE = 0.01  # of the largest violation: the rule could pick such a variable for ever


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """Apart from its scale terms, the model must be one that LPs can bound."""
    if obstacle := first_obstacle(problem):
        return Refusal(obstacle)
    return Plan(lambda ledger, start, solver: search_tree(ledger, BranchAndCut), "asked for")


def nearest_to_middle(x: Floats, lower: Floats, upper: Floats) -> Ints:
    """The branching rule: the variables in order of how near x_i is to the middle of [l_i, u_i]."""
    with np.errstate(invalid="ignore", divide="ignore"):
        offset = np.nan_to_num(np.abs((x - lower) / (upper - lower) - 0.5))
    return np.argsort(offset, kind="stable")


def scale_constraints(problem: Problem) -> list[ScaleRow]:
    """Each eta(x) <= beta. A penalty is one more: eta(x) <= t, where the objective pays t."""
    rows = scale_rows(problem)
    if (problem.entries.owner == OBJECTIVE).any():
        rows.append(ScaleRow(problem, OBJECTIVE))
    return rows


class BranchAndCut(LpProcessor):
    """The work at one node of the paper's tree."""

    has_envelopes = False

    def __init__(
        self, problem: Problem, model: Separable, settings: Settings, root: Domain
    ) -> None:
        super().__init__(problem, model, settings, root)
        self._diagrams = [
            DiagramCuts(row, settings.width, "subgradient", self.cutter.work, self.diagram)
            for row in scale_constraints(model.problem)
        ]

    def diagram(self, row: ScaleRow, box: Domain, width: int) -> LevelDiagram | None:
        """Algorithm 1. None if Sol(D) is empty.

        Each [l_i, u_i] is cut at the level sets of eta_i, or where the user's `partition` says.
        States are multiples of one cost, so a layer has at most `width` of them.
        """
        diagram, partition = row.diagram(box, width), self.space.settings.partition
        if diagram is not None and partition is not None:
            repartition(diagram, row.variables, box, self.space.problem, partition)
        return diagram

    def bound(
        self, box: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[Outcome, float]:
        """The outer approximation: solve for x*, cut it off, and repeat until no cut helps.

        The bound is not the LP's value, but what its duals prove after paying for rounding.
        """
        space = self.space
        bounds: list[float] = []
        for round_number in range(_MOST_ROUNDS):
            outcome, proved = self.solve(box, bound, at_root)
            bound = max(bound, proved)
            if outcome is Outcome.UNBOUNDED and self.cutter.cut_ray(box, round_number):
                continue
            if outcome is not Outcome.SOLVED or proved >= space.incumbent.best:
                break
            self.survey(round_number)  # if eta(x*) <= beta, then x* gives a primal bound
            if bound >= space.incumbent.cutoff or space.clock.expired:
                break
            bounds.append(space.relaxation.bound)
            # The primal bound rules out part of P, and is all that ends an unbounded one.
            space.relaxation.shrink(box, space.incumbent.limit)
            space.shrink_basics(box)
            if not self.cut(box, bounds, at_root):
                break
        return outcome, bound

    def cut(self, box: Domain, bounds: list[float], at_root: bool) -> bool:
        """Separate x* from conv(Sol(D)), for each constraint that it breaks. True if a cut is new.

        Algorithm 2 gives gamma'x <= gamma'x^P, where x^P is the longest path of D under the weights
        gamma. That holds only on this box, so it stays in this node's subtree.
        """
        cutter = self.cutter
        if cutter.ask_user():
            return True
        cuts = []
        if self.space.violations.count:
            if self._has_stalled(bounds):
                return False
            cuts = cutter.from_scale_rows(self._diagrams, box)
        has_new = cutter.add(cuts, local=not at_root)
        has_new |= cutter.approximate(box, at_root)  # tangents of the convex objective
        has_new |= at_root and cutter.reduce_coefficients(box)  # as a MILP solver would
        return has_new

    def _has_stalled(self, bounds: list[float]) -> bool:
        if len(bounds) <= _PATIENCE:
            return False
        return not bounds[-1] - bounds[-1 - _PATIENCE] > _LEAST_GAIN * self.space.gap(bounds[-1])

    def branch(self, box: Domain, bound: float) -> list[Branch]:
        """Split P in two at x*_i, for a variable i that is fractional or pays less than eta_i.

        Where eta_i jumps, or [l_i, u_i] is unbounded, `split` goes by |x_i| instead. The user's
        `branch_callback` is asked first.
        """
        relaxation, rule = self.space.relaxation, self.space.settings.branch_callback
        if rule and (halves := own_halves(relaxation.point, box, self.space.problem, rule)):
            return [Branch(half, bound) for half in halves]
        violation = self.space.violations.distance[0]
        candidates = np.flatnonzero(violation > _NEGLIGIBLE * violation.max(initial=0.0))
        variables = candidates % len(box.lower)
        x = relaxation.point[variables]
        for k in nearest_to_middle(x, box.lower[variables], box.upper[variables]):
            if halves := split(relaxation, box, candidates[k], x[k], by_value=True):
                return [Branch(half, bound) for half in halves]
        return []
