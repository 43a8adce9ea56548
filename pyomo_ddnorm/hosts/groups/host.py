"""Which problems the `groups` host takes, and what it does with those it cannot finish."""

from functools import partial

import numpy as np

from pyomo_ddnorm.hosts.groups.design import (
    OutOfTime,
    design_shape,
    fitted_variables,
    signed_variables,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.groups import Grouping, Groups, find_groups
from pyomo_ddnorm.presolve.parts import split
from pyomo_ddnorm.presolve.round_groups import RoundGroups, find_round_groups
from pyomo_ddnorm.presolve.structure.causes import other_loss
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_MOST_COLUMNS = {Groups: 3000, RoundGroups: 600}  # both searches keep a dense Gram matrix
_MOST_PRODUCTS = 1e11  # to form it
_MOST_ROWS = 400
_MOST_EQUATIONS = 20  # more are as a rule states, which are better substituted


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if cause := other_loss(problem):
        return Refusal(cause)
    if not (problem.losses or problem.ridge.any()):
        return Refusal(f"{problem.objective_name} has no squared_loss, and no squares of variables")
    if (groups := find_groups(problem) or find_round_groups(problem)) is None:
        return Refusal(_why_no_groups(problem))
    if cause := _beyond_least_squares(groups) or _unsuited_limits(groups) or _too_large(groups):
        return Refusal(cause)
    is_better_apart = isinstance(groups, Groups) and not problem.losses and split(problem)
    reason = None if is_better_apart else "least squares with terms on groups"
    return Plan(partial(_run, groups), reason)


def _run(
    groups: Groups | RoundGroups, ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver | None:
    """Search over which groups are in, or over their lengths."""
    from pyomo_ddnorm.hosts.groups.lengths import search_lengths  # other hosts need not load these
    from pyomo_ddnorm.hosts.groups.strategy import search_counts

    ledger.offer(np.zeros(ledger.problem.size))
    reason = "the best fit breaks a bound, or the columns are too nearly dependent"
    try:
        if isinstance(groups, Groups):
            search_counts(ledger, groups)
        else:
            search_lengths(ledger, groups)
    except OutOfTime:
        reason = "the groups could not be factorised within the time limit"
    return None if ledger.done else HandOver(reason)


def _why_no_groups(problem: Problem) -> str:
    """A group's own rows tie two variables with no constant, or bound a length by a variable."""
    rows = np.arange(len(problem.row_upper))
    lengths = np.diff(problem.rows.indptr)
    is_bounded_by_zero = np.isinf(problem.row_lower) & (problem.row_upper == 0)
    is_bounded_by_zero |= np.isinf(problem.row_upper) & (problem.row_lower == 0)
    is_tie = is_bounded_by_zero & (lengths == np.where(np.isin(rows, [*problem.formulas]), 1, 2))
    is_budget = np.isin(rows, problem.entries.rows)
    if (others := rows[~is_tie & ~(is_budget & (lengths == 0))]).size:
        return f"{problem.row_name(others[0])} is a constraint other than a count of groups"
    if not (is_tie.any() or OBJECTIVE in problem.formulas):
        return "no term is on the norm of a group"
    if is_budget.any():
        name = problem.row_name(problem.entries.rows[0])
        return f"{name} is a limit, and beside one it takes only l0 terms"
    return f"{problem.objective_name} has more than a loss and terms on groups' counts or lengths"


def _beyond_least_squares(groups: Grouping) -> str | None:
    rest = groups.rest
    if rows := sorted(rest.formulas.keys() - {OBJECTIVE}):
        return f"{rest.row_name(rows[0])} is a nonlinear constraint"
    if rest.sos:
        return "it has an SOS constraint"
    if rest.formulas or rest.quadratic is not None or (rest.ridge < 0).any():
        return f"{rest.objective_name} has a nonlinear part beside its squared_loss and a ridge"
    memberships = np.bincount(np.concatenate(groups.members))
    for variables, fault in (
        (np.flatnonzero(rest.integer), "integer variables"),
        (np.flatnonzero(memberships > 1), "variables that are in several groups"),
        (np.flatnonzero((rest.linear != 0) & (rest.ridge == 0)), "linear costs"),
    ):
        if len(variables):
            return f"it takes no {fault} ({rest.listed(variables)})"
    return None


def _unsuited_limits(groups: Groups | RoundGroups) -> str | None:
    """The search over lengths leaves bounds out, which would be in vain if they set a sign."""
    rest = groups.rest
    if isinstance(groups, RoundGroups) and len(signed := signed_variables(rest)):
        return f"beside lengths it takes no bounds that set a sign ({rest.listed(signed)})"
    if len(unfitted := np.setdiff1d(rest.rows.indices, fitted_variables(rest))):
        return f"a constraint holds variables that are in no loss ({rest.listed(unfitted)})"
    if len(rest.row_upper) > _MOST_ROWS:
        return f"it takes up to {_MOST_ROWS} constraints beside the counts of groups"
    if (rest.row_lower == rest.row_upper).sum() > _MOST_EQUATIONS:
        return f"it takes up to {_MOST_EQUATIONS} equations that presolve cannot substitute"
    return None


def _too_large(groups: Groups | RoundGroups) -> str | None:
    rows, columns = design_shape(groups)
    name = groups.rest.objective_name
    if columns > (most := _MOST_COLUMNS[type(groups)]):
        return f"the loss in {name} has {columns:,} columns, and it takes up to {most:,}"
    if rows * columns**2 > _MOST_PRODUCTS:
        return f"the loss in {name} has too many observations for its {columns:,} columns"
    return None
