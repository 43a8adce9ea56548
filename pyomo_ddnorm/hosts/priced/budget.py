"""The `budget` host: variables, groups under a count or short rows, with ties between them."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.blocks.base import Claim
from pyomo_ddnorm.blocks.decomposition import Decomposition, decompose
from pyomo_ddnorm.blocks.switched import claim_switched
from pyomo_ddnorm.blocks.variables.separable import claim_variables
from pyomo_ddnorm.hosts.priced.causes import why_not_separable
from pyomo_ddnorm.hosts.priced.plans import plan_for
from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import has_curvature, is_opaque
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.search.plans import Plan, Refusal
from pyomo_ddnorm.search.propagation import propagate
from pyomo_ddnorm.search.settings import Settings

_FEW_TIES = 12


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    is_asked = settings.host != "auto"
    if problem.sos or problem.formulas.keys() - {OBJECTIVE}:
        return Refusal(why_not_separable(problem))
    may_gain = len(problem.entries.rows) or len(problem.entries) and _is_mostly_curved(problem)
    if not (is_asked or may_gain):
        return Refusal("it has no budget, and an LP relaxes its costs as well")
    finders = [claim_switched, claim_variables]
    if settings.diagram != "off" and (is_asked or len(problem.row_upper) > _FEW_TIES):
        finders.insert(1, _claim_rows)
    if (found := decompose(_with_gains_bounded(problem), finders)) is None:
        return Refusal(why_not_separable(problem))
    is_sure = _has_only_budgets(found)
    suits = settings.diagram != "on" and (is_sure or _suits(found))
    return plan_for(found, finders, suits, is_sure)


def _claim_rows(problem: Problem, is_tie: Bools) -> Claim | None:
    if not len(problem.entries.rows) or np.bincount(problem.rows.indices).max(initial=0) != 1:
        return None
    from pyomo_ddnorm.blocks.rows.apart import claim_rows  # other hosts need not load its kernels

    return claim_rows(problem, is_tie)


def _has_only_budgets(found: Decomposition) -> bool:
    """Separate variables under a few ties, in each of which all use up what there is."""
    problem, ties = found.problem, found.ties
    if any(claim.links for claim in found.claims) or not len(problem.entries.rows):
        return False
    if len(ties.rows) > _FEW_TIES or np.isfinite(ties.upper - ties.lower).any():
        return False
    cells = problem.rows[ties.rows].tocoo()
    rises = (cells.data > 0) == (ties.upper < np.inf)[cells.row]
    return not np.where(rises, problem.lower[cells.col] < 0, problem.upper[cells.col] > 0).any()


def _suits(found: Decomposition) -> bool:
    """Where the blocks know more than an LP does: curved costs under counts, or whole rows."""
    problem = found.problem
    if not any(claim.links for claim in found.claims):
        return OBJECTIVE in problem.formulas and len(found.ties.rows) <= _FEW_TIES
    if _is_mostly_curved(problem):
        return 2 * sum(claim.links for claim in found.claims) > problem.size
    return not problem.rows[found.ties.rows].nnz and len(found.ties.rows) <= _FEW_TIES


def _is_mostly_curved(problem: Problem) -> bool:
    return bool(2 * np.count_nonzero(has_curvature(problem) | is_opaque(problem)) > problem.size)


def _with_gains_bounded(problem: Problem) -> Problem:
    """A variable that gains without end, or whose cost is a formula, is bounded by the rows."""
    falls = np.where(problem.linear > 0, problem.lower == -np.inf, problem.upper == np.inf)
    is_endless = falls & (problem.linear != 0) & ~has_curvature(problem)
    is_endless |= is_opaque(problem) & np.isinf(problem.upper - problem.lower)
    if not is_endless.any() or problem.integer.any():
        return problem
    box = Domain.box(problem.lower, problem.upper)
    if not propagate(flatten_rows(problem), problem.entries.table, *box, 3):
        return problem
    lower = np.where(is_endless & np.isinf(problem.lower), box.lower, problem.lower)
    upper = np.where(is_endless & np.isinf(problem.upper), box.upper, problem.upper)
    return replace(problem, lower=lower, upper=upper)
