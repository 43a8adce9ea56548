"""Problems that are exactly MILPs: those with no scale term but counts of bounded variables."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF

_LEAST_REACH = 1e-2
_SPARSE = 0.3


def is_milp(problem: Problem) -> bool:
    """Whether it is one that MILP cuts help. They do little for counts over dense rows."""
    if problem.losses or problem.quadratic is not None or problem.ridge.any():
        return False
    if not len(problem.entries):
        return bool(problem.integer.any())
    if not all(scale.exact for scale in problem.entries.scales):
        return False
    pieces, first = problem.entries.table
    counts = len(pieces) == len(first) - 1 and not pieces[:, [C1, C2, COEF]].any()
    linear_rows = len(problem.row_upper) - len(problem.entries.rows)
    thin = problem.rows.nnz < _SPARSE * linear_rows * problem.size
    return counts and thin and bool((pieces[::2, C0] == pieces[1::2, C0]).all())


def with_indicators(problem: Problem, domain: Domain) -> Problem | None:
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
    return replace(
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
