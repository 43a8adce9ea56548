"""A whole search on the highs host."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np

from pyomo_ddnorm.hosts.highs.envelopes import EnvelopeSearch
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.hosts.highs.milp.at_once import SLOW, solve_at_once
from pyomo_ddnorm.hosts.highs.milp.handover import Root, Rounds, may_hand_over
from pyomo_ddnorm.hosts.highs.nodes import LpProcessor, Subproblem
from pyomo_ddnorm.hosts.highs.workspace import root_domain
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.highs import RefusedError
from pyomo_ddnorm.reformulate.backend import Standing
from pyomo_ddnorm.search.ledger import NO_POINTS, Ledger
from pyomo_ddnorm.search.processors import tree_for
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_ROW_TRIAL_TASKS, _CELLS_PER_TASK = 6, 80  # so that rounds that gain nothing cost little beside it
_NEARLY_DONE = 0.002  # a relative gap
_SHORT, _MANY = 0.5, 0.5  # of an interval, and of the variables with terms
_FIRST_STAGE = 4  # tasks
_NODE_BYTES = 800  # beside its domain

Processor = TypeVar("Processor", bound=LpProcessor)


@contextmanager
def _stopping_if_refused(ledger: Ledger) -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        ledger.note(f"{error}, so the search stopped with the bounds that it had.")


def search(ledger: Ledger, may_yield: bool) -> None:
    """A MILP goes to HiGHS's own solver. Our tree takes all else, and what that leaves open.

    If `may_yield`, such a MILP is left open for another host.
    """
    has_terms = len(ledger.problem.entries) > 0
    is_milp = may_hand_over(ledger)
    with _stopping_if_refused(ledger):
        if is_milp:
            ledger.attempt("method/milp_at_once", solve_at_once, ledger, _SecondOpinion(ledger))
        if not ledger.done:
            ledger.points.lead()
        if (processor := _processor(ledger, EnvelopeSearch)) is None:
            return
        tree, start = _plant(ledger, processor)
        if is_milp and has_terms:
            start = _solve_as_milp(tree, processor, start, may_wait=not may_yield)
        elif processor.cells_to_cut:
            start = _try_row_cuts(tree, processor, start)
        if not may_yield:
            _finish(tree, processor, start)


def search_tree(ledger: Ledger, kind: type[LpProcessor]) -> None:
    """The tree alone, with this kind of work at its nodes."""
    with _stopping_if_refused(ledger):
        if (processor := _processor(ledger, kind)) is not None:
            tree, start = _plant(ledger, processor)
            _finish(tree, processor, start)


class _SecondOpinion:
    """Once HiGHS has proved slow, our root is narrowed with its best point.

    HiGHS gives way if that cuts the binaries' rows short, as it cannot do so itself.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._due = ledger.clock.work + SLOW if len(ledger.problem.entries) else math.inf

    def __call__(self, standing: Standing) -> bool:
        ledger = self._ledger
        if ledger.clock.work < self._due or ledger.point is None:
            return False
        self._due = math.inf
        is_nearly_done = ledger.best - standing.bound < _NEARLY_DONE * abs(ledger.best)
        return not is_nearly_done and bool(attempt("bounds/second_opinion", self._narrows))

    def _narrows(self) -> bool:
        ledger = self._ledger
        if (processor := _processor(ledger, EnvelopeSearch)) is None:
            return False
        space = processor.space
        before = (space.root.upper - space.root.lower)[space.nonconvex]
        space.follow(ledger.clock, ledger.best, ledger.point)
        processor.strengthen_again()
        after = (space.root.upper - space.root.lower)[space.nonconvex]
        return bool(np.count_nonzero(after < _SHORT * before) > _MANY * np.count_nonzero(before))


def _processor(ledger: Ledger, kind: type[Processor]) -> Processor | None:
    """None if the search is over, or propagation alone proves the problem infeasible."""
    if ledger.done:
        return None
    model = separable_form(ledger.problem)
    root = root_domain(model)
    if root is None:
        ledger.prove(math.inf)
        return None
    return kind(ledger.problem, model, ledger.settings, root)


