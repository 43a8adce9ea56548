"""Counts of bounded variables as binaries, for our own tree and its rounding cuts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.segments import is_milp, is_straight
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C1

_LEAST_REACH = 1e-2


def has_indicators(problem: Problem) -> bool:
    """Whether it is a MILP in which each term charges the same for any nonzero."""
    if not (len(problem.entries) and is_milp(problem) and is_straight(problem)):
        return False
    pieces, first = problem.entries.table
    right, left = (pieces[first[2 * problem.entries.scale + side]] for side in range(2))
    return bool((right == left).all() and not right[:, C1].any())


def with_indicators(problem: Problem, domain: Domain) -> Separable | None:
    """A binary for each counted variable, with lower * binary <= x <= upper * binary."""
    entries, height = problem.entries, len(problem.row_upper)
    counted, place = np.unique(entries.variable, return_inverse=True)
    lower, upper, hole = domain.select(counted)
    if not np.isfinite(upper - lower).all():
        return None
    paid = entries.values(np.ones(problem.size))
    terms = sparse.csr_array(
        (paid, (entries.owner % (height + 1), place)), (height + 1, len(counted))
    )
    pick, links = sparse.identity(problem.size, format="csr")[counted], []
    for sign, reach in (1, upper), (-1, -lower):
        indicators = sparse.csr_array(sparse.diags(np.maximum(reach, _LEAST_REACH)))
        links.append([sign * pick[reach > 0], -indicators[np.flatnonzero(reach > 0)]])
    rows = sparse.csr_array(sparse.bmat([[problem.rows, terms[:height]], *links]))
    added = np.zeros(rows.shape[0] - height)
    milp = replace(
        problem,
        lower=np.append(domain.lower, (hole >= 0) | (lower > 0) | (upper < 0)),
        upper=np.append(domain.upper, np.ones(len(counted))),
        integer=np.append(problem.integer, np.ones(len(counted), bool)),
        linear=np.append(problem.linear, terms[height:].toarray()),
        ridge=np.zeros(rows.shape[1]),
        rows=rows,
        row_lower=np.append(problem.row_lower, added - np.inf),
        row_upper=np.append(problem.row_upper, added),
        entries=Entries(),
    )
    return Separable(milp, np.zeros(milp.size), np.zeros((0, problem.size)), np.zeros(0), counted)
