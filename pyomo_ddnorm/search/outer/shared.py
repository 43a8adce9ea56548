"""Branching on the few variables that keep a problem from a specialist, as all its parts hold them.

With more than a few, the specialist still gives the point.
"""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.shared import Shared, find_shared
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import whole_bounds
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.boxes import FEW, Box, BoxProcessor
from pyomo_ddnorm.search.outer.corners import Corners, has_greatest_curvature
from pyomo_ddnorm.search.outer.enclosure import enclose, smooth_floor
from pyomo_ddnorm.search.outer.rounds import Round
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.processors import Child, Cutoff, Processed, tree_for
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report

_MOST_TURNS = 30
_TRIAL, _GROWTH = 0.015, 10.0  # nominal seconds, and the factor for each shared variable
_MOST_ON_TRIAL = 500  # variables


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if settings.host != "auto" or not len(problem.entries):
        return Refusal("it has no terms, or a host was asked for")
    if (shared := find_shared(problem)) is None or not is_convex(problem):
        return Refusal("it has no few variables that the parts of a convex objective share")
    if not shared.curvature.diagonal().all():
        return Refusal("the objective has no curvature in a shared variable")
    action = "fitted the rest in turn with" if _why_no_tree(shared) else "branched on"
    reason = f"{action} the shared {problem.listed(shared.columns)}"
    reason += " only if the whole was slow" * _deserves_trial(shared, settings)
    underneath = shared.at(np.zeros(len(shared.columns)), share=settings.rel_gap + 1e-9)
    return Plan(partial(_run, shared), reason, underneath=underneath)


def _why_no_tree(shared: Shared) -> str | None:
    if len(shared.columns) > FEW:
        return f"{len(shared.columns)} shared variables are too many to branch on"
    if not has_greatest_curvature(shared):
        return "the loss may curve without limit in the shared variables"
    return None


def _deserves_trial(shared: Shared, settings: Settings) -> bool:
    """With no rows to tie the rest, it is a plain fit, which often closes before a few corners.

    A user's function is solved in rounds, which would not hear of the trial's end.
    """
    problem = shared.problem
    is_plain = not (shared.rest.rows.nnz or problem.integer.any() or settings.record_tree)
    is_squared = all(loss.kind == "squared" for loss in problem.losses)
    is_small = problem.size <= _MOST_ON_TRIAL and len(shared.columns) <= FEW
    is_exact = all(scale.exact for scale in problem.entries.scales)
    return is_plain and is_squared and is_small and is_exact


class _Whole(Round):
    """The problem as it stands, for a little work."""

    def __init__(self, true: Ledger, work: float) -> None:
        super().__init__(true, true.problem)
        self._most_work = true.clock.work + work

    def true_bound(self, bound: float) -> float:
        return bound

    @property
    def done(self) -> bool:
        return super().done or self.clock.work >= self._most_work


def _try_whole(ledger: Ledger, shared: Shared, start: Floats | None, solver: Solver) -> None:
    """For about as long as the boxes would take. If that fails, they still have all the nodes."""
    nodes = ledger.nodes
    trial = _Whole(ledger, _TRIAL * _GROWTH ** len(shared.columns))
    trial.run(solver.alone, start)
    if ledger.closed:
        trial.pass_notes()
    elif not ledger.clock.expired:
        ledger.nodes = nodes


def _run(shared: Shared, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
    problem, columns = shared.problem, shared.columns
    if _deserves_trial(shared, ledger.settings):
        ledger.attempt("bounds/whole-first", _try_whole, ledger, shared, start, solver)
        if ledger.closed:
            return HandOver()
    reason = _why_no_tree(shared)
    corners = Corners(ledger, shared, solver.aside if reason else solver.alone)
    first = problem.snap(np.zeros(problem.size) if start is None else start)[columns]
    ledger.attempt("points/alternation", _alternate, ledger, corners, columns, first)
    ledger.prove(smooth_floor(problem))
    if reason:
        return HandOver(reason)
    if corners.least_at(first) == math.inf:  # no row ties the rest to the shared variables
        ledger.prove(math.inf)
    if corners.has_stalled or ledger.point is None:
        return HandOver("the rest could not be solved with the shared variables fixed")
    whole = _own_bounds(problem, columns)
    enclosed = attempt("bounds/enclosure", enclose, ledger, shared, whole, solver.alone)
    box, outside = enclosed or (whole, math.inf)
    if _is_endless(box, shared, ledger):
        return HandOver(f"no bounds could be derived for {problem.listed(columns)}")
    tree = tree_for(ledger, _SharedProcessor(ledger, columns, corners))
    tree.search(Report([Node(ledger.bound, 0, box)], outside))
    return HandOver("branching on the shared variables left a gap")


def _is_endless(box: Box, shared: Shared, ledger: Ledger) -> bool:
    """Whether the mere rounding of a side hides more than the best value, as at a bound of 1e30."""
    size = max(abs(ledger.best), ledger.settings.abs_gap)
    return bool((UNIT * box.widths > np.sqrt(size / shared.curvature.diagonal())).any())


def _own_bounds(problem: Problem, columns: Ints) -> Box:
    ends = problem.lower[columns], problem.upper[columns]
    return Box(*np.where(problem.integer[columns], whole_bounds(*ends), ends))


def _alternate(ledger: Ledger, corners: Corners, columns: Ints, values: Floats) -> None:
    """Solve the rest, and fit the shared variables to that, for as long as it gains."""
    for _ in range(_MOST_TURNS):
        cutoff = ledger.settings.cutoff(ledger.best)
        corners.least_at(values)
        if ledger.point is None or ledger.best >= cutoff or ledger.done or corners.has_stalled:
            return
        values = ledger.point[columns]


class _SharedProcessor(BoxProcessor):
    def __init__(self, ledger: Ledger, columns: Ints, corners: Corners) -> None:
        super().__init__(ledger, columns)
        self._corners = corners

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        corners, ledger = self._corners, self.ledger
        if corners.has_stalled:
            return Processed(node.bound, work=0.0)
        bound = corners.bound(node.state)
        if bound >= ledger.settings.cutoff(ledger.best):
            return Processed(bound, work=0.0)
        if ledger.done:
            return Processed(bound, work=0.0, finished=False)
        return Processed(bound, [Child(half) for half in corners.halves(node.state)], work=0.0)
