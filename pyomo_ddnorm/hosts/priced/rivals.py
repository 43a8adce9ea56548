"""The root of the `linked` host, at which its diagrams and HiGHS's MILP solver are rivals."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_ddnorm.blocks.base import Part
from pyomo_ddnorm.blocks.rows.block import LinkedBlock
from pyomo_ddnorm.blocks.rows.chords import price_values, solve_chords
from pyomo_ddnorm.blocks.rows.linking import link_rows
from pyomo_ddnorm.blocks.rows.network import Unsuited
from pyomo_ddnorm.blocks.rows.rises import row_rises
from pyomo_ddnorm.blocks.rows.values import Values
from pyomo_ddnorm.blocks.ties import Ties
from pyomo_ddnorm.diagram.linked import Linked
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.hosts.highs.milp.at_once import solve_at_once
from pyomo_ddnorm.hosts.highs.milp.handover import may_hand_over
from pyomo_ddnorm.hosts.priced.driver import Search
from pyomo_ddnorm.hosts.priced.dual import Blocks
from pyomo_ddnorm.reformulate.backend import Standing
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import TreeRecord

_FEW_ARCS, _MOST_ARCS = 400_000, 5_000_000
_REPAYS, _SUFFICES = 0.3, 0.7  # shares of the gap that our root, and HiGHS's, must close


def search(ledger: Ledger, values: Values) -> None:
    """Price the rows by an LP, and link their diagrams over the values that those prices leave.

    Raises `Unsuited` if another host should go on.
    """
    settings, work = ledger.settings, ledger.diagrams
    rises = row_rises(ledger.problem, values)
    duals = solve_chords(ledger, values, rises)
    bound, excess = price_values(values, rises, duals)
    cutoff = settings.cutoff(ledger.best)
    ledger.prove(plain := bound + values.constant)
    if ledger.done or plain > cutoff:
        return _close_root(ledger, values)
    merged_before = work.built - work.exact
    link = partial(link_rows, values, rises, excess <= cutoff - plain, duals, settings.width)
    has_rival = settings.host == "auto" and may_hand_over(ledger)
    linked = _link_unless_beaten(ledger, link) if has_rival else link(_MOST_ARCS, work)
    if linked is None:
        return
    rival = ledger.bound
    search = Search(ledger, _as_blocks(ledger, values, linked), 2 * len(linked.tail) + 1000, cutoff)
    search.solve_root()
    ledger.cut_root(plain, ledger.bound)
    if has_rival and not ledger.done and _share_closed(rival, ledger.bound, ledger.best) < _REPAYS:
        raise Unsuited("the diagrams closed little of the root's gap")
    work.values += len(values.x)
    work.dropped += len(values.x) - ledger.problem.size
    if search.root is not None and not ledger.closed:
        left = search.root.domains[0].linked
        work.dropped -= len(left.value) - len(left.variable)
    has_merged = work.built - work.exact > merged_before
    if not search.branch(has_merged and settings.host == "auto" and ledger.tree is None):
        raise Unsuited("the diagrams had to merge states, and have not closed the gap")


def _as_blocks(ledger: Ledger, values: Values, linked: Linked) -> Blocks:
    """One block, whose values' constant is the problem's."""
    problem, none = ledger.problem, np.zeros(0, np.int64)
    part = Part(np.arange(problem.size), problem, none, np.zeros(0))
    block = LinkedBlock(values, linked, part, ledger.settings.width)
    return Blocks([block], Ties.of(problem, none), 0.0)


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
