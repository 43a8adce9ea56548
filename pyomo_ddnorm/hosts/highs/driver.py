"""A whole search on the highs host."""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.hosts.highs.explorer import Explorer, State
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.hosts.highs.milp.handover import Root, Rounds, may_hand_over
from pyomo_ddnorm.hosts.highs.workspace import root_domain
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_ROW_TRIAL_TASKS, _CELLS_PER_TASK = 7, 80  # so that rounds that gain nothing cost little beside it
_NODE_BYTES = 800  # beside its domain


def search(ledger: Ledger, may_yield: bool) -> None:
    """A MILP goes to HiGHS's own solver. Our tree takes all else, and what that leaves open.

    If `may_yield`, such a MILP is left open for another host.
    """
    problem = ledger.problem
    is_milp = may_hand_over(ledger)
    if is_milp and not len(problem.entries):
        _solve_plain_milp(ledger)
    if ledger.done or (explorer := _explorer(ledger)) is None:
        return
    tree = Tree(ledger, explorer, node_bytes=_NODE_BYTES + 3 * explorer.root.lower.nbytes)
    start = Report(open=[Node(_first_bound(problem, explorer.root), 0, State(explorer.root))])
    if is_milp and len(problem.entries):
        start = _solve_as_milp(tree, explorer, start)
        if may_yield:
            return
    elif explorer.cells_to_cut:
        start = _try_row_cuts(tree, explorer, start)
    tree.search(start)
    if ledger.bound == -math.inf and ledger.nodes and not ledger.unbounded:
        _name_the_unbounded(ledger, explorer.root)


def _solve_plain_milp(ledger: Ledger) -> None:
    """With no scale term, our root has nothing to add."""
    problem = ledger.problem
    Rounds(ledger, Root(Domain.box(problem.lower, problem.upper))).search()


def _explorer(ledger: Ledger) -> Explorer | None:
    """None if propagation alone proves the problem infeasible."""
    model = separable_form(ledger.problem)
    root = root_domain(model)
    if root is None:
        ledger.prove(math.inf)
        return None
    return Explorer(ledger.problem, model, ledger.settings, root)


def _solve_as_milp(tree: Tree, explorer: Explorer, start: Report) -> Report:
    """Our root gives HiGHS a point, proved bounds and cuts. Returns where the tree may go on."""
    ledger = tree.ledger
    explorer.heuristics.are_brief = True
    tree.search(start, 1)
    # On a large LP, HiGHS's own cuts gain more in the time.
    start = _with_row_cuts(tree, explorer) if explorer.is_small else Report()
    if not ledger.done:
        improved = partial(explorer.improve_root, ledger)
        Rounds(ledger, explorer.root_for_milp(tree.closed), improved).search()
    return start


def _try_row_cuts(tree: Tree, explorer: Explorer, start: Report) -> Report:
    """Cut the root if a short search does not end without. Returns where the tree goes on."""
    if tree.ledger.settings.diagram != "on":
        tree.search(start, _ROW_TRIAL_TASKS + explorer.cells_to_cut // _CELLS_PER_TASK)
    elif explorer.cut_rows(tree.ledger):
        return start
    else:  # the first LP may need the root's work
        tree.search(start, 1)
    return _with_row_cuts(tree, explorer)


def _name_the_unbounded(ledger: Ledger, root: Domain) -> None:
    """Those with terms come first, as the relaxation cannot charge them."""
    problem = ledger.problem
    loose = np.flatnonzero(np.isinf(root.upper - root.lower)[: problem.size])
    charged = np.intersect1d(loose, problem.entries.variable)
    if len(loose := charged if len(charged) else loose):
        ledger.note(
            f"No finite bound was proved. Finite bounds on {problem.listed(loose)} would help."
        )


def _with_row_cuts(tree: Tree, explorer: Explorer) -> Report:
    """Cut the root. If that pays, start again, since the branches so far did not see the cuts."""
    ledger = tree.ledger
    if ledger.done or not (tree.open and explorer.cells_to_cut and explorer.cut_rows(ledger)):
        return Report()
    if ledger.tree is not None:
        return Report()
    tree.open.drain()
    return Report([Node(ledger.bound, 0, State(explorer.root))])


def _first_bound(problem: Problem, root: Domain) -> float:
    """The linear part on the box. Nothing else in a convex objective is ever negative."""
    used = np.flatnonzero(problem.linear)
    ends = np.where(problem.linear[used] > 0, root.lower[used], root.upper[used])
    return float(problem.constant + problem.linear[used] @ ends)
