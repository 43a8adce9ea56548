"""Simulated annealing over the vertices of a small LP, each priced with the true scale functions.

A concave objective is least at a vertex, and so is a linear one under a count. A scale row enters
through a price, which rises while the row is broken and falls while it holds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.dense.program import DenseProgram
from pyomo_ddnorm.hosts.highs.dense.simplex import follow_edge, ratio_test
from pyomo_ddnorm.hosts.highs.dense.tableau import VALUE, Tableau, room
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.hosts.highs.lp.program import TOLERANCE, Outcome
from pyomo_ddnorm.hosts.highs.lp.scaling import Units
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import dot
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import ScaleTable, scale_value
from pyomo_ddnorm.search.clock import Clock

_SWEEPS = 60  # of one run, each with as many trials as there are columns
_HOT, _COLD = 0.35, 0.08  # temperatures, in what the mean nonzero pays
_PACE = 0.1  # by this share a price can change in one sweep
_LEAST_PIVOT = 1e-3


class Accounts(NamedTuple):
    """What each column adds to the scale rows and to the objective, which is the last account."""

    linear: Floats  # [column, account]
    limit: Floats
    unit: Floats  # of each column, and negative if it is the negative part of its variable
    entry_start: Ints
    entry_scale: Ints
    entry_account: Ints
    entry_weight: Floats


class Annealer:
    """A walk on the linear rows of a continuous problem. Each run goes on where the last ended."""

    def __init__(self, problem: Problem, units: Units) -> None:
        entries, height = problem.entries, len(problem.row_upper)
        split = np.intersect1d(
            entries.variable, np.flatnonzero((problem.lower < 0) & (problem.upper > 0))
        )
        self._variable = variable = np.append(np.arange(problem.size), split)
        unit = np.append(units.variable[: problem.size], -units.variable[split])
        self._bounds = np.sort([problem.lower[variable] / unit, problem.upper[variable] / unit], 0)
        self._bounds[0, np.isin(variable, split)] = 0.0
        row_unit = np.append(units.row[:height], units.objective)
        matrix = np.vstack([problem.rows.toarray(), problem.linear])
        matrix = matrix[:, variable] * unit / row_unit[:, None]
        lower, upper = np.array([problem.row_lower, problem.row_upper]) / row_unit[:-1]
        plain, owners = np.setdiff1d(np.arange(height), entries.rows), [*entries.rows, OBJECTIVE]
        self._program = DenseProgram(sparse.csr_array(matrix[plain]), lower[plain], upper[plain])
        column, entry = np.nonzero(variable[:, None] == entries.variable)
        self._accounts = Accounts(
            matrix[owners].T.copy(),
            np.append(upper[entries.rows], np.inf),
            unit,
            np.searchsorted(column, np.arange(len(variable) + 1)),
            entries.scale[entry],
            np.searchsorted(entries.rows, entries.owner[entry] % (height + 1)),
            (entries.weight / row_unit[entries.owner])[entry],
        )
        self._program.set_columns(self._bounds[0], self._bounds[1], matrix[OBJECTIVE])
        self._table, self._prices = entries.table, np.ones(len(owners))
        self._random = np.random.default_rng(0)

    def run(self, clock: Clock) -> Floats | None:
        """Cool once, and return the best vertex on the way that met the scale rows."""
        program, width = self._program, len(self._variable)
        outcome = program.solve(clock)
        lower, upper = self._bounds
        program.set_columns(lower, upper, np.zeros(width))  # later solves only mend rounding
        if outcome is not Outcome.SOLVED or program.tableau is None:
            return None
        draws, best = self._random.random((_SWEEPS, width, 2)), np.zeros(width)
        value = _anneal(program.tableau, self._accounts, self._table, self._prices, draws, best)
        self._prices = self._prices.clip(1e-6, 1e9)
        best[np.abs(best) <= TOLERANCE] = 0.0
        x = np.bincount(self._variable, best * self._accounts.unit).astype(float)
        return x if value < np.inf else None


@inner
def _book(
    accounts: Accounts, table: ScaleTable, v: int, old: float, new: float, sums: Floats
) -> None:
    """Add what the accounts gain when a column goes from one value to another."""
    for a in range(len(sums)):
        sums[a] += accounts.linear[v, a] * (new - old)
    old, new = (abs(old) > TOLERANCE) * old, (abs(new) > TOLERANCE) * new
    for k in range(accounts.entry_start[v], accounts.entry_start[v + 1]):
        scale, unit = accounts.entry_scale[k], accounts.unit[v]
        rise = scale_value(table, scale, new * unit) - scale_value(table, scale, old * unit)
        sums[accounts.entry_account[k]] += accounts.entry_weight[k] * rise


@inner
def _audit(
    variables: Floats, accounts: Accounts, table: ScaleTable, prices: Floats, sums: Floats
) -> float:
    """Add up the accounts afresh, and return what the mean nonzero pays for its scale terms."""
    linear, used = 0.0, 0
    for a in range(len(sums)):
        sums[a] = 0.0
    for v in range(len(accounts.unit)):
        value = variables[v, VALUE]
        _book(accounts, table, v, 0.0, value, sums)
        linear += value * dot(accounts.linear[v], prices)
        used += abs(value) > TOLERANCE and accounts.entry_start[v] < accounts.entry_start[v + 1]
    return (dot(sums, prices) - linear) / max(used, 1)


@inner
def _try_edge(
    tableau: Tableau,
    accounts: Accounts,
    table: ScaleTable,
    prices: Floats,
    column: int,
    most_rise: float,
    change: Floats,
) -> bool:
    """Go to the next vertex along a column, if the priced `change` of the accounts is bearable."""
    variables, entering = tableau.variables, tableau.nonbasic[column]
    way = 1.0 if room(variables, entering, 1.0) > 0.0 else -1.0
    if not room(variables, entering, way) > 0.0:
        return False
    row, length = ratio_test(tableau, column, way)
    if length == np.inf or (row != NONE and abs(tableau.cells[row, column]) < _LEAST_PIVOT):
        return False
    for a in range(len(change)):
        change[a] = 0.0
    for i in range(NONE, len(tableau.basic)):
        v = entering if i == NONE else tableau.basic[i]
        shift = way * length * (1.0 if i == NONE else tableau.cells[i, column])
        if v < len(accounts.unit) and abs(shift) > 1e-12:
            _book(accounts, table, v, variables[v, VALUE], variables[v, VALUE] + shift, change)
    if dot(change, prices) > most_rise:
        return False
    follow_edge(tableau, row, column, way)
    return True


@kernel
def _anneal(
    tableau: Tableau,
    accounts: Accounts,
    table: ScaleTable,
    prices: Floats,
    draws: Floats,
    best: Floats,
) -> float:
    """Write the best vertex, and return its objective, or inf. `draws` are uniform on [0, 1)."""
    sums, change, record, width = np.empty(len(prices)), np.empty(len(prices)), np.inf, len(best)
    for sweep in range(len(draws)):
        heat = _HOT * (_COLD / _HOT) ** (sweep / len(draws))
        heat *= _audit(tableau.variables, accounts, table, prices, sums)
        for k in range(width):
            column, most_rise = (
                int(draws[sweep, k, 0] * width),
                -heat * math.log1p(-draws[sweep, k, 1]),
            )
            moved = _try_edge(tableau, accounts, table, prices, column, most_rise, change)
            feasible = True
            for a in range(len(sums)):
                sums[a] += change[a] if moved else 0.0
                holds = sums[a] <= accounts.limit[a] + TOLERANCE
                if a < len(sums) - 1:
                    prices[a] *= 1.0 - _PACE / width if holds else 1.0 + _PACE / width
                feasible &= holds
            if feasible and sums[-1] < record - TOLERANCE:
                record = sums[-1]
                for v in range(width):
                    best[v] = tableau.variables[v, VALUE]
    return record
