"""A chain or a trend claims all that is left of a problem. Rows that fit nowhere become ties."""

from functools import partial

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Claim, Part
from pyomo_ddnorm.blocks.chain.chains import Chain, find_chain
from pyomo_ddnorm.blocks.chain.trends import Trend, find_trend
from pyomo_ddnorm.blocks.ties import MOST_TIES, untied, untied_forms
from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.structure.forms import short_forms
from pyomo_ddnorm.problem.problem import Problem


def claim_chain(problem: Problem, is_tie: Bools) -> Claim | None:
    if (found := _find(problem, is_tie)) is None:
        return None
    rows = found.forms.row[found.strays]
    if (rows >= 0).any():
        is_tie = marked(len(is_tie), found.forms.long_rows, rows[rows >= 0])
        found = _find(problem, is_tie) or found
    own = np.setdiff1d(np.arange(len(is_tie)), found.forms.long_rows)
    if isinstance(found, Trend):
        name = "a trend with kinks"
    else:
        name = "costs along a chain or a tree" if found.links else "separate variables"
    links = found.links if isinstance(found, Trend) else _costly_links(problem, found)
    left_out = len(found.strays) + found.relaxed
    return Claim(name, np.arange(problem.size), own, partial(_block, found), links, left_out)


def _find(problem: Problem, is_tie: Bools) -> Chain | Trend | None:
    problem = untied(problem, is_tie)
    forms = short_forms(problem)
    if forms is None or len(forms.long_rows) - is_tie.sum() > MOST_TIES:
        return None
    if trend := find_trend(problem, forms):
        return trend
    found = untied_forms(problem, longest=2)
    return None if found is None else find_chain(*found)


def _costly_links(problem: Problem, chain: Chain) -> int:
    """Those with a term or a square. An LP holds a link that is only a row just as well."""
    is_costly = chain.costs.curve != 0
    is_costly[chain.placed.site[problem.entries.variable]] = True
    return int(is_costly[chain.size + 1 : 2 * chain.size + 1].sum())


def _block(found: Chain | Trend, part: Part, width: int) -> Block:
    from pyomo_ddnorm.blocks.chain.block import ChainBlock  # other hosts need not load its kernels

    return ChainBlock(found, part, width)
