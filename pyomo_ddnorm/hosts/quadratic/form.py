"""The problem as the kernels want it: rows that are equalities or scale constraints."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.quadratic.relaxation.objective import SmoothObjective, smooth_objective
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.logic import Binaries, Switched
from pyomo_ddnorm.problem.copies import one_atom_each
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import NO_HOLE
from pyomo_ddnorm.search.clock import Clock


@dataclass(frozen=True, eq=False)
class Form:
    """`shell` holds the bounds, rows and scale terms, and `objective` the smooth part.

    Variable j stands for the problem's variable origin[j], or for none if that is -1. The
    problem's other variables are zero. It is a copy of the problem's variable copy_of[j], unless
    that is -1. Beyond its ridge, a variable borrows at most `lendable` times its own curvature.
    `least`, `logic`, `limits` and `binaries` are those of a `Switched`.
    """

    shell: Problem
    objective: SmoothObjective
    origin: Ints
    copy_of: Ints
    original_size: int
    least: Floats
    logic: Any
    limits: Floats
    binaries: Binaries | None
    lendable: float = math.inf

    @property
    def is_switched(self) -> Bools:
        """The variables that have a least size, or a part in the logic."""
        return (self.least > 0) | marked(self.shell.size, self.logic.indices)

    def to_problem(self, x: Floats) -> Floats:
        point = self._spread(x)
        if self.binaries is not None:
            self.binaries.restore(point)
        return point

    def _spread(self, x: Floats, fill: float = 0.0) -> Floats:
        point = np.full(self.original_size, fill)
        own = self.origin >= 0
        point[self.origin[own]] = x[own]
        return point

    def domain_of(self, own: Domain) -> Domain:
        """In the problem's variables. A branch on a copy also narrows the variable it copies."""
        spread = self._spread
        copies = np.flatnonzero(self.copy_of >= 0)
        domain = Domain(spread(own.lower), spread(own.upper), spread(own.hole, NO_HOLE))
        domain.narrow(self.copy_of[copies], own.select(copies))
        if self.binaries is not None:  # their columns hold only their idle parts
            domain.upper[self.binaries.columns] = 1.0
        return domain

    def from_problem(self, point: Floats) -> Floats:
        """Each added variable is defined by one row, in which its coefficient is -1."""
        x = np.where(self.origin >= 0, point[self.origin], 0.0)
        if (self.origin < 0).any():
            residuals = self.shell.rows @ x - self.shell.row_upper
            x = np.where(self.origin >= 0, x, -(self.shell.rows.T @ residuals))
        return x

    def restricted(self, kept: Ints) -> "Form":
        """The form with every other variable at zero."""
        shell = self.shell
        position = np.full(self.shell.size, -1)
        position[kept] = np.arange(len(kept))
        entries = shell.entries.select(position[shell.entries.variable] >= 0)
        smaller = Problem.create(
            len(kept),
            lower=shell.lower[kept],
            upper=shell.upper[kept],
            integer=shell.integer[kept],
            rows=shell.rows[:, kept],
            row_lower=shell.row_lower,
            row_upper=shell.row_upper,
            entries=replace(entries, variable=position[entries.variable]),
        )
        return replace(
            self,
            shell=smaller,
            objective=self.objective.restricted(kept),
            origin=self.origin[kept],
            copy_of=self.copy_of[kept],
            least=self.least[kept],
            logic=self.logic[:, kept],
        )


def _lifted(problem: Problem) -> tuple[Problem, Ints]:
    """The problem with a slack for each linear inequality, and then a copy of a variable for each
    further power or logarithm on it. Also returns the variables that were copied.
    """
    n = problem.size
    count = len(problem.row_upper)
    inequalities = np.flatnonzero(problem.row_lower < problem.row_upper)
    slack_rows = np.setdiff1d(inequalities, problem.entries.rows)
    entries, sources = one_atom_each(problem.entries, n + len(slack_rows))
    added = len(slack_rows) + len(sources)
    if not added:
        return problem, sources
    copy_rows = count + np.arange(len(sources))
    old = sparse.coo_array(problem.rows)
    values = np.r_[old.data, np.ones(len(sources)), -np.ones(added)]
    places = (
        np.r_[old.row, copy_rows, slack_rows, copy_rows],
        np.r_[old.col, sources, n : n + added],
    )
    sides = [np.pad(side, (0, len(sources))) for side in (problem.row_lower, problem.row_upper)]
    sides[0][slack_rows] = sides[1][slack_rows] = 0.0
    quadratic = problem.quadratic
    if quadratic is not None:
        quadratic = sparse.block_diag([quadratic, sparse.csr_array((added, added))], "csr")
    lifted = replace(
        problem,
        lower=np.r_[problem.lower, problem.row_lower[slack_rows], problem.lower[sources]],
        upper=np.r_[problem.upper, problem.row_upper[slack_rows], problem.upper[sources]],
        integer=np.pad(problem.integer, (0, added)),
        linear=np.pad(problem.linear, (0, added)),
        ridge=np.pad(problem.ridge, (0, added)),
        quadratic=quadratic,
        rows=sparse.csr_array((values, places), shape=(count + len(sources), n + added)),
        row_lower=sides[0],
        row_upper=sides[1],
        entries=entries,
    )
    return lifted, sources


def standard_form(
    switched: Switched, memory: dict[str, Any], clock: Clock, stream: bool = False
) -> Form:
    original_size = switched.problem.size
    problem, sources = _lifted(switched.problem)
    objective = smooth_objective(problem, memory, lambda: clock.expired, stream)
    fields = ("lower", "upper", "integer", "rows", "row_lower", "row_upper", "entries")
    shell = Problem.create(problem.size, **{name: getattr(problem, name) for name in fields})
    origin = np.arange(problem.size)
    origin[original_size:] = -1
    copy_of = np.pad(sources, (problem.size - len(sources), 0), constant_values=-1)
    least = np.pad(switched.least, (0, problem.size - original_size))
    logic = switched.logic.copy()
    logic.resize((len(switched.limits), problem.size))
    domains = least, logic, switched.limits, switched.binaries
    return Form(shell, objective, origin, copy_of, original_size, *domains)


def owner_rows(shell: Problem) -> Ints:
    """Each entry's row, counting the objective as the last."""
    return np.where(shell.entries.owner == OBJECTIVE, len(shell.row_upper), shell.entries.owner)
