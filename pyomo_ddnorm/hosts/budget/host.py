"""Which problems the `budget` host takes, and how its search starts and ends."""

from functools import partial

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import ROUNDING_GAP
from pyomo_ddnorm.presolve.structure.causes import why_not_separable
from pyomo_ddnorm.presolve.structure.separable import Separable, find_separable
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.result import relative_gap
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Report


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if (found := find_separable(problem)) is None:
        return Refusal(why_not_separable(problem))
    reason = None if settings.diagram == "on" else "a separable objective under budgets"
    return Plan(partial(_run, found), reason)


def _run(found: Separable, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver | None:
    """Price the budgets at the root, look for points among the undecided, and then branch."""
    from pyomo_ddnorm.hosts.budget.core import search_cores  # other hosts need not load these
    from pyomo_ddnorm.hosts.budget.processor import BudgetProcessor
    from pyomo_ddnorm.search.processors import tree_for

    problem = ledger.problem
    costs = found.costs
    least = found.forms.columns(np.clip(found.origin, costs.lower, costs.upper), problem.size)
    if not problem.is_feasible(least := problem.snap(least)):
        return HandOver("the point that uses the least breaks a budget")
    ledger.offer(least)
    span = max(problem.objective(least) - costs.floor, 0.0)
    processor = BudgetProcessor(problem, found, ledger.settings, span)
    tree = tree_for(ledger, processor, node_bytes=24 * len(processor.segments.left))
    tree.search(Report([processor.root()]), most_tasks=1)
    if not ledger.done:
        ledger.attempt("points/budget_cores", search_cores, ledger, processor)
        tree.search(Report())
    if ledger.done:
        return None
    if relative_gap(ledger.bound, ledger.best) > ROUNDING_GAP:
        return HandOver("the prices of the budgets did not settle")
    ledger.note("Rounding errors kept the bound from rising further.")
    return None
