"""Counts of bounded variables as binaries, for our own tree and its rounding cuts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.segments import is_milp, is_straight
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, C1

_LEAST_REACH = 1e-2


def has_indicators(problem: Problem) -> bool:
    """Whether it is a MILP in which each term is a count or convex, and some are counts."""
    if not (len(problem.entries) and is_milp(problem) and is_straight(problem)):
        return False
    jumps, counts = _jumps(problem.entries), _counts(problem.entries)
    return bool(counts.any() and not jumps[~counts].any())


def _jumps(entries: Entries) -> Floats:
    return entries.table.pieces[entries.table.first[2 * entries.scale[:, None] + [0, 1]], C0]


def _counts(entries: Entries) -> Bools:
    """The straight entries that charge the same for any nonzero."""
    slopes = entries.table.pieces[entries.table.first[2 * entries.scale[:, None] + [0, 1]], C1]
    jumps = _jumps(entries)
    return (jumps[:, 0] == jumps[:, 1]) & ~slopes.any(axis=1)


def with_indicators(problem: Problem, domain: Domain) -> Separable | None:
    """A binary for each counted variable, with lower * binary <= x <= upper * binary."""
    counts = _counts(problem.entries)
    entries, height = problem.entries.select(counts), len(problem.row_upper)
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
        entries=problem.entries.select(~counts),
    )
    return Separable(milp, np.zeros(milp.size), np.zeros((0, problem.size)), np.zeros(0), counted)
