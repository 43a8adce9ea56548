"""Which problems the `quadratic` host takes, and what it says about how a search ended."""

import math
from functools import partial

from pyomo_ddnorm.hosts.quadratic.boundedness import (
    branching_may_end_it,
    endless_direction,
    with_implied_bounds,
)
from pyomo_ddnorm.hosts.quadratic.form import standard_form
from pyomo_ddnorm.hosts.quadratic.relaxation.objective import (
    MOST_GRAM_COLUMNS,
    OutOfTime,
    needs_gram,
)
from pyomo_ddnorm.hosts.quadratic.strategy import (
    search,
    try_ridge,
    wants_more_nonzeros,
    with_user_cuts,
)
from pyomo_ddnorm.losses.table import KINDS
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import ROUNDING_GAP
from pyomo_ddnorm.presolve.editing import has_curvature
from pyomo_ddnorm.presolve.logic import Switched, as_domains, with_only_least_sizes
from pyomo_ddnorm.problem.convexity import LP_LOSSES, first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.result import relative_gap
from pyomo_ddnorm.search.settings import Settings

_MOST_ROWS = 2000
_FEW_ROWS, _MOST_PREFERRED_ROWS, _FEW_INTEGERS = 40, 600, 20
_SATURATED_MARGIN = 8.0
_PROVED_NOTHING = "proved nothing"  # in the memory: the last search left the bound at its floor
_IDLE_SHARE = 0.01  # of the gap


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    switched = as_domains(problem)
    if obstacle := _obstacle(switched.problem):
        return Refusal(obstacle)
    return Plan(partial(_run, switched), _preference(switched, settings))


def _obstacle(problem: Problem) -> str | None:
    if needs_gram(problem) and problem.size > MOST_GRAM_COLUMNS:
        return f"{problem.objective_name} is a quadratic form in over {MOST_GRAM_COLUMNS} variables"
    if len(problem.row_upper) > _MOST_ROWS:
        return f"it has over {_MOST_ROWS} rows"
    if len({(loss.kind, loss.parameter) for loss in problem.losses if loss.kind != "squared"}) > 1:
        return f"{problem.objective_name} has several kinds of loss besides the squared one"
    return first_obstacle(problem, [name for name, kind in KINDS.items() if kind.curvature])


def _preference(switched: Switched, settings: Settings) -> str | None:
    """Each row and variable in use adds to a dense system, so an LP wins on large sparse ones."""
    problem = switched.problem
    kinds = [loss.kind for loss in problem.losses if loss.kind != "squared"]
    if kinds and kinds[0] not in LP_LOSSES:
        return f"a {kinds[0]} loss"
    if settings.diagram == "on" and len(problem.entries):  # this host builds none
        return None
    count = has_curvature(problem).sum()
    rows = len(problem.row_upper) - len(problem.entries.rows)
    few_rows = rows <= max(_FEW_ROWS, min(4 * count, _MOST_PREFERRED_ROWS))
    few_integers = problem.integer.sum() <= max(_FEW_INTEGERS, 2 * count)
    if not (count and few_rows and few_integers):
        return None
    if not branching_may_end_it(problem):
        if endless_direction(with_implied_bounds(switched).problem):
            return None
    return f"a {kinds[0] if kinds else 'convex quadratic'} objective with few constraints"


def _run(
    switched: Switched, ledger: Ledger, start: Floats | None, solver: Solver
) -> HandOver | None:
    """Branch on dual bounds, and leave to the LPs of the highs host what those cannot bound."""
    if ledger.settings.is_quick and solver.memory.get(_PROVED_NOTHING):
        ledger.nodes += 1  # a root that is all but the same would prove nothing either
        return None
    switched = with_implied_bounds(switched)
    problem = switched.problem
    has_heir = all(loss.kind in LP_LOSSES for loss in problem.losses)
    if has_heir and not branching_may_end_it(problem) and (reason := endless_direction(problem)):
        return HandOver(reason)
    has_demands = (switched.limits < 0).any()
    if ledger.settings.cut_callback is None and ledger.tree is None and not has_demands:
        try_ridge(ledger, switched)
    if ledger.done:
        _count_root(ledger)
        return None
    try:
        form = standard_form(switched, solver.memory, ledger.clock)
        ledger.prove(form.objective.floor)
        if wants_more_nonzeros(ledger, form):
            with_rows = with_only_least_sizes(ledger.problem)
            if _obstacle(with_rows.problem):
                return HandOver("a least number of nonzeros binds")
            return _run(with_rows, ledger, start, solver)
        if ledger.settings.cut_callback is not None:
            form = with_user_cuts(ledger, form, solver.memory)
    except OutOfTime:
        return None
    if not ledger.done:
        search(ledger, form)
    floor = float(form.objective.floor)
    solver.memory[_PROVED_NOTHING] = ledger.bound - floor < _IDLE_SHARE * (ledger.best - floor)
    _count_root(ledger)
    _warn_of_separation(ledger)
    if ledger.done:
        return None
    if ledger.bound == -math.inf and (reason := endless_direction(problem)):
        if has_heir:
            return HandOver(reason)
        ledger.note(f"No bound was found, and {reason}.")
        return None
    has_rows = problem.rows.nnz or len(problem.row_upper) > 1 or not switched.is_plain
    if has_rows and relative_gap(ledger.bound, ledger.best) > ROUNDING_GAP:
        return HandOver("the multipliers of the rows did not settle")
    ledger.note("Rounding errors, or nearly dependent columns, kept the bound from rising further.")
    return None


def _count_root(ledger: Ledger) -> None:
    if ledger.closed and not ledger.nodes:
        ledger.nodes = 1
        ledger.root_bound = ledger.bound


def _warn_of_separation(ledger: Ledger) -> None:
    problem = ledger.problem
    x = ledger.point
    for loss in problem.losses:
        if x is not None and loss.kind == "logistic" and not problem.ridge[loss.columns].any():
            margins = (loss.target * loss.fit(x))[loss.weights > 0]
            if len(margins) and margins.min() > _SATURATED_MARGIN:
                ledger.note(
                    "The classes are separable, so the logistic loss has no minimum: it falls to 0 "
                    "as the coefficients grow, and their size means nothing. Add a ridge term."
                )
