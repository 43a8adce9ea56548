"""A whole search on the highs host."""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.hosts.highs.explorer import Explorer, State
from pyomo_ddnorm.hosts.highs.lp.separable import Separable, separable_form
from pyomo_ddnorm.hosts.highs.milp.formulation import Formulation
from pyomo_ddnorm.hosts.highs.milp.handover import Root, Rounds, may_hand_over
from pyomo_ddnorm.hosts.highs.milp.kinds import has_counts
from pyomo_ddnorm.hosts.highs.workspace import root_domain
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_TRIAL_TASKS = 7  # some 60 nodes: easy problems close before a MILP's root would be finished
_TRIAL_STAGE = 1
_ROW_TRIAL_TASKS, _CELLS_PER_TASK = 7, 80  # so that rounds that gain nothing cost little beside it
_STAGE_SHARE = 0.75
_MILP_TASKS, _MOST_CELLS = 8, 60_000  # rows times columns: HiGHS is faster on a larger MILP
_NODE_BYTES = 800  # beside its domain


def search(ledger: Ledger, may_yield: bool) -> None:
    """If `may_yield`, it leaves a MILP open that HiGHS's own tree could not take."""
    problem, is_milp = ledger.problem, may_hand_over(ledger)
    if is_milp and not len(problem.entries):
        Rounds(ledger, Root(Domain.box(problem.lower, problem.upper))).search()
        is_milp = False
    if ledger.done:
        return
    model = separable_form(problem)
    root = root_domain(model)
    if root is None:
        ledger.prove(math.inf)
        return
    explorer = Explorer(problem, model, ledger.settings, root)
    tree = _tree(ledger, explorer)
    start = Report(open=[Node(_first_bound(problem, root), 0, State(root))])
    if is_milp:
        if explorer.is_small:
            _search_while_closing(tree, start, _TRIAL_TASKS, _TRIAL_STAGE)
            start = _with_row_cuts(tree, explorer)
        else:  # HiGHS's own cuts gain more in the time
            explorer.heuristics.are_brief = True
            tree.search(start, 1)
            start = Report()
        if not ledger.done and explorer.is_small and has_counts(problem):
            _search_with_binaries(ledger, explorer.root, tree.closed)
        if not ledger.done:
            improved = partial(explorer.improve_root, ledger)
            Rounds(ledger, explorer.root_for_milp(tree.closed), improved).search()
        if may_yield:
            return
    elif explorer.cells_to_cut:
        forced = ledger.settings.diagram == "on"
        if not (forced and explorer.cut_rows(ledger)):  # the first LP may need the root's work
            trial = 1 if forced else _ROW_TRIAL_TASKS + explorer.cells_to_cut // _CELLS_PER_TASK
            tree.search(start, trial)
            start = _with_row_cuts(tree, explorer)
    tree.search(start)
    if ledger.bound == -math.inf and ledger.nodes and not ledger.unbounded:
        _name_the_unbounded(ledger, explorer.root)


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


def _search_with_binaries(ledger: Ledger, domain: Domain, outside: float) -> None:
    """Our own tree and cuts on a small MILP. No point outside `domain` is below `outside`."""
    form = Formulation(ledger.problem, domain)
    if not form.is_bounded or np.prod((milp := form.milp()).rows.shape) > _MOST_CELLS:
        return
    no_rows = np.zeros((0, ledger.problem.size))
    model = Separable(milp, np.zeros(milp.size), no_rows, np.zeros(0), form.lift)
    root = root_domain(model)
    if root is None:
        return ledger.prove(outside)
    tree = _tree(ledger, Explorer(ledger.problem, model, ledger.settings, root))
    start = Report([Node(ledger.bound, 0, State(root))], outside)
    _search_while_closing(tree, start, _MILP_TASKS, 2 * _MILP_TASKS)


def _search_while_closing(tree: Tree, start: Report, first_tasks: int, tasks: int) -> None:
    """After the first tasks, go on in stages that double, until one leaves most of the gap."""
    ledger, gap = tree.ledger, math.inf
    tree.search(start, first_tasks)
    while not ledger.done and ledger.best - ledger.bound < _STAGE_SHARE * gap:
        gap = ledger.best - ledger.bound
        tree.search(Report(), tasks)
        tasks *= 2


def _tree(ledger: Ledger, explorer: Explorer) -> Tree:
    return Tree(ledger, explorer, node_bytes=_NODE_BYTES + 3 * explorer.root.lower.nbytes)


def _first_bound(problem: Problem, root: Domain) -> float:
    """The linear part on the box. Nothing else in a convex objective is ever negative."""
    used = np.flatnonzero(problem.linear)
    ends = np.where(problem.linear[used] > 0, root.lower[used], root.upper[used])
    return float(problem.constant + problem.linear[used] @ ends)
