"""The plan for a problem that has been taken apart into blocks."""

from collections.abc import Sequence

from pyomo_ddnorm.blocks.decomposition import Decomposition, Finder
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Solver


def plan_for(found: Decomposition, finders: Sequence[Finder], suits: bool, is_sure: bool) -> Plan:
    def run(ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver | None:
        from pyomo_ddnorm.hosts.priced.driver import search_blocks  # not for other hosts to load

        return search_blocks(ledger, found, finders, is_sure)

    return Plan(run, found.summary if suits else None)