def _plant(ledger: Ledger, processor: LpProcessor) -> tuple[Tree, Report]:
    """A tree and its root, whose first bound is the least of the linear part on the box.

    Nothing else in a convex objective is ever negative.
    """
    problem = ledger.problem
    root = processor.space.root
    used = np.flatnonzero(problem.linear)
    ends = np.where(problem.linear[used] > 0, root.lower[used], root.upper[used])
    bound = float(problem.constant + problem.linear[used] @ ends)
    if ledger.points is not NO_POINTS:
        processor.guide(ledger)
    tree = tree_for(ledger, processor, _NODE_BYTES + 3 * root.lower.nbytes)
    return tree, Report([Node(bound, 0, Subproblem(root))])


def _solve_as_milp(tree: Tree, processor: EnvelopeSearch, start: Report, may_wait: bool) -> Report:
    """Our root gives HiGHS a point, proved bounds and cuts. Returns where the tree may go on.

    If those bounds are too wide for HiGHS, it `may_wait` for the tree to find a better point.
    """
    ledger = tree.ledger
    tree.search(start, 1)
    # On a large LP, HiGHS's own cuts gain more in the time.
    start = _with_row_cuts(tree, processor) if processor.space.relaxation.is_small else Report()
    improved = partial(processor.improve_root, ledger)
    while not ledger.done:
        rounds = Rounds(ledger, processor.root_for_milp(tree.closed), improved)
        rounds.search()
        if rounds.has_run or not may_wait:
            break
        _search_until_stale(tree, start, rounds.root._replace(best=ledger.best))
        start = Report()
        if not tree.open:
            break
    return start


def _search_until_stale(tree: Tree, start: Report, root: Root) -> None:
    """In ever longer stages, until the best point has closed much of the gap or the tree ends."""
    ledger = tree.ledger
    tasks = _FIRST_STAGE
    tree.search(start, tasks)
    while tree.open and not (ledger.done or root.is_stale(ledger.best)):
        tasks += tasks // 4
        tree.search(Report(), tasks)


def _try_row_cuts(tree: Tree, processor: EnvelopeSearch, start: Report) -> Report:
    """Cut the root if a short search does not end without. Returns where the tree goes on."""
    if tree.ledger.settings.diagram != "on":
        tree.search(start, _ROW_TRIAL_TASKS + processor.cells_to_cut // _CELLS_PER_TASK)
    elif processor.cut_rows(tree.ledger):
        return start
    else:  # the first LP may need the root's work
        tree.search(start, 1)
    return _with_row_cuts(tree, processor)


def _with_row_cuts(tree: Tree, processor: EnvelopeSearch) -> Report:
    """Cut the root. If that pays, start again, since the branches so far did not see the cuts."""
    ledger = tree.ledger
    if ledger.done or not (tree.open and processor.cells_to_cut and processor.cut_rows(ledger)):
        return Report()
    if ledger.tree is not None:
        return Report()
    tree.open.drain()
    return Report([Node(ledger.bound, 0, Subproblem(processor.space.root))])


def _finish(tree: Tree, processor: LpProcessor, start: Report) -> None:
    """Search to the end. If that proves no bound, name the variables that may be the cause."""
    ledger = tree.ledger
    problem = ledger.problem
    tree.search(start)
    if ledger.bound > -math.inf or not ledger.nodes or ledger.unbounded:
        return
    root = processor.space.root
    loose = np.flatnonzero(np.isinf(root.upper - root.lower)[: problem.size])
    charged = np.intersect1d(loose, problem.entries.variable)  # the LP cannot charge these
    if len(loose := charged if len(charged) else loose):
        ledger.note(
            f"No finite bound was proved. Finite bounds on {problem.listed(loose)} would help."
        )
