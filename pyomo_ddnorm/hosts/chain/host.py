"""Which problems the `chain` host takes, and what it does with those it cannot finish."""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import ROUNDING_GAP
from pyomo_ddnorm.presolve.structure.budgets import Budgets, read_budgets
from pyomo_ddnorm.presolve.structure.causes import why_no_chain
from pyomo_ddnorm.presolve.structure.chains import Chain, find_chain
from pyomo_ddnorm.presolve.structure.trends import Trend, find_trend
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.result import relative_gap
from pyomo_ddnorm.search.settings import Settings

_MOST_STATES = 4096  # of all limits on counts together, where their product is the work
_MOST_LEFT_OUT = 8  # with more, or with fewer links for each, the diagram says little of the model
_LINKS_PER_LEFT_OUT = 8


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    found = find_trend(problem) or find_chain(problem)
    if found is None:
        return Refusal(why_no_chain(problem))
    return Plan(partial(_run, found), _preference(problem, found))


def _preference(problem: Problem, found: Chain | Trend) -> str | None:
    if not len(problem.entries):
        return None
    left_out = found.left_out + max(len(found.forms.budgets) - 2, 0)
    if left_out > _MOST_LEFT_OUT:
        return None
    if left_out and found.links < max(_LINKS_PER_LEFT_OUT * left_out, found.size / 2):
        return None
    if not found.links and len(found.forms.budgets):
        return None
    return "a trend with kinks" if isinstance(found, Trend) else "costs along a chain or a tree"


def _run(
    found: Chain | Trend, ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver | None:
    """Search the diagram, which bounds the model and closes it if nothing lies off the chain."""
    from pyomo_ddnorm.hosts.chain.kinks import KinkDiagram  # other hosts need not load these
    from pyomo_ddnorm.hosts.chain.queries import Diagram
    from pyomo_ddnorm.hosts.chain.search import OUT_OF_MEMORY, search
    from pyomo_ddnorm.hosts.chain.values import ValueDiagram

    budgets = read_budgets(ledger.problem, found.forms.budgets)
    counted = _counted(budgets, found)
    diagram: Diagram
    if isinstance(found, Trend):
        diagram = KinkDiagram(found, budgets, ledger.problem)
        counted = counted[:1]
    else:
        diagram = ValueDiagram(found, budgets, ledger.problem)
    whole = not found.left_out and len(counted) == len(budgets.limit)
    ledger.prove(found.costs.floor - found.costs.rounding(0.0))
    rejected = search(ledger, diagram, budgets, counted, may_branch=whole)
    if ledger.done or OUT_OF_MEMORY in ledger.notes:
        return None
    if relative_gap(ledger.bound, ledger.best) <= ROUNDING_GAP and whole:
        ledger.note("Rounding errors kept the bound from rising further.")
        return None
    if rejected is not None and not whole:
        Incumbents(ledger, np.zeros(ledger.problem.size)).accept(rejected)
    if found.left_out:
        return HandOver("some of the model lies off the chain")
    if uncounted := [row for b, row in enumerate(found.forms.budgets) if b not in counted]:
        name = ledger.problem.row_name(uncounted[0])
        return HandOver(f"the diagram could not keep {name} exactly")
    return HandOver("the diagram left a gap")


def _counted(budgets: Budgets, found: Chain | Trend) -> tuple[int, ...]:
    """The limits on counts that fit into the state, the tightest first.

    Where subtrees meet, every pair of their states is tried. On a path, a lone count always fits.
    """
    is_path = isinstance(found, Trend) or np.bincount(found.parent)[: found.size].max(initial=0) < 2
    most = max(_MOST_STATES, found.size) if is_path and len(budgets.limit) == 1 else _MOST_STATES
    chosen: list[int] = []
    for b in budgets.limit.argsort():
        states = math.prod(budgets.limit[[*chosen, b]] + 1)
        if budgets.counts[b] and 0 < states <= most:
            chosen.append(int(b))
    return tuple(chosen)
