"""Bound tightening by LPs: how far each variable can go before it stops beating the incumbent."""

import math

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.columns import COST, LOWER, NONE, UPPER
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_MARGIN = 1e-9  # in a variable's units: rounding must not make a variable nonzero


def tighten(space: Workspace, domain: Domain, variables: Ints, most_solves: int) -> None:
    """Shrink the intervals of these variables, with the LP's objective held under the limit."""
    relaxation, program = space.relaxation, space.relaxation.program
    relaxation.load(domain)
    limit = space.incumbent.limit - space.model.problem.constant
    cost = relaxation.numbers[COST].copy()
    used = np.flatnonzero(cost)
    size = float(np.abs(cost).max(initial=0.0)) or 1.0
    room = limit / relaxation.units.objective - relaxation.intercept
    if not program.add_rows(np.array([room / size]), 0 * used, used, cost[used] / size):
        return
    # A bound that some LP's solution has reached cannot be improved.
    pending = np.array([domain.lower < domain.upper] * 2)[:, variables]
    unit, last = relaxation.units.variable[variables], relaxation.solves + most_solves
    while pending.any() and relaxation.solves < last and not space.clock.expired:
        k, upward = divmod(int(pending.T.argmax()), 2)
        pending[upward, k] = False
        if _push(space, domain, int(variables[k]), -1.0 if upward else 1.0, limit, size):
            ends = np.array([domain.lower[variables], domain.upper[variables]])
            pending &= np.abs(relaxation.point[variables] - ends) > 1e-6 * unit
    program.delete_rows(np.array([relaxation.pool.end]))


def _push(space: Workspace, domain: Domain, j: int, sign: float, limit: float, size: float) -> bool:
    """Minimise sign * z_j, and move its bound as far as the duals prove. True if it was solved."""
    relaxation = space.relaxation
    numbers, unit, mirror = (
        relaxation.numbers,
        relaxation.units.variable[j],
        relaxation.columns.mirror[j],
    )
    cost = np.zeros(numbers.shape[1])
    cost[j] = sign
    if mirror != NONE:
        cost[mirror] = -sign
    relaxation.program.set_columns(numbers[LOWER], numbers[UPPER], cost)
    if relaxation.run(domain, space.clock) is not Outcome.SOLVED:
        return False
    duals = relaxation.duals * unit
    weight = max(-duals[-1], 0.0) / (size * relaxation.units.objective) if limit < math.inf else 0.0
    # sign z_j >= sign z_j + weight (objective - limit) >= the dual bound - weight limit
    least = relaxation.price(domain, duals, weight, j, sign) - (weight * limit if weight else 0.0)
    if abs(least) < math.inf:
        margin = _MARGIN * unit + 1e-12 * (abs(least) + (weight * abs(limit) if weight else 0.0))
        least = max(least - margin, 0.0) if least >= 0 else least - margin
        if sign > 0:
            domain.lower[j] = min(max(domain.lower[j], least), domain.upper[j])
        else:
            domain.upper[j] = max(min(domain.upper[j], -least), domain.lower[j])
    return True


def tightened_rows(problem: Problem, domain: Domain, point: Floats) -> list[Cut]:
    """Rows that the point breaks once their big coefficients on binaries are cut down to size.

    If a row's body can exceed its limit by at most `excess`, no binary needs a larger coefficient.
    """
    binary = problem.integer & (domain.upper - domain.lower == 1)
    if not binary.any():
        return []
    limits = np.append(problem.row_upper, -problem.row_lower)
    limits[problem.entries.rows] = np.inf
    sides = sparse.csr_array(sparse.vstack([problem.rows, -problem.rows]))
    sides.eliminate_zeros()
    owner = np.repeat(np.arange(len(limits)), np.diff(sides.indptr))
    columns, cells = sides.indices, sides.data

    def sums(terms: Floats) -> Floats:
        return np.bincount(owner, terms, len(limits)).astype(float)

    worst = np.where(cells > 0, domain.upper[columns], domain.lower[columns])
    limits[owner[np.isinf(worst)]], worst[np.isinf(worst)] = np.inf, 0.0
    excess = np.maximum(sums(cells * worst + 1e-12 * np.abs(cells * worst)) - limits, 0.0)
    cut = np.where(binary[columns], np.clip(cells, -excess[owner], excess[owner]), cells)
    shifts = (cut - cells) * worst
    bounds = limits + sums(shifts + 1e-15 * np.abs(shifts))
    broken = np.flatnonzero((excess > 0) & (sums(cut * point[columns]) > bounds + 1e-3 * excess))
    spans = map(slice, sides.indptr[broken], sides.indptr[broken + 1])
    return [
        Cut("coefficient", columns[span], cut[span], bound)
        for span, bound in zip(spans, bounds[broken].tolist())
    ]
