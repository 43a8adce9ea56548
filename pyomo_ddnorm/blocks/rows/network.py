"""A proof that some optimum has its continuous variables on a grid.

Fix the integer variables. If the continuous ones are then flows in a network, every vertex is a
whole multiple of the data's common unit, as the matrix is totally unimodular. If their costs are
concave on each side of zero, some optimum is a vertex of the part in one orthant.

Data such as 0.1 are on their grid only to within `FUZZ`. The vertices then move by as little, and
`values.py` charges for that.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.balances import activity_ranges, balancing_factors
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes

FUZZ = 1e-14  # relative
_MOST_PARTS, _MOST_UNITS = 10_000, 1e12  # units in the least datum, and least data in the largest


class Unsuited(Exception):
    """Why the values of a problem's variables are not provably few."""


class Network(NamedTuple):
    """Row i times row_factor[i] has coefficients of 1 and -1 in the flows x * column_factor.

    Rows that hold two flows or more are *junctions*, and a flow leaves one and enters another. A
    row with a single flow is a bound on it. Parts are numbered, and -1 is outside the network.
    """

    row_factor: Floats
    column_factor: Floats
    junction: Bools
    row_part: Ints
    column_part: Ints


def find_network(problem: Problem) -> Network:
    """The network of the continuous variables, whose costs must be concave."""
    flows = ~problem.integer & (problem.lower < problem.upper)
    entries = problem.entries
    bent = (scale_shapes(entries.table) != CONCAVE)[entries.scale] | (entries.owner != OBJECTIVE)
    bent |= ~np.array([scale.exact for scale in entries.scales], bool)[entries.scale]
    curved = problem.ridge != 0
    curved[entries.variable[bent]] = True
    if (found := np.flatnonzero(curved & flows)).size:
        raise Unsuited(
            f"{problem.variable_name(found[0])} is continuous, and not just in a concave cost"
        )
    nonzeros = sparse.coo_array(problem.rows)
    limited = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    used = flows[nonzeros.col] & (nonzeros.data != 0) & limited[nonzeros.row]
    row, column, data = nonzeros.row[used], nonzeros.col[used], nonzeros.data[used]
    counts = np.bincount(row, minlength=len(limited))
    if (found := entries.rows[counts[entries.rows] > 0]).size:
        raise Unsuited(f"{problem.row_name(found[0])} has both a term and a continuous variable")
    joins = counts[row] > 1
    if (found := np.flatnonzero(np.bincount(column[joins]) > 2)).size:
        raise Unsuited(
            f"{problem.variable_name(found[0])} is in more rows than a flow in a network is"
        )
    matrix = sparse.csr_array((data[joins], (row[joins], column[joins])), nonzeros.shape)
    row_factor, row_part = balancing_factors(matrix)
    net, gross = row_factor @ matrix, abs(row_factor) @ abs(matrix)
    passing = np.bincount(column[joins], minlength=problem.size) == 2
    lowest = np.full(problem.size, len(limited))
    np.minimum.at(lowest, column[joins], row_part[row[joins]])
    broken = (
        joins
        & passing[column]
        & (~(abs(net) <= FUZZ * gross / 2)[column] | (lowest[column] != row_part[row]))
    )
    if (found := row[broken]).size:
        raise Unsuited(f"{problem.row_name(found[0])} is not the balance of a node in a network")
    column_factor = np.ones(problem.size)
    column_part = np.full(problem.size, -1)
    column_part[flows] = len(limited) + np.arange(flows.sum())  # if it meets no junction
    column_factor[column[joins]] = np.abs(row_factor[row] * data)[joins]
    column_part[column[joins]] = row_part[row[joins]]
    row_factor[row[~joins]] = (column_factor[column] / data)[~joins]
    row_part[row[~joins]] = column_part[column[~joins]]
    return Network(row_factor, column_factor, counts > 1, row_part, column_part)


