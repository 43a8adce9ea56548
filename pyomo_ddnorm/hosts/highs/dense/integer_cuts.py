"""Cuts from integrality for a small LP: what they may rest on, and which of them to keep."""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.dense.aggregation import rounding_cuts
from pyomo_ddnorm.hosts.highs.dense.rounding import Ranges
from pyomo_ddnorm.hosts.highs.dense.tableau import NOISE, Tableau
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain

_FEW_CELLS, _DENSEST = 10, 0.2  # a cut may have so many cells, and this share of the columns more
_FARTHEST = 1e6  # in its units: the noise of a column that goes farther would spoil all cuts
_PARALLEL = 0.7  # the largest cosine between two cuts of one round
_SPARSITY = 0.3  # a cut scores its depth over this power of its number of cells


def integer_cuts(relaxation: Relaxation, root: Domain, most: int) -> list[Cut]:
    """Cuts that the LP's point breaks, and that hold on all of `root`."""
    tableau, unit = relaxation.program.tableau, relaxation.units.variable
    if tableau is None:
        return []
    variables, noise = _ranges(relaxation, tableau, root)
    densest = _FEW_CELLS + _DENSEST * len(unit)
    found = rounding_cuts(tableau, variables, noise, densest, relaxation.solves)
    return [
        Cut("rounding", columns, row[columns] / unit[columns], float(row[-1]))
        for row in _deep_and_diverse(found, variables.at[: len(unit)], most)
        for columns in row[:-1].nonzero()
    ]


def _ranges(relaxation: Relaxation, tableau: Tableau, root: Domain) -> tuple[Ranges, float]:
    """Those of a `System`, and its noise.

    A row gets no limits if it holds only at a node or has scale terms. Nor does one with a column
    that has no bound, over whose reach no rounding could be paid for.
    """
    problem, terms, pool = relaxation.model.problem, relaxation.terms, relaxation.pool
    unit, cells = relaxation.units.variable, np.abs(tableau.matrix[:, : problem.size])
    lower = np.where(problem.integer, np.ceil(root.lower - 1e-9), root.lower) / unit
    upper = np.where(problem.integer, np.floor(root.upper + 1e-9), root.upper) / unit
    reach = np.maximum(-lower, upper)
    far = reach > _FARTHEST
    reach[far] = 0.0
    epigraphs = relaxation.columns.column[problem.size :]
    void = (cells @ far > 0) | tableau.matrix[:, epigraphs[epigraphs != NONE]].any(axis=1)
    void[problem.entries.rows] = True
    floors = np.append(terms.row_lower, np.full(len(pool.cuts), -np.inf))
    ceilings = np.append(terms.row_upper, pool.shared_limits())
    floors[void], ceilings[void] = -np.inf, np.inf
    ranges = Ranges(
        np.append(lower, floors),
        np.append(upper, ceilings),
        np.append(relaxation.point[: problem.size] / unit, np.zeros(len(cells))),
        np.append(problem.integer / unit, np.zeros(len(cells))),
    )
    limits = np.abs([floors, ceilings])
    bodies = float((~void) @ (cells @ reach))
    noise = NOISE * (reach.sum() + limits[limits < np.inf].sum() + bodies)
    return ranges, noise + UNIT * len(cells) * bodies


def _deep_and_diverse(rows: Floats, point: Floats, most: int) -> list[Floats]:
    normals, picked = rows[:, :-1], list[Floats]()
    scores = (normals @ point - rows[:, -1]) / np.count_nonzero(normals, axis=1) ** _SPARSITY
    while len(picked) < most and scores.max(initial=0.0) > 0:
        picked.append(rows[scores.argmax()])
        scores[normals @ picked[-1][:-1] > _PARALLEL] = 0.0
    return picked
