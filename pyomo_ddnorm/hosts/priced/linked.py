"""The `linked` host: costs of one variable each, under linear rows, where values are few."""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.blocks.rows.network import Unsuited
from pyomo_ddnorm.blocks.rows.values import MOST_VALUES, Values, few_values
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.shapes import CONVEX, scale_shapes
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_LEAST_TERM_SHARE = 0.5


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    is_asked = settings.host != "auto"
    if not (is_asked or _rich_in_terms(problem)):
        return Refusal("it has squares, or few variables of its rows have a term")
    try:
        # A variable with more values than `width` makes states merge, and highs the faster host.
        values = few_values(problem, MOST_VALUES if is_asked else settings.width)
    except Unsuited as cause:
        return Refusal(str(cause))
    kind = "integers" if problem.integer.all() else "a network with concave costs and whole data"
    return Plan(partial(_run, values), f"{kind}: each variable has few values")


def _run(
    values: Values | None, ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver | None:
    """Search over the variables' values. With None, some variable has no value left."""
    from pyomo_ddnorm.hosts.priced.rivals import search  # other hosts need not wait for HiGHS

    if values is None:
        ledger.prove(math.inf)
        return None
    try:
        search(ledger, values)
    except Unsuited as reason:
        return HandOver(str(reason))
    if not ledger.done:
        ledger.note("Rounding errors kept the bound from rising further.")
    return None


def _rich_in_terms(problem: Problem) -> bool:
    """A row's diagram knows more than the envelopes do where several of its variables have terms.

    In lot sizing and facility location one has, and the highs host is the faster. Squares are
    left to the quadratic host.
    """
    entries = problem.entries
    has_term = np.zeros(problem.size, bool)
    if not len(entries) or not problem.rows.nnz or problem.ridge.any():
        return False
    has_term[entries.variable[scale_shapes(entries.table)[entries.scale] != CONVEX]] = True
    return bool(has_term[problem.rows.indices].mean() > _LEAST_TERM_SHARE)