def flow_limits(problem: Problem, network: Network, domain: Domain) -> Floats:
    """For each variable, a size that some optimum keeps within.

    Take an optimum with the least total flow. A flow in it cannot shrink, so all that lead to it,
    or all that it leads to, are junctions that need it or flows that are held where they are.
    """
    flows = network.column_part >= 0
    limits = np.full(problem.size, np.inf)
    if not flows.any():
        return limits
    least, most = activity_ranges(problem.rows * ~flows, domain)
    above, below = np.fmax([problem.row_lower - least, most - problem.row_upper], 0.0)
    needs = np.where(network.row_factor > 0, [above, below], [below, above])
    needs[:, ~network.junction] = needs[:, ~network.junction].max(axis=0)
    nearest = np.abs(np.clip(0.0, problem.lower, problem.upper))
    rising = np.where(problem.linear < 0, domain.upper, 0.0)
    falling = np.where(problem.linear > 0, -domain.lower, 0.0)
    held = np.maximum(nearest, np.maximum(rising, falling)) * network.column_factor
    rows = network.row_part >= 0
    parts = network.column_part.max() + 1
    total = np.bincount(network.column_part[flows], held[flows], parts) + 0.0
    needs = needs[:, rows] * abs(network.row_factor[rows])
    total += np.max([np.bincount(network.row_part[rows], need, parts) for need in needs], axis=0)
    limits[flows] = total[network.column_part[flows]] / network.column_factor[flows]
    return limits * (1 + 1e-9)


def grid_steps(problem: Problem, network: Network, limits: Floats) -> tuple[Floats, Floats]:
    """Some optimum has each variable at a whole multiple of its step, and within its limit.

    Also returns the unit of each row, which is infinite where no datum is off its grid.
    """
    nonzeros = sparse.coo_array(problem.rows)
    flows = network.column_part >= 0
    fixed = ~flows & ~problem.integer
    moved = problem.rows @ np.where(fixed, problem.lower, 0.0)
    whole = problem.integer[nonzeros.col]
    parts = [network.row_part[nonzeros.row[whole]]]
    data = [(network.row_factor[nonzeros.row] * nonzeros.data)[whole]]
    for side in problem.row_lower, problem.row_upper:
        parts.append(network.row_part[np.isfinite(side)])
        data.append((side - moved)[np.isfinite(side)] * network.row_factor[np.isfinite(side)])
    for bound in problem.lower, problem.upper:
        binds = np.isfinite(bound) & (np.abs(bound) <= limits)
        parts.append(network.column_part[binds])
        data.append((bound * network.column_factor)[binds])
    part = np.concatenate(parts)
    datum = np.abs(np.concatenate(data))
    used = (part >= 0) & (datum > 0)
    order = np.argsort(part[used], kind="stable")
    names, starts = np.unique(part[used][order], return_index=True)
    units = np.ones(network.column_part.max() + 2)  # the last is that of the integers
    units[names] = [_common_unit(own) for own in np.split(datum[used][order], starts)[1:]]
    factors = np.append(network.row_factor[network.row_part >= 0], network.column_factor)
    exact = (abs(np.frexp(factors)[0]) == 0.5).all() and not moved.any()
    exact &= not np.fmod(datum[used], units[part[used]]).any()
    with np.errstate(divide="ignore"):
        row_units = units[network.row_part] / abs(network.row_factor * (not exact))
    return units[network.column_part] / network.column_factor, row_units


def _common_unit(data: Floats) -> float:
    least = float(data.min())
    parts = 1
    for ratio in np.unique(data / least).tolist():
        near = Fraction(min(ratio, _MOST_UNITS)).limit_denominator(_MOST_PARTS)
        parts = math.lcm(parts, near.denominator)
        if parts > _MOST_PARTS or not abs(near - min(ratio, 2 * _MOST_UNITS)) <= FUZZ * near:
            raise Unsuited("the limits and bounds of its network have no common unit")
    return least / parts
