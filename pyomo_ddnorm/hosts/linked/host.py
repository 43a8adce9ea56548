"""The linked host: costs of one variable each, under linear rows, where values are few."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_ddnorm.hosts.linked.network import Unsuited
from pyomo_ddnorm.hosts.linked.values import MOST_VALUES, few_values
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.shapes import CONVEX, scale_shapes
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import HandOver

_LEAST_TERM_SHARE = 0.5
_REFUSALS: WeakKeyDictionary[Problem, dict[int, str | None]] = WeakKeyDictionary()  # asked often


def refusal(problem: Problem, settings: Settings) -> str | None:
    """Why this host cannot take the problem, or under `auto` should not."""
    if settings.diagram == "off":
        return "it works by diagrams, and diagram='off'"
    if settings.cut_callback is not None:
        return "it has no LP for the cuts of a cut_callback"
    if settings.host == "auto" and not _rich_in_terms(problem):
        return "it has squares, or few variables of its rows have a term"
    # A variable with more values than `width` makes states merge, and the highs host the faster.
    most = settings.width if settings.host == "auto" else MOST_VALUES
    known = _REFUSALS.setdefault(problem, {})
    if most not in known:
        try:
            few_values(problem, most)
            known[most] = None
        except Unsuited as reason:
            known[most] = str(reason)
    return known[most]


def preference(problem: Problem, settings: Settings) -> str | None:
    kind = "integers" if problem.integer.all() else "a network with concave costs and whole data"
    return f"{kind}: each variable has few values"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> HandOver | None:
    """`start` has been offered to the ledger, and nothing here is worth remembering."""
    from pyomo_ddnorm.hosts.linked.driver import search  # other hosts need not wait for HiGHS

    try:
        if (values := few_values(ledger.problem)) is None:
            ledger.prove(math.inf)
        else:
            search(ledger, values)
        if not ledger.done:
            ledger.note("Rounding errors kept the bound from rising further.")
    except Unsuited as reason:
        return HandOver(
            "auto" if ledger.settings.host == "auto" else "highs", str(reason), ledger.point
        )
    return None


def _rich_in_terms(problem: Problem) -> bool:
    """A row's diagram knows more than the envelopes do where several of its variables have terms.

    In lot sizing and facility location one has, and the highs host is the faster. Squares are
    left to the quadratic host.
    """
    entries, has_term = problem.entries, np.zeros(problem.size, bool)
    if not len(entries) or not problem.rows.nnz or problem.ridge.any():
        return False
    has_term[entries.variable[scale_shapes(entries.table)[entries.scale] != CONVEX]] = True
    return bool(has_term[problem.rows.indices].mean() > _LEAST_TERM_SHARE)
