"""Both LP solvers against scipy's, as one LP goes through every kind of change."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ddnorm.hosts.highs.dense.program import DenseProgram
from pyomo_ddnorm.hosts.highs.lp.program import HighsProgram, Outcome
from pyomo_ddnorm.search.clock import Clock

HEIGHT, WIDTH = 8, 12


class Example:
    """An LP in plain arrays, beside the program that holds it. Whole numbers make it degenerate."""

    def __init__(self, seed, build):
        self.rng = np.random.default_rng(seed)
        self.matrix, self.upper = self.draw(HEIGHT, WIDTH), self.rng.integers(0, 4, HEIGHT) * 1.0
        self.lower = np.where(np.arange(HEIGHT) < 3, self.upper - np.arange(HEIGHT) % 2, -np.inf)
        self.program = build(sparse.csr_array(self.matrix), self.lower, self.upper)
        self.set_columns()

    def draw(self, *shape):
        return self.rng.integers(-3, 4, shape) * (self.rng.random(shape) < 0.5) * 1.0

    def set_columns(self):
        self.low = self.rng.choice([-np.inf, -2, 0], WIDTH, p=[0.1, 0.3, 0.6])
        self.high = self.rng.choice([np.inf, 3, 0], WIDTH, p=[0.2, 0.6, 0.2])
        self.cost = self.draw(WIDTH)
        self.program.set_columns(self.low, self.high, self.cost)

    def add_rows(self):
        rows, upper = self.draw(2, WIDTH), self.rng.uniform(0, 3, 2)
        assert self.program.add_rows(upper, *rows.nonzero(), rows[rows != 0])
        self.matrix, self.upper = np.vstack([self.matrix, rows]), np.append(self.upper, upper)
        self.lower = np.append(self.lower, [-np.inf] * 2)

    def delete_rows(self):
        doomed = HEIGHT + np.flatnonzero(self.rng.random(len(self.upper) - HEIGHT) < 0.6)
        self.program.delete_rows(doomed)
        parts = self.matrix, self.lower, self.upper
        self.matrix, self.lower, self.upper = (np.delete(part, doomed, 0) for part in parts)

    def change_rows(self):
        rows, columns = np.repeat([4, 5], WIDTH), np.tile(np.arange(WIDTH), 2)
        self.matrix[rows, columns], self.upper[4] = self.draw(2 * WIDTH), self.rng.integers(-1, 4)
        self.program.set_cells(rows, columns, self.matrix[rows, columns])
        self.program.set_row_upper(4, self.upper[4])

    def dual_value(self, duals, cost):
        slopes = np.append(cost - duals @ self.matrix, duals)
        ends = np.where(
            slopes > 0, np.append(self.low, self.lower), np.append(self.high, self.upper)
        )
        return slopes[abs(slopes) > 1e-9] @ ends[abs(slopes) > 1e-9]

    def check(self):
        rows = LinearConstraint(self.matrix, self.lower, self.upper)
        bounds, options = Bounds(self.low, self.high), {"presolve": False}
        known = milp(self.cost, constraints=rows, bounds=bounds, options=options)
        outcome = self.program.solve(Clock())
        assert outcome.value == {0: "solved", 2: "infeasible", 3: "unbounded"}[known.status]
        if outcome is Outcome.SOLVED:
            x, duals = self.program.solution()
            assert np.concatenate([*rows.residual(x), *bounds.residual(x)]).min() > -1e-8
            assert self.cost @ x == pytest.approx(known.fun, abs=1e-7)
            assert self.dual_value(duals, self.cost) == pytest.approx(known.fun, abs=1e-7)
        elif outcome is Outcome.INFEASIBLE:
            assert self.dual_value(self.program.dual_ray(), 0) > 1e-9
        else:
            assert self.cost @ self.program.primal_ray() < 0
        return outcome


@pytest.mark.parametrize(("dense", "few_cells"), [(True, 99), (False, 99), (False, 0)])
def test_every_change_leads_to_the_right_answer_and_its_proof(monkeypatch, dense, few_cells):
    monkeypatch.setattr("pyomo_ddnorm.hosts.highs.lp.program._FEW_CELLS", few_cells)
    outcomes = set()
    for seed in range(15):
        lp = Example(seed, DenseProgram if dense else lambda *lp: HighsProgram(*lp, False))
        changes = lp.set_columns, lp.add_rows, lp.delete_rows, lp.change_rows
        for k in lp.rng.integers(len(changes), size=40):
            changes[k]()
            outcomes.add(outcome := lp.check())
            assert (lp.program.tableau is not None) == (dense and outcome is not Outcome.UNBOUNDED)
    assert len(outcomes) == 3


@pytest.mark.parametrize("error", [1e-8, 1.0, np.nan])
def test_a_spoilt_tableau_is_noticed_and_rebuilt(error):
    lp = Example(0, DenseProgram)
    while lp.check() is not Outcome.SOLVED:
        lp.set_columns()
    lp.program.tableau.cells[2, 3] += error
    assert lp.check() is Outcome.SOLVED
    tableau = lp.program.tableau
    probe = tableau.variables.probe
    assert tableau.cells @ probe[tableau.nonbasic] == pytest.approx(probe[tableau.basic], abs=1e-12)
