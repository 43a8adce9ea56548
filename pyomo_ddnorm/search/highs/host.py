"""The highs host: linear rows, integers and a convex objective, over LPs that HiGHS solves."""

import math
from typing import Any

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Report
from pyomo_ddnorm.search.tree import Tree


def refusal(problem: Problem, settings: Settings) -> str | None:
    """Why this host cannot take the problem, if it cannot."""
    if problem.formulas:
        return f"{problem.row_name(min(problem.formulas))} is nonlinear"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None


def preference(problem: Problem, settings: Settings) -> str | None:
    """Why `auto` should choose this host."""
    return "linear rows and a convex objective"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> None:
    # These load HiGHS, which a solve on another host should not wait for.
    from pyomo_ddnorm.relaxations.linear.separable import separable_form
    from pyomo_ddnorm.search.highs.explorer import Explorer, first_node
    from pyomo_ddnorm.search.highs.milp import solve_milp, suits_highs
    from pyomo_ddnorm.search.highs.workspace import root_domain

    if suits_highs(ledger):
        solve_milp(ledger)
        if ledger.done:
            return
    model = separable_form(ledger.problem)
    root = root_domain(model)
    if root is None:
        ledger.prove(math.inf)
        return
    explorer = Explorer(ledger.problem, model, ledger.settings, root)
    Tree(ledger, explorer).search(Report(open=[first_node(root)]))
