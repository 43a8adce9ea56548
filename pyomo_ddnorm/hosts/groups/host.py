"""Which problems the `groups` host takes, and what it does with those it cannot finish."""

from functools import partial

import numpy as np

from pyomo_ddnorm.hosts.groups.design import as_design, is_least_squares
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.groups import Groups, find_groups
from pyomo_ddnorm.presolve.round_groups import RoundGroups, find_round_groups
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_MOST_COLUMNS = {Groups: 3000, RoundGroups: 600}  # both searches keep dense matrices


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if (groups := _groups(problem)) is None:
        return Refusal(
            "it takes only least squares over separate groups, with no signs or other constraints"
        )
    return Plan(partial(_run, groups), "least squares with terms on groups")


def _run(
    groups: Groups | RoundGroups, ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver | None:
    """Search over which groups are in, or over their lengths."""
    from pyomo_ddnorm.hosts.groups.counts import search_counts  # other hosts need not load these
    from pyomo_ddnorm.hosts.groups.lengths import search_lengths

    design = as_design(groups)
    ledger.offer(np.zeros(ledger.problem.size))
    ledger.prove(design.constant)
    if isinstance(groups, Groups):
        search_counts(ledger, groups, design)
    else:
        search_lengths(ledger, groups, design)
    if ledger.done:
        return None
    return HandOver("the best fit breaks a bound, or the columns are too nearly dependent")


def _groups(problem: Problem) -> Groups | RoundGroups | None:
    groups = (find_groups(problem) or find_round_groups(problem)) if problem.losses else None
    return groups if groups and is_least_squares(groups, _MOST_COLUMNS[type(groups)]) else None
