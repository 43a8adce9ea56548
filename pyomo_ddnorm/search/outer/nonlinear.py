"""Branching on the few variables of a problem's formulas, which planes stand for in each box.

A fast host then has linear rows, and keeps the strong bounds on the terms that SCIP lacks.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.editing import is_curved, with_columns, with_rows, without_rows
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import variables
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.planes import Sandwich, is_smooth
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.boxes import FEW, Box, BoxProcessor
from pyomo_ddnorm.search.outer.rounds import INNER_GAP, Round, Run, run_inside
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.processors import Child, Cutoff, Processed, tree_for
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report

_LEAST_ENTRIES = 24  # SCIP closes smaller models at once
_MOST_FORMULAS = 100
_TRIAL = 32  # boxes for each variable. After them, twice the boxes must leave this much of the gap:
_GAP_LEFT = 0.8


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    formulas = problem.formulas
    if settings.host != "auto" or problem.sos or not 0 < len(formulas) <= _MOST_FORMULAS:
        return Refusal("it has no few formulas, or a host was asked for")
    if len(problem.entries) < _LEAST_ENTRIES or not is_curved(problem):
        return Refusal("it has no curved objective with many terms")
    columns = np.array(sorted(variables(*formulas.values())), np.int64)
    if not 0 < len(columns) <= FEW or not all(map(is_smooth, formulas.values())):
        return Refusal("its formulas are not smooth functions of a few variables")
    if not (formulas.keys().isdisjoint(problem.entries.rows.tolist()) and is_convex(problem)):
        return Refusal("it has a formula beside terms, or a form that is not convex")
    reason = f"branched on the nonlinear {problem.listed(columns)}"
    return Plan(partial(_run, columns), reason, underneath=_without_formulas(problem))


def _without_formulas(problem: Problem) -> Problem:
    """Nor their rows. The objective's formula becomes a further variable."""
    rest = replace(without_rows(problem, list(problem.formulas.keys() - {OBJECTIVE})), formulas={})
    if OBJECTIVE not in problem.formulas:
        return rest
    rest = with_columns(rest, np.zeros(1))
    return replace(rest, linear=np.r_[problem.linear, 1.0])


def _run(columns: Ints, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
    ledger.points.lead()
    processor = _NonlinearProcessor(ledger, columns, solver.alone)
    if (root := processor.root()) is None:
        return HandOver()
    tree = tree_for(ledger, processor)
    tree.search(root, most_tasks=1)
    due = _TRIAL * len(columns)
    gap = math.inf
    while tree.open and not (ledger.done or processor.has_stalled):
        if processor.solves >= due:
            if not ledger.best - ledger.bound < _GAP_LEFT * gap:
                break
            due = 2 * processor.solves
            gap = ledger.best - ledger.bound
        tree.search(Report(), most_tasks=1)
    return HandOver()


class _Relaxed(Round):
    """The problem on one box, with planes for its formulas."""

    def __init__(self, true: Ledger, problem: Problem) -> None:
        settings = true.settings
        gaps = {"rel_gap": INNER_GAP * settings.rel_gap, "abs_gap": INNER_GAP * settings.abs_gap}
        super().__init__(true, problem, math.inf, record_tree=False, **gaps)

    def pass_on(self, point: Floats) -> None:
        self.true.offer(point[: self.true.problem.size])

    @property
    def closed(self) -> bool:
        """A box that must be split anyway needs only a rough bound."""
        cutoff = self.true.settings.cutoff(self.true.best)
        if super().closed or self.bound >= cutoff:
            return True
        room = min(cutoff - self.best, abs(self.best))
        return self.point is not None and self.best - self.bound <= room / 2


class _NonlinearProcessor(BoxProcessor):
    def __init__(self, ledger: Ledger, columns: Ints, host: Run) -> None:
        super().__init__(ledger, columns)
        problem = ledger.problem
        self._host = host
        self._rest = _without_formulas(problem)
        self._sandwich = Sandwich(problem.formulas, columns, problem.size)
        self._implications = Implications(problem)
        self._widths = np.ones(len(columns))  # of the root
        self._incumbents = Incumbents(ledger, np.zeros(problem.size))
        self.solves = 0
        self.has_stalled = False

    def root(self) -> Report | None:
        """None if a variable has no bounds, even among the points that could be the best."""
        ledger, columns = self.ledger, self.columns
        whole = Domain.box(ledger.problem.lower, ledger.problem.upper)
        if (implied := self._implications.within(whole, ledger.best)) is None:
            return Report(closed=ledger.best)
        box = Box(implied.domain.lower[columns], implied.domain.upper[columns])
        if not np.isfinite(box.widths).all():
            return None
        self._widths = np.where(box.widths > 0, box.widths, 1.0)
        return Report([Node(ledger.bound, 0, box)], ledger.best)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        ledger = self.ledger
        if self.has_stalled:
            return Processed(node.bound, work=0.0)
        if (implied := self._implications.within(self.domain(node), math.inf)) is None:
            return Processed(math.inf, work=0.0)
        box = Box(implied.domain.lower[self.columns], implied.domain.upper[self.columns])
        relaxed = _Relaxed(ledger, self._with_planes(box))
        run_inside(relaxed, self._host, None)
        self.solves += 1
        is_solved = relaxed.closed
        if relaxed.point is not None and relaxed.proved < ledger.settings.cutoff(ledger.best):
            self._incumbents.improve(relaxed.point[: ledger.problem.size], rationed=False)
        if relaxed.proved >= ledger.settings.cutoff(ledger.best):
            return Processed(relaxed.proved, work=0.0)
        if ledger.done:
            return Processed(relaxed.proved, work=0.0, finished=False)
        halves = self._halves(box) if is_solved else []
        self.has_stalled = not halves
        return Processed(relaxed.proved, [Child(half) for half in halves], work=0.0)

    def _with_planes(self, box: Box) -> Problem:
        problem, rest = self.ledger.problem, self._rest
        lower, upper = rest.lower.copy(), rest.upper.copy()
        lower[self.columns], upper[self.columns] = box
        lower[problem.size :] = -np.inf
        relaxed = replace(rest, lower=lower, upper=upper)
        # The objective's row says that its formula is at most the further variable.
        last = sparse.csr_array(-np.ones((1, rest.size - problem.size)))
        bodies = sparse.csr_array(sparse.block_diag([problem.rows, last]))
        places = sparse.eye_array(rest.size, format="csr")[self.columns]
        reach = np.abs(box).max(axis=0) @ places  # of the coefficients that the slopes round
        under, over = self._sandwich.planes(*box, box.corners())
        for planes, limits, sign in (
            (under, np.r_[problem.row_upper, 0.0], 1.0),
            (over, np.r_[problem.row_lower, -np.inf], -1.0),
        ):
            owner, slopes, level = (part[np.isfinite(limits[planes.owner])] for part in planes)
            rows = pruned(sign * (bodies[owner] + sparse.csr_array(slopes) @ places))
            margins = LIMIT_MARGIN * (np.abs(limits[owner]) + abs(bodies[owner]) @ reach)
            relaxed = with_rows(relaxed, rows, -np.inf, sign * (limits[owner] - level) + margins)
        return relaxed

    def _halves(self, box: Box) -> list[Box]:
        """Across the side that has shrunk the least."""
        k = int((box.widths / self._widths).argmax())
        middle = (box.lower[k] + box.upper[k]) / 2
        return box.split(k, middle, self.ledger.problem.integer[self.columns[k]])
