"""Small random problems, and their optimum by enumeration of a grid. No solver code takes part."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.result import Status


def entries(scale, size, owner=OBJECTIVE, weight=1.0):
    """One scale function on every variable."""
    weights, owners = np.full(size, weight, float), np.full(size, owner)
    return Entries((scale,), np.zeros(size, np.int64), np.arange(size), weights, owners)


def squares(matrix, target, weights=None, kind="squared"):
    matrix, count = np.asfortranarray(matrix, float), len(target)
    weights = np.ones(count) if weights is None else np.array(weights, float)
    columns = np.arange(matrix.shape[1])
    return (Loss(kind, matrix, columns, np.array(target, float), weights, np.zeros(count)),)


def arrays(**given):
    """Keywords for `Problem.create`, from lists."""
    made = {name: np.array(values, float) for name, values in given.items()}
    return made | ({"rows": sparse.csr_array(made["rows"])} if "rows" in made else {})


@dataclass
class Case:
    """|y - X x|^2 + wave sin(2 x0) x1 and a term, as a penalty or under a budget, with one row."""

    seed: int
    function: object  # works on arrays
    budgeted: bool
    boxed: bool
    wave: float = 0.0
    integer: bool = False
    factor: float = 1.0  # of the whole objective

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.X = rng.standard_normal((6, 3)) + 2 * np.eye(6, 3)
        self.y = self.X @ rng.uniform(-2, 2, 3) + 0.5 * rng.standard_normal(6)
        self.weights, self.row = rng.uniform(0.5, 2, 3), rng.standard_normal(3)
        self.budget = rng.uniform(0.3, 0.8) * self.weights @ self.function(np.full(3, 1.2))
        self.lower = rng.choice([-2.5, -1.0, 0.0], 3) if self.boxed else np.full(3, -np.inf)
        self.upper = rng.choice([1.0, 2.5], 3) if self.boxed else np.full(3, np.inf)

    def problem(self, scale):
        owner, weights = (
            (1, self.weights) if self.budgeted else (OBJECTIVE, self.weights * self.factor)
        )
        x0, x1 = ("x", 0), ("x", 1)
        wave = ("*", self.factor * self.wave, ("sin", ("*", 2.0, x0)), x1)
        return Problem.create(
            3,
            losses=squares(self.X, self.y, np.full(6, self.factor)),
            entries=entries(scale, 3, owner, weights),
            integer=np.array([False, False, self.integer]),
            formulas={OBJECTIVE: wave} if self.wave else {},
            **arrays(lower=self.lower, upper=self.upper),
            **arrays(rows=[self.row, np.zeros(3)], row_upper=[1, self.budget]),
        )

    def values(self, x, slack=0.0):
        """The objective at each row of x, or infinity where it is not feasible."""
        term = self.function(x) @ self.weights
        value = ((x @ self.X.T - self.y) ** 2).sum(1) + self.wave * np.sin(2 * x[:, 0]) * x[:, 1]
        feasible = (x @ self.row <= 1 + slack) & ((self.lower <= x) & (x <= self.upper)).all(1)
        feasible &= (term <= self.budget + slack) | (not self.budgeted)
        feasible &= (x[:, 2] % 1 == 0) | (not self.integer)
        return self.factor * np.where(feasible, value + term * (not self.budgeted), np.inf)

    def enumerate(self):
        """The best point of a grid, and then of ever finer grids around it."""
        axis = np.arange(-20, 21) / 4
        points = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        moves = np.array(list(itertools.product(range(-5, 6), repeat=3)))
        for step in 2.0 ** -np.arange(3, 20):
            points = points[np.argmin(self.values(points))] + step * moves
        return self.values(points).min()

    def check(self, result):
        known = self.enumerate()
        tolerance = 1e-4 * abs(result.best) + 1e-9
        assert result.status is Status.OPTIMAL, result.notes
        assert abs(self.values(result.point[None], 1e-6)[0] - result.best) <= 1e-5 * tolerance
        assert result.best - tolerance <= result.bound <= known + 0.01 * tolerance
