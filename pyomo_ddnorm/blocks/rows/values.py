"""The few values that each variable needs to take, and what each costs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.rows.network import (
    FUZZ,
    Unsuited,
    find_network,
    flow_limits,
    grid_steps,
)
from pyomo_ddnorm.numerics.arrays import Floats, Ints, runs
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.balances import implied_limits
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.search.propagation import propagate

MOST_VALUES = 10_000
_FARTHEST = 1_000_000
_MOST_NONZEROS = 200_000
_MOST_IN_ALL = 2_000_000


class Values(NamedTuple):
    """Variable j takes x[start[j]:start[j + 1]], in rising order. Some optimum is among these
    points, and keeps the rows within `row_lower` and `row_upper`.

    The problem's optimum is at least the least sum of costs, plus `constant`.
    """

    start: Ints
    variable: Ints
    x: Floats
    cost: Floats
    constant: float
    row_lower: Floats
    row_upper: Floats

    @property
    def box(self) -> Domain:
        return Domain.box(self.x[self.start[:-1]], self.x[self.start[1:] - 1])


def few_values(problem: Problem, most: int = MOST_VALUES) -> Values | None:
    """None if the problem is infeasible. Raises `Unsuited` if a variable may need over `most`."""
    if problem.losses:
        raise Unsuited(f"{problem.objective_name} has a {problem.losses[0].kind}_loss")
    if problem.quadratic is not None:
        raise Unsuited(f"{problem.objective_name} has products of different variables")
    if problem.formulas:
        raise Unsuited(f"{problem.row_name(min(problem.formulas))} is nonlinear beyond its terms")
    if problem.sos:
        raise Unsuited("it has an SOS constraint")
    if (problem.ridge < 0).any():
        raise Unsuited(f"{problem.objective_name} has a square with a negative weight")
    if not problem.size or problem.rows.nnz > _MOST_NONZEROS:
        raise Unsuited(f"it has no variable, or over {_MOST_NONZEROS:,} nonzeros")
    network = find_network(problem)
    domain = Domain.box(problem.lower, problem.upper)
    rows = flatten_rows(problem)
    if not propagate(rows, problem.entries.table, *domain, 10):
        return None
    limits = flow_limits(problem, network, domain)
    step, row_units = grid_steps(problem, network, limits)
    domain = Domain.box(np.maximum(domain.lower, -limits), np.minimum(domain.upper, limits))
    if not propagate(rows, problem.entries.table, *domain, 50):
        return None
    fixed = problem.lower == problem.upper
    first = np.where(fixed, 0.0, np.ceil(domain.lower / step - 1e-6))
    counts = np.where(fixed, 1.0, np.floor(domain.upper / step + 1e-6) - first + 1)
    if (found := np.flatnonzero(~(counts <= most))).size:
        raise Unsuited(f"{problem.variable_name(found[0])} may take over {most:,} values")
    if (found := np.flatnonzero(abs(first) > _FARTHEST)).size:
        raise Unsuited(f"{problem.variable_name(found[0])} is over {_FARTHEST:,} steps from zero")
    if counts.sum() + counts[problem.rows.indices].sum() > _MOST_IN_ALL:
        raise Unsuited(f"its rows hold over {_MOST_IN_ALL:,} values in all")
    if counts.min() < 1:
        return None
    start = np.append(0, np.cumsum(counts)).astype(np.int64)
    variable = np.repeat(np.arange(problem.size), np.diff(start))
    x = (first[variable] + np.arange(start[-1]) - start[variable]) * step[variable]
    x = np.clip(x, problem.lower[variable], problem.upper[variable])
    parts = problem.linear[variable] * x, problem.ridge[variable] * x * x
    penalty = problem.entries.select(problem.entries.owner == OBJECTIVE)
    paid = np.bincount(*term_values(penalty, start, x), len(x)).astype(float)
    sizes = np.maximum.reduceat(abs(parts[0]) + abs(parts[1]) + paid, start[:-1])
    # A vertex is off the grid by no more steps than all data together are. A concave cost changes
    # by no more than twice its size over a step, away from zero, and zero itself costs nothing.
    box = Domain.box(x[start[:-1]], x[start[1:] - 1])
    reach = np.maximum(-box.lower, box.upper) + step
    flows = network.column_part >= 0
    drift = 4 * FUZZ * ((abs(problem.rows) @ reach) / row_units).sum()
    charge = 2 * drift * (sizes + abs(problem.linear) * step)[flows].sum()
    charge += 8 * UNIT * (sizes.sum() + abs(problem.constant))
    if not (np.isfinite(charge) and drift < 1e-3):
        raise Unsuited("its numbers are too large")
    limited = implied_limits(problem, np.flatnonzero(network.junction), box)
    return Values(start, variable, x, sum(parts, paid), problem.constant - charge, *limited)


def term_values(entries: Entries, start: Ints, x: Floats) -> tuple[Ints, Floats]:
    """The values of each entry's variable, one entry after another, and what it pays at each."""
    counts = np.diff(start)[entries.variable]
    each = np.repeat(np.arange(len(entries)), counts)
    places = runs(start[entries.variable], counts)
    return places, replace(entries.select(each), variable=places).values(x)
