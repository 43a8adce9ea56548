"""A problem that is exactly a MILP goes to HiGHS before any LP of ours, if its rows bound it."""

import math
from collections.abc import Callable

from pyomo_ddnorm.hosts.highs.milp.handover import Root, Rounds
from pyomo_ddnorm.hosts.highs.milp.runs import Run, is_well_scaled
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.reformulate.backend import Standing
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.propagation import propagate

SLOW = 3.0  # nominal seconds of HiGHS's work. Until then no help of ours would repay its cost.
_DIALECT = Dialect(folds_signs=True)
_PASSES = 10


def solve_at_once(ledger: Ledger, gives_way: Callable[[Standing], bool]) -> None:
    """The ledger is left open if HiGHS gives way or fails, or if the MILP would be inexact,
    lack a bound for a binary's row, or have unsafe numbers.

    A neighbourhood need not be exact: our root would use up all the work that it has.
    """
    if ledger.done:
        return
    if (domain := _domain(ledger.problem)) is None:
        return ledger.prove(math.inf)
    form = Formulation(ledger.problem, domain, _DIALECT)
    if ledger.settings.is_neighbourhood and not form.is_exact:
        return Rounds(ledger, Root(domain), improved=lambda root: root).search()
    if not (form.is_exact and form.is_bounded and is_well_scaled((milp := Milp(form)).problem)):
        return
    run = Run(ledger, milp, gives_way, unaided=SLOW)
    ledger.prove(run.search(is_exact=True))
    ledger.root_bound = max(ledger.root_bound, min(run.root_bound, ledger.bound))


def _domain(problem: Problem) -> Domain | None:
    """What the rows leave of the bounds, if a term needs that. None if they leave nothing."""
    domain = Domain.box(problem.lower, problem.upper)
    entries = problem.entries
    if len(entries) and not propagate(flatten_rows(problem), entries.table, *domain, _PASSES):
        return None
    return domain
