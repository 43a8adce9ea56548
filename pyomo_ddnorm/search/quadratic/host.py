"""Which problems the `quadratic` host takes, and the order of its work."""

from typing import Any

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.relaxations.quadratic.layout import BOUND
from pyomo_ddnorm.relaxations.quadratic.objective import (
    MOST_GRAM_COLUMNS,
    OutOfTime,
    needs_gram,
    smooth_objective,
)
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.quadratic.form import lifted, standard_form
from pyomo_ddnorm.search.quadratic.root import Root
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_MOST_ROWS = 2000


def refusal(problem: Problem, settings: Settings) -> str | None:
    if problem.formulas:
        return f"{problem.row_name(min(problem.formulas))} is nonlinear"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if not (problem.losses or problem.ridge.any() or problem.quadratic is not None):
        return f"{problem.objective_name} has no quadratic or logistic part"
    if needs_gram(problem) and problem.size > MOST_GRAM_COLUMNS:
        return f"{problem.objective_name} is a quadratic form in over {MOST_GRAM_COLUMNS} variables"
    if len(problem.row_upper) > _MOST_ROWS:
        return f"it has over {_MOST_ROWS} rows"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None


def preference(problem: Problem, settings: Settings) -> str | None:
    return "a convex quadratic or logistic objective with few rows"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> None:
    problem = lifted(ledger.problem)
    try:
        objective = smooth_objective(problem, memory, lambda: ledger.clock.expired)
    except OutOfTime:
        return
    form = standard_form(problem, ledger.problem.size, objective)
    ledger.prove(objective.floor)
    root = Root(ledger, form)
    root.prepare(start)
    node = Node(float(root.node[BOUND]), 0, root.node)
    Tree(ledger, root.explorer).search(Report([node], root.closed))
