"""The proof that a problem is unbounded: a feasible point, and a ray on which the objective falls.

Far out, a scale function grows as its final slope times the size, plus something smaller. So a row
holds in the end if it falls at those slopes, or if it is level and its terms are straight by then.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.lp import solve_lp
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.pieces import C0, FORM, POLYNOMIAL
from pyomo_ddnorm.scales.shapes import final_slopes
from pyomo_ddnorm.search.clock import Clock

_LEVEL, _FALLING = 1e-13, 1e-9  # relative to the terms of a rate


def falls_without_end(
    model: Separable, units: Units, z: Floats, paid: Floats, clock: Clock
) -> bool:
    """Whether there is such a ray from the feasible point z.

    `paid` guides the search: it is what each entry is expected to pay, without its weight.
    """
    problem = model.problem
    entries = model.problem.entries
    rates, can_move = _rates(model, units)
    sides = np.column_stack([entries.variable, entries.variable + problem.size])  # in `rates`
    values = entries.values(z)
    rises = _final_rises(model, z)
    affordable = (
        rises <= np.maximum(entries.weight * paid - values, 0.0)[:, None] + 1e-9 * values[:, None]
    )
    falling = np.isin(np.arange(len(problem.row_upper)), entries.rows)
    while True:  # a row that cannot fall must stay level, which pins some of its entries
        level = np.append(~falling, False)[entries.owner]
        can_move[sides[level[:, None] & ~affordable]] = False
        ray = _find_ray(model, rates, can_move, falling, clock)
        if ray is None:
            return False
        rate = rates @ ray
        size = abs(rates) @ ray
        falls = rate < -_FALLING * size
        if (falls[:-1] >= falling).all():
            break
        falling &= falls[:-1]
    moved = np.where(level[:, None] & (ray.take(sides) > 0), np.maximum(rises, 0.0), 0.0).sum(
        axis=1
    )
    final = problem.activities(z) + np.bincount(entries.owner + 1, moved, len(rate))[1:]
    return bool(
        falls[OBJECTIVE]
        and (rate <= _LEVEL * size)[:-1][problem.row_upper < np.inf].all()
        and (rate >= -_LEVEL * size)[:-1][problem.row_lower > -np.inf].all()
        and (final <= problem.row_upper + problem.row_tolerance)[entries.rows].all()
    )


def _rates(model: Separable, units: Units) -> tuple[Any, Bools]:
    """How fast the rows, and last the objective, grow in the end, and which moves are allowed.

    Column j raises variable j by one unit, and column size + j lowers it.
    """
    problem = model.problem
    entries = model.problem.entries
    size = model.problem.size
    linear = sparse.vstack([problem.rows, sparse.csr_array(problem.linear[None])])
    slopes = (entries.weight[:, None] * final_slopes(entries.table)[entries.scale]).ravel()
    sides = (entries.variable[:, None] + [0, size]).ravel()
    steep = slopes == np.inf
    owners = np.append(np.repeat(entries.owner, 2), np.full(size, OBJECTIVE)) % linear.shape[0]
    terms = sparse.csr_array(
        (
            np.append(np.where(steep, 0.0, slopes), model.softplus),
            (owners, np.append(sides, np.arange(size))),
        ),
        (linear.shape[0], 2 * size),
    )
    can_move = np.append(problem.upper == np.inf, problem.lower == -np.inf) & np.tile(
        problem.ridge == 0, 2
    )
    can_move[sides[steep]] = False
    rates = (sparse.hstack([linear, -linear]) + terms) @ sparse.diags(np.tile(units.variable, 2))
    return sparse.csr_array(
        sparse.diags(1 / np.append(units.row, units.objective)) @ rates
    ), can_move


def _final_rises(model: Separable, z: Floats) -> Floats:
    """For each entry and side, how far its final line lies above it at z, or inf if it has none."""
    entries = model.problem.entries
    last = entries.table.pieces[entries.table.first[1:] - 1].reshape(-1, 2, 8)[entries.scale]
    slopes = final_slopes(entries.table)[entries.scale]
    straight = (last[..., FORM] == POLYNOMIAL) & (slopes < np.inf)
    line = last[..., C0] + np.where(straight, slopes, 0.0) * z[entries.variable, None] * [1, -1]
    return np.where(straight, entries.weight[:, None] * line - entries.values(z)[:, None], np.inf)


def _find_ray(
    model: Separable, rates: Any, can_move: Bools, falling: Bools, clock: Clock
) -> Floats | None:
    """A ray that lowers the objective, and as many of the `falling` rows as any ray can."""
    problem = model.problem
    count = int(falling.sum())
    upper = np.append(np.where(problem.row_upper < np.inf, 0.0, np.inf), -1.0)
    lower = np.append(np.where(problem.row_lower > -np.inf, 0.0, -np.inf), -np.inf)
    margins = sparse.identity(len(upper), format="csr")[:, np.flatnonzero(falling)]
    most = np.append(np.where(can_move, np.inf, 0.0), np.ones(count))
    solved = solve_lp(
        np.append(np.zeros(len(can_move)), -np.ones(count)),
        sparse.hstack([rates, margins]),
        (lower, upper),
        (np.zeros(len(most)), most),
        clock,
    )
    if solved is None:
        return None
    net = solved.x[: problem.size] - solved.x[problem.size : len(can_move)]
    net[np.abs(net) < 1e-12 * np.abs(net).max()] = 0.0
    return np.maximum(np.append(net, -net), 0.0) * can_move
