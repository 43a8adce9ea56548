"""The LP relaxation of a separable problem, on one domain after another."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.highs.dense.basics import shrink_basics
from pyomo_ddnorm.hosts.highs.dense.program import DenseProgram, new_program
from pyomo_ddnorm.hosts.highs.lp.certificate import Certifier
from pyomo_ddnorm.hosts.highs.lp.columns import lay_out, read_point
from pyomo_ddnorm.hosts.highs.lp.lagrangian import shrink_domain
from pyomo_ddnorm.hosts.highs.lp.loading import Staging
from pyomo_ddnorm.hosts.highs.lp.magnify import MAGNIFICATION, magnified
from pyomo_ddnorm.hosts.highs.lp.pool import CutPool
from pyomo_ddnorm.hosts.highs.lp.pricing import flatten_terms
from pyomo_ddnorm.hosts.highs.lp.program import (
    LONG,
    REMEDIES,
    TOLERANCE,
    Outcome,
    Program,
    solve_cost,
)
from pyomo_ddnorm.hosts.highs.lp.scaling import choose_units
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.domain import Domain

_SHORTFALL = 1e-9  # of the LP's value: a bound that is lower by more is worth repairing
_PIVOTS_PER_SOLVE = 15  # `solves` measures work, so a long solve counts as several
_NO_ENTRIES = np.zeros(0, np.int64)


class Relaxation:
    """After a solve, `point` is the LP's solution and `bound` is what its duals prove."""

    def __init__(
        self,
        model: Separable,
        domain: Domain,
        value: float,
        chords: Bools,
        lifted: Ints = _NO_ENTRIES,
    ) -> None:
        """Later domains must lie inside `domain`. See `choose_units` and `lay_out` for the rest."""
        model = _with_free_rows(model, len(lifted))
        problem = model.problem
        self.model = model
        self.table = problem.entries.table
        self.value = value
        self.chords = chords
        self.lifted = lifted
        self.units = choose_units(model, domain, value)
        self.columns = lay_out(model, domain, self.units, chords, lifted)
        self.terms, self.prices = flatten_terms(model, self.units)
        self._staging = Staging(model, self.columns, self.units, domain)
        matrix = self._staging.matrix
        self.numbers = self._staging.numbers
        lower, upper = self.terms.row_lower, self.terms.row_upper
        self.program = new_program(matrix, lower, upper, often_cut=len(model.smooth) > 0)
        self.is_small = isinstance(self.program, DenseProgram)
        self.solve_cost = solve_cost(matrix)
        self.pool = CutPool(self.program, self.columns, matrix.shape[0])
        self.certifier = Certifier(self.terms, self.prices, self.table, self.pool)
        self.point, self.bound = np.zeros(len(self.columns.unit)), -np.inf
        self.values, self.duals = np.zeros(matrix.shape[1]), np.zeros(matrix.shape[0])
        self.solves = 0

    def load(self, domain: Domain) -> None:
        """Put a domain into the LP."""
        self._staging.write(domain)
        self._staging.load(self.program)

    def solve(self, domain: Domain, clock: Any) -> Outcome:
        """Solve on a domain. INFEASIBLE comes with a proof, and a doubtful end is tried again."""
        self.load(domain)
        self.bound = -np.inf
        for remedy in range(REMEDIES + 1):
            outcome = self.run(domain, clock, remedy)
            outcome = self._prove(outcome, self.program, domain)
            if self.bound > -np.inf or outcome is Outcome.UNBOUNDED or clock.expired:
                break
            if outcome is Outcome.SOLVED and self.solve_cost > LONG:
                break
        return outcome

    def refine(self, domain: Domain, clock: Any) -> Outcome:
        """After a solve that has found a point, solve again to a much finer tolerance."""
        program = magnified(self.program.rows(), self.numbers, self.values)
        self.solves += 1
        outcome = program.solve(clock)
        if outcome is Outcome.SOLVED:
            steps, self.duals = program.solution()
            self.values = self.values + steps / MAGNIFICATION
            self.pool.record(self.duals)
            self.read(domain, TOLERANCE / MAGNIFICATION)
        return self._prove(outcome, program, domain)

    def _prove(self, outcome: Outcome, program: Program, domain: Domain) -> Outcome:
        """Set `bound`. A claim of infeasibility that has no proof is a failure."""
        if outcome is Outcome.SOLVED:
            unit = self.units.objective
            value = self._value()
            slack = _SHORTFALL * (abs(value) + unit)
            self.bound = self.certifier.prove(domain, self.duals * unit, 1.0, value, slack)
            self.bound += self.model.problem.constant
        elif outcome is Outcome.INFEASIBLE:
            if not self._proves_infeasible(program.dual_ray(), domain):
                return Outcome.FAILED
            self.bound = np.inf
        return outcome

    def run(self, domain: Domain, clock: Any, remedy: int = 0) -> Outcome:
        """Solve what is loaded, and prove nothing."""
        outcome = self.program.solve(clock, remedy)
        self.solves += 1 + self.program.pivots // _PIVOTS_PER_SOLVE
        if outcome is Outcome.SOLVED:
            self.values, self.duals = self.program.solution()
            self.pool.record(self.duals)
            self.read(domain, TOLERANCE)
        return outcome

    def find_point(self, domain: Domain, clock: Any) -> Outcome:
        """Any point of the LP, whatever it costs."""
        self.load(domain)
        self.program.set_columns(self.numbers.lower, self.numbers.upper, 0 * self.numbers.cost)
        return self.run(domain, clock)

    @property
    def intercept(self) -> float:
        """What the loaded chords add to the LP's objective, in its units."""
        return float(self._staging.forced[-1])

    def read(self, domain: Domain, noise: float) -> None:
        read_point(self.columns, domain, self._staging.lines, self.values, noise, self.point)

    def shrink(self, domain: Domain, limit: float) -> None:
        """After `solve`, drop parts of the domain where the objective is above `limit`."""
        if -np.inf < self.bound <= limit < np.inf:
            shrink_domain(self.terms, self.prices, limit - self.bound, domain)

    def shrink_basics(self, domain: Domain, limit: float) -> None:
        """After `solve` and `shrink`, do the same for basic variables, if the LP is small."""
        tableau = self.program.tableau
        if tableau is None or not -np.inf < self.bound <= limit < np.inf:
            return
        self._staging.write(domain)
        level = (limit - self.model.problem.constant) / self.units.objective - self.intercept
        shrink_basics(self.columns, tableau, self.numbers, self.duals, level, domain)

    def staleness(self, domain: Domain) -> float:
        """How much more the last solution costs with the chords of a smaller domain."""
        self._staging.write(domain)
        return self.value_found() - self.bound

    def value_found(self) -> float:
        """The LP's own objective at its last solution, which is no proof."""
        return self._value() + self.model.problem.constant

    def _value(self) -> float:
        return float(self.numbers.cost @ self.values + self.intercept) * self.units.objective

    def _proves_infeasible(self, ray: Floats | None, domain: Domain) -> bool:
        """Farkas's lemma: with no objective, any positive bound is a contradiction."""
        if ray is None:
            return False
        self.pool.record(ray)
        least = 1e-14 * np.abs(ray).max(initial=0.0)
        return self.certifier.prove(domain, ray, 0.0, 2 * least, least) > least

    def direction(self) -> Floats | None:
        """How the point moves along the ray of an unbounded LP."""
        ray = self.program.primal_ray()
        layout = self.columns
        if ray is None or not ray.any():
            return None
        ray = np.append(np.where(np.abs(ray) > 1e-12 * np.abs(ray).max(), ray, 0.0), 0.0)
        return (ray[layout.column] - ray[layout.mirror]) * layout.unit / np.abs(ray).max()


def _with_free_rows(model: Separable, count: int) -> Separable:
    """Room for the chords of lifted entries. The Lagrangian sees these rows as empty."""
    if not count:
        return model
    problem = model.problem
    free = np.full(count, np.inf)
    rows = sparse.csr_array(sparse.vstack([problem.rows, sparse.csr_array((count, problem.size))]))
    lower, upper = np.append(problem.row_lower, -free), np.append(problem.row_upper, free)
    return replace(model, problem=replace(problem, rows=rows, row_lower=lower, row_upper=upper))
