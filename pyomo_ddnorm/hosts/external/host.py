"""The external host: the subsolver that the options name."""

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """Only the subsolver can say which models it takes."""
    if settings.subsolver is None:
        return Refusal("no subsolver is named")
    return Plan(_run, "the subsolver asked for")


def _run(ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver | None:
    from pyomo_ddnorm.hosts.external.driver import search  # other hosts need not wait for HiGHS

    return search(ledger, start)
