"""The highs host: linear rows, integers and a convex objective, over LPs that HiGHS solves."""

import importlib.util
from typing import Any

from pyomo_ddnorm.hosts.highs.segments import is_milp
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings

_MANY_INTEGERS = 64


def refusal(problem: Problem, settings: Settings) -> str | None:
    """Why this host cannot take the problem, if it cannot."""
    return first_obstacle(problem)


def preference(problem: Problem, settings: Settings) -> str | None:
    """Why `auto` should choose this host. With many integers, SCIP's cuts do better than ours."""
    if is_milp(problem):
        return "a mixed-integer linear problem"
    if problem.integer.sum() > _MANY_INTEGERS and importlib.util.find_spec("pyscipopt"):
        return None
    return "linear rows and a convex objective"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> None:
    """`start` has been offered to the ledger, and nothing here is worth remembering."""
    from pyomo_ddnorm.hosts.highs.driver import search  # other hosts need not wait for HiGHS
    from pyomo_ddnorm.numerics.highs import RefusedError

    try:
        search(ledger)
    except RefusedError as error:
        ledger.note(f"{error}, so the search stopped with the bounds that it had.")
