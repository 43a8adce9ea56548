"""The highs host: linear rows, integers and a convex objective, over LPs that HiGHS solves."""

import importlib.util
from typing import Any

from pyomo_ddnorm.hosts.highs.milp.kinds import is_milp
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import HandOver

_MANY_INTEGERS = 64


def refusal(problem: Problem, settings: Settings) -> str | None:
    """Why this host cannot take the problem, if it cannot."""
    return first_obstacle(problem)


def preference(problem: Problem, settings: Settings) -> str | None:
    """Why `auto` should choose this host. With many integers, SCIP's cuts do better than ours."""
    if is_milp(problem):
        return "a mixed-integer linear problem"
    return None if _suits_scip(problem) else "linear constraints and a convex objective"


def _suits_scip(problem: Problem) -> bool:
    return problem.integer.sum() > _MANY_INTEGERS and bool(importlib.util.find_spec("pyscipopt"))


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> HandOver | None:
    """`start` has been offered to the ledger, and nothing here is worth remembering."""
    from pyomo_ddnorm.hosts.highs.driver import search  # other hosts need not wait for HiGHS
    from pyomo_ddnorm.hosts.highs.milp.handover import may_hand_over
    from pyomo_ddnorm.numerics.highs import RefusedError

    problem, is_free = ledger.problem, ledger.settings.host == "auto" and may_hand_over(ledger)
    may_yield = is_free and len(problem.entries) > 0 and _suits_scip(problem)
    try:
        search(ledger, may_yield)
    except RefusedError as error:
        ledger.note(f"{error}, so the search stopped with the bounds that it had.")
    if may_yield and not ledger.done:
        return HandOver("scip", "HiGHS's own tree could not finish this MILP", ledger.point)
    return None
