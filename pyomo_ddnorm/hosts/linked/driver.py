"""A whole search on the linked host."""

import math

import numpy as np

from pyomo_ddnorm.diagram.linked import Linked
from pyomo_ddnorm.hosts.linked.chords import price_values, solve_chords
from pyomo_ddnorm.hosts.linked.explorer import Explorer, State
from pyomo_ddnorm.hosts.linked.linking import link_rows
from pyomo_ddnorm.hosts.linked.network import Unsuited
from pyomo_ddnorm.hosts.linked.nodes import NodeSolver, Relaxed
from pyomo_ddnorm.hosts.linked.rises import row_rises
from pyomo_ddnorm.hosts.linked.values import Values
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import TreeRecord
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_MOST_ARCS = 5_000_000
_ROUNDS, _GAINS = 60, (0.15, 0.03)  # shares of the gap that earn a stage, before a dive and after
_FIRST_AIM = 0.1  # of the gap
_TRIAL_TASKS = 12


def search(ledger: Ledger, values: Values) -> None:
    """Raises `Unsuited` if another host should go on."""
    settings, work = ledger.settings, ledger.diagrams
    explorer = Explorer(ledger.problem, values, settings)
    solver, rises = explorer.solver, row_rises(ledger.problem, values)
    duals = solve_chords(ledger, values, rises)
    solver.clock, solver.best = ledger.clock, ledger.best - ledger.problem.constant
    bound, excess = price_values(values, rises, duals)
    ledger.prove(solver.reported(bound))
    before = ledger.bound
    relaxed, merged = None, work.built - work.exact
    if not ledger.done and bound <= solver.cutoff:
        kept = excess <= solver.cutoff - bound
        linked = link_rows(values, rises, kept, duals, settings.width, _MOST_ARCS, work)
        relaxed = _strengthen_root(ledger, solver, linked)
        ledger.cut_root(before, ledger.bound)
        work.values += len(values.x)
        left = relaxed and len(relaxed.linked.value) - len(relaxed.linked.variable)
        work.dropped += len(values.x) - ledger.problem.size - (left or 0)
    ledger.root_bound = ledger.bound
    if relaxed is None or ledger.closed:
        return _close_root(ledger, values)
    # In a recorded tree, every node's bound must hold for its whole domain.
    aim = _FIRST_AIM * solver.gap(relaxed.paths.bound) if ledger.tree is None else 0.0
    root = State(relaxed.linked, np.ones(len(relaxed.linked.value), bool), aim=aim)
    tree = Tree(ledger, explorer, node_bytes=2 * len(relaxed.linked.tail) + 1000)
    on_trial = settings.host == "auto" and work.built - work.exact > merged and ledger.tree is None
    start = Report([Node(ledger.bound, 0, root)], solver.beyond(solver.cutoff))
    tree.search(start, _TRIAL_TASKS if on_trial else math.inf)
    if tree.open and not ledger.done:
        raise Unsuited("the diagrams had to merge states, and have not closed the gap")


def _close_root(ledger: Ledger, values: Values) -> None:
    fate = "open" if not ledger.closed else "infeasible" if ledger.point is None else "pruned"
    ledger.nodes += ledger.closed or not ledger.done
    if ledger.tree is not None:
        ledger.tree.append(TreeRecord(None, values.box, ledger.bound, fate))


def _strengthen_root(ledger: Ledger, solver: NodeSolver, linked: Linked) -> Relaxed | None:
    relaxed, temperature = solver.narrow(linked), solver.hottest
    for dived, least_gain in enumerate(_GAINS):
        if dived and relaxed is not None and not ledger.done:
            solver.dive(relaxed)
            relaxed = solver.narrow(relaxed.linked)
        for stage in solver.cool(relaxed, temperature, _ROUNDS, least_gain):
            relaxed, temperature = stage
            _prove(ledger, solver, relaxed.paths.bound if relaxed else math.inf)
    return relaxed


def _prove(ledger: Ledger, solver: NodeSolver, bound: float) -> None:
    """Pass on the solver's points, and a bound on those that it has not dropped."""
    while solver.found:
        ledger.offer(solver.found.pop(0))
    rest = solver.beyond(solver.cutoff)
    ledger.prove(rest if bound > solver.cutoff else min(solver.reported(bound), rest))
