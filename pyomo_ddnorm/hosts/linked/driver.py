"""A whole search on the linked host."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_ddnorm.diagram.linked import Linked
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.hosts.highs.milp.at_once import solve_at_once
from pyomo_ddnorm.hosts.highs.milp.handover import may_hand_over
from pyomo_ddnorm.hosts.linked.chords import price_values, solve_chords
from pyomo_ddnorm.hosts.linked.linking import link_rows
from pyomo_ddnorm.hosts.linked.network import Unsuited
from pyomo_ddnorm.hosts.linked.nodes import NodeSolver, Relaxed
from pyomo_ddnorm.hosts.linked.processor import Allowed, LinkedProcessor
from pyomo_ddnorm.hosts.linked.rises import row_rises
from pyomo_ddnorm.hosts.linked.values import Values
from pyomo_ddnorm.mechanisms import attempt, count, is_on
from pyomo_ddnorm.reformulate.backend import Standing
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import tree_for
from pyomo_ddnorm.search.result import TreeRecord
from pyomo_ddnorm.search.tasks import Node, Report

_FEW_ARCS, _MOST_ARCS = 400_000, 5_000_000
_REPAYS, _SUFFICES = 0.3, 0.7  # shares of the gap that our root, and HiGHS's, must close
_ROUNDS, _GAINS = 60, (0.15, 0.03)  # shares of the gap that earn a stage, before a dive and after
_FIRST_AIM = 0.1  # of the gap
_TRIAL_TASKS = 12


def search(ledger: Ledger, values: Values) -> None:
    """Raises `Unsuited` if another host should go on."""
    processor = LinkedProcessor(ledger.problem, values, ledger.settings)
    solver = processor.solver
    work = ledger.diagrams
    merged_before = work.built - work.exact
    nodes_before = ledger.nodes
    relaxed = _solve_root(ledger, solver, values)
    if ledger.done and ledger.nodes > nodes_before:  # by HiGHS
        return
    ledger.root_bound = ledger.bound
    if relaxed is None or ledger.closed:
        return _close_root(ledger, values)
    # In a recorded tree, every node's bound must hold for its whole domain.
    aims = ledger.tree is None and is_on("bounds/linked_aims")
    aim = _FIRST_AIM * solver.gap(relaxed.paths.bound) if aims else 0.0
    root = Allowed(relaxed.linked, np.ones(len(relaxed.linked.value), bool), aim=aim)
    tree = tree_for(ledger, processor, node_bytes=2 * len(relaxed.linked.tail) + 1000)
    has_merged = work.built - work.exact > merged_before
    on_trial = has_merged and ledger.settings.host == "auto" and ledger.tree is None
    start = Report([Node(ledger.bound, 0, root)], solver.beyond(solver.cutoff))
    tree.search(start, _TRIAL_TASKS if on_trial else math.inf)
    if aims:
        count("bounds/linked_aims", ledger.closed)
    if tree.open and not ledger.done:
        raise Unsuited("the diagrams had to merge states, and have not closed the gap")


def _solve_root(ledger: Ledger, solver: NodeSolver, values: Values) -> Relaxed | None:
    """Price the rows by an LP, and link their diagrams over the values that those prices leave."""
    rises = row_rises(ledger.problem, values)
    duals = solve_chords(ledger, values, rises)
    solver.clock = ledger.clock
    solver.best = ledger.best - ledger.problem.constant
    bound, excess = price_values(values, rises, duals)
    ledger.prove(solver.reported(bound))
    if ledger.done or bound > solver.cutoff:
        return None
    before = ledger.bound
    work = ledger.diagrams
    kept = excess <= solver.cutoff - bound
    link = partial(link_rows, values, rises, kept, duals, ledger.settings.width)
    has_rival = ledger.settings.host == "auto" and may_hand_over(ledger)
    linked = _link_unless_beaten(ledger, link) if has_rival else link(_MOST_ARCS, work)
    if linked is None:
        return None
    solver.best = ledger.best - ledger.problem.constant
    rival = ledger.bound
    relaxed = _strengthen_root(ledger, solver, linked)
    ledger.cut_root(before, ledger.bound)
    if has_rival and not ledger.done and _share_closed(rival, ledger.bound, ledger.best) < _REPAYS:
        raise Unsuited("the diagrams closed little of the root's gap")
    left = 0 if relaxed is None else len(relaxed.linked.value) - len(relaxed.linked.variable)
    work.values += len(values.x)
    work.dropped += len(values.x) - ledger.problem.size - left
    return relaxed


def _link_unless_beaten(
    ledger: Ledger, link: Callable[[int, DiagramWork], Linked]
) -> Linked | None:
    """Large diagrams cost as much as HiGHS's root, so that goes first. None if it has ended.

    It gives way if its cuts leave much of the LP's gap.
    """
    plain = ledger.bound
    work = DiagramWork()
    try:
        linked = link(_FEW_ARCS, work)
    except Unsuited:
        solve_at_once(ledger, partial(_has_weak_root, ledger, plain))
        if not ledger.done:
            return link(_MOST_ARCS, ledger.diagrams)
        ledger.note("HiGHS's MILP solver went first, because the diagrams would be large.")
        return None
    ledger.diagrams.take(work)
    return linked


def _has_weak_root(ledger: Ledger, plain: float, standing: Standing) -> bool:
    return standing.nodes > 0 and _share_closed(plain, standing.bound, ledger.best) < _SUFFICES


def _share_closed(before: float, after: float, best: float) -> float:
    """Of a gap, by a rise in the bound. With no gap to measure by, it counts as closed."""
    return (after - before) / (best - before) if 0 < best - before < math.inf else 1.0


def _close_root(ledger: Ledger, values: Values) -> None:
    fate = "open" if not ledger.closed else "infeasible" if ledger.point is None else "pruned"
    ledger.nodes += ledger.closed or not ledger.done
    if ledger.tree is not None:
        ledger.tree.append(TreeRecord(None, values.box, ledger.bound, fate))


def _strengthen_root(ledger: Ledger, solver: NodeSolver, linked: Linked) -> Relaxed | None:
    relaxed = solver.narrow(linked)
    temperature = solver.hottest
    for dived, least_gain in enumerate(_GAINS):
        if dived and relaxed is not None and not ledger.done:
            attempt("points/linked_dive", solver.dive, relaxed)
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
