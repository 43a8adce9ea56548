"""Rounds of cuts from the diagrams of linear rows, at the root."""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.cutting import Cutter
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.search.ledger import Ledger

_MOST_ROUNDS = 100
_PATIENCE, _LEAST_GAIN = 2, 0.01  # rounds, and the share of the first gap that they must close
_WORTH_KEEPING = 0.3  # share of the gap that repays a larger LP at every node
_NEARLY_DONE = 0.6  # a tree that has closed this share of the gap will end sooner without cuts
_KEPT_CREDIT = 0.2  # of what the root has earned and not spent, for rounds below it
_OLD = 3  # rounds in which a cut is slack


def cut_root(ledger: Ledger, space: Workspace, cutter: Cutter) -> float:
    """Returns a bound on the root's domain. The cuts stay in the LP if they have gained enough."""
    rows = cutter.rows
    domain = space.root
    incumbent = space.incumbent
    plain = space.relaxation
    space.follow(ledger.clock, ledger.best, ledger.point)
    plain.pool.enter(())
    outcome, bound = space.bound(domain)
    bounds = [plain.bound]
    gap = space.gap(plain.bound)
    if outcome is not Outcome.SOLVED or not 0 < gap < math.inf:
        return bound
    forced = space.settings.diagram == "on"
    if not forced and ledger.bound - bounds[0] > _NEARLY_DONE * gap:
        return bound
    least = _LEAST_GAIN * gap * (0.1 if forced else 1.0)
    while len(bounds) <= _MOST_ROUNDS and bound < incumbent.cutoff and (forced or rows.has_credit):
        if not (cuts := attempt("cut/row", rows, domain, space.relaxation.point)):
            break
        cutter.approximate(domain, at_root=True)
        if space.relaxation is plain:
            lifted = np.flatnonzero(rows.entries & space.chords)
            space.rebuild(plain.value, lifted, plain.pool.shared())
        space.relaxation.pool.purge(_OLD)
        cutter.add(cuts, local=False)
        outcome, proved = space.bound(domain)
        bound = max(bound, proved)
        ledger.prove(min(bound, incumbent.dropped), ledger.open_nodes)
        if outcome is not Outcome.SOLVED:
            break
        space.survey()
        space.relaxation.shrink(domain, incumbent.limit)
        bounds.append(max(space.relaxation.bound, bounds[-1]))
        rows.earn((bounds[-1] - bounds[-2]) / gap, at_root=True)
        if len(bounds) > _PATIENCE and bounds[-1] - bounds[-1 - _PATIENCE] < least:
            break
    before = min(incumbent.round_up(bounds[0]), incumbent.dropped)
    ledger.cut_root(before, min(max(bounds[-1], bound), incumbent.dropped))
    cutter.uses_rows = space.relaxation is not plain
    cutter.uses_rows &= forced or bounds[-1] - bounds[0] >= _WORTH_KEEPING * gap
    if cutter.uses_rows:
        space.relaxation.pool.purge(1)
        rows.keep_credit(_KEPT_CREDIT)
    else:
        space.relaxation = plain
    return bound
