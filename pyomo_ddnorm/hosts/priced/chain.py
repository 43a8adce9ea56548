"""The `chain` host: series and trees, with any other blocks that lie beside them."""

from pyomo_ddnorm.blocks.chain.finding import claim_chain
from pyomo_ddnorm.blocks.decomposition import Decomposition, Finder, decompose
from pyomo_ddnorm.blocks.segments.finding import find_segments
from pyomo_ddnorm.blocks.variables.separable import claim_curved
from pyomo_ddnorm.hosts.priced.causes import why_no_chain
from pyomo_ddnorm.hosts.priced.plans import plan_for
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.plans import Plan, Refusal
from pyomo_ddnorm.search.settings import Settings

FINDERS: tuple[Finder, ...] = (find_segments, claim_curved, claim_chain)
_FEW = 8  # parts that may be left out, and links for each of those
_LINKS_PER_TIE, _FEW_IF_LINEAR = 3, 2


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if (found := decompose(problem, FINDERS)) is None:
        return Refusal(why_no_chain(problem))
    has_side_rows = found.left_out or problem.rows[found.ties.rows].nnz
    is_sure = not has_side_rows and len(found.ties.rows) <= _FEW_IF_LINEAR
    return plan_for(found, FINDERS, _suits(found), is_sure)


def _suits(found: Decomposition) -> bool:
    """With few links for each tie, or for each part left out, a diagram says little of a model."""
    problem, ties, left_out = found.problem, len(found.ties.rows), found.left_out
    links = sum(claim.links for claim in found.claims)
    if not len(problem.entries) or left_out > _FEW:
        return False
    if not (ties or left_out):
        return True
    if ties > _FEW_IF_LINEAR and not is_curved(problem):  # a MILP solver's cuts then do better
        return False
    return links >= max(_FEW * left_out + _LINKS_PER_TIE * ties, 1)
