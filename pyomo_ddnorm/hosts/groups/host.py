"""Which problems the `groups` host takes, and what it does with those it cannot finish."""

from typing import Any

import numpy as np

from pyomo_ddnorm.hosts.groups.design import as_design, is_least_squares
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.groups import Groups, find_groups
from pyomo_ddnorm.presolve.round_groups import RoundGroups, find_round_groups
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import HandOver

_MOST_COLUMNS = {Groups: 3000, RoundGroups: 600}  # both searches keep dense matrices


def refusal(problem: Problem, settings: Settings) -> str | None:
    if settings.record_tree or settings.cut_callback is not None:
        return "it records no tree and takes no cuts"
    if _groups(problem) is None:
        return (
            "it takes only least squares over separate groups, with no signs or other constraints"
        )
    return None


def preference(problem: Problem, settings: Settings) -> str | None:
    return "least squares with terms on groups"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> HandOver | None:
    """Nothing here is worth remembering."""
    from pyomo_ddnorm.hosts.groups.counts import search_counts  # other hosts need not load these
    from pyomo_ddnorm.hosts.groups.lengths import search_lengths

    if (groups := _groups(ledger.problem)) is None:
        return HandOver("auto", "a user's function is no longer fitted alike on both sides", start)
    design = as_design(groups)
    ledger.offer(np.zeros(ledger.problem.size))
    ledger.prove(design.constant)
    if isinstance(groups, Groups):
        search_counts(ledger, groups, design)
    else:
        search_lengths(ledger, groups, design)
    if ledger.done:
        return None
    reason = "the best fit breaks a bound, or the columns are too nearly dependent"
    return HandOver("auto", reason, start if ledger.point is None else ledger.point)


def _groups(problem: Problem) -> Groups | RoundGroups | None:
    groups = (find_groups(problem) or find_round_groups(problem)) if problem.losses else None
    return groups if groups and is_least_squares(groups, _MOST_COLUMNS[type(groups)]) else None
