"""Cuts from integrality for a small LP: what they may rest on, and which of them to keep."""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.dense.aggregation import rounding_cuts
from pyomo_ddnorm.hosts.highs.dense.rounding import AT, STEP
from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE
from pyomo_ddnorm.hosts.highs.lp.columns import LOWER, UPPER
from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain

_FEW_CELLS, _DENSEST = 10, 0.2  # a cut may have so many cells, and this share of the columns more
_PARALLEL = 0.7  # the largest cosine between two cuts of one round
_SPARSITY = 0.3  # a cut scores its depth over this power of its number of cells


def integer_cuts(relaxation: Relaxation, root: Domain, most: int) -> list[Cut]:
    """Cuts that the LP's point breaks, and that hold on all of `root`."""
    tableau, unit = relaxation.program.tableau, relaxation.units.variable
    if tableau is None:
        return []
    variables = _variables(relaxation, root)
    sizes = np.abs(variables[:, :STEP])
    noise, densest = NOISE * sizes[sizes < np.inf].sum(), _FEW_CELLS + _DENSEST * len(unit)
    found = rounding_cuts(tableau, variables, noise, densest, relaxation.solves)
    return [
        Cut("rounding", columns, row[columns] / unit[columns], float(row[-1]))
        for row in _deep_and_diverse(found, variables[: len(unit), AT], most)
        for columns in row[:-1].nonzero()
    ]


def _variables(relaxation: Relaxation, root: Domain) -> Floats:
    """Those of a `System`. Rows that hold only at a node, or have scale terms, get no limits."""
    problem, (lower, upper) = relaxation.model.problem, relaxation.terms.row_limits
    variables = np.zeros((problem.size + relaxation.pool.end, STEP + 1))
    columns, rows = variables[: problem.size], variables[problem.size :]
    columns[:, LOWER] = np.where(problem.integer, np.ceil(root.lower - 1e-9), root.lower)
    columns[:, UPPER] = np.where(problem.integer, np.floor(root.upper + 1e-9), root.upper)
    columns[:, AT], columns[:, STEP] = relaxation.point[: problem.size], problem.integer
    columns /= relaxation.units.variable[:, None]
    rows[: len(lower), LOWER], rows[len(lower) :, LOWER] = lower, -np.inf
    rows[: len(upper), UPPER], rows[len(upper) :, UPPER] = upper, relaxation.pool.shared_limits()
    rows[problem.entries.rows, UPPER] = np.inf
    return variables


def _deep_and_diverse(rows: Floats, point: Floats, most: int) -> list[Floats]:
    normals, picked = rows[:, :-1], list[Floats]()
    scores = (normals @ point - rows[:, -1]) / np.count_nonzero(normals, axis=1) ** _SPARSITY
    while len(picked) < most and scores.max(initial=0.0) > 0:
        picked.append(rows[scores.argmax()])
        scores[normals @ picked[-1][:-1] > _PARALLEL] = 0.0
    return picked
