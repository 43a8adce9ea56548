"""Sparse fits on untidy data, their optimum in exact fractions, and ways to write them."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import l0, lp, norm, squared_loss


def _offsets(rng, X):
    X[:, ::2] += rng.choice([1e3, 1e5])
    return X, 1e5, 1.0


def _years(rng, X):
    years = rng.integers(1950, 2010) + np.arange(len(X), dtype=float)
    X[:, :3] = np.vander(years, 4, increasing=True)[:, 1:]
    return X, 0.0, 1.0


def _money(rng, X):
    return np.round(np.exp(X / 2) * 10.0 ** rng.integers(0, 9, X.shape[1]), 2), 2e6, 1e5


def _dummies(rng, X):
    X[:, :3] = rng.permutation(len(X))[:, None] % 3 == np.arange(3)
    return X, 20.0, 1.0


DATA = {
    "plain": lambda rng, X: (X, 0.0, 1.0),
    "small": lambda rng, X: (X / 100, 0.0, 1e-2),
    "offsets": _offsets,
    "years": _years,
    "money": _money,
    "dummies": _dummies,
}


@dataclass
class Fit:
    """|X x - y|^2 with at most `limit` nonzeros. The last column is the intercept, and is free."""

    X: np.ndarray
    y: np.ndarray
    limit: int
    units: np.ndarray

    @classmethod
    def random(cls, seed, kind):
        rng = np.random.default_rng([seed, list(DATA).index(kind)])
        X, level, spread = DATA[kind](rng, rng.normal(size=(rng.integers(10, 16), 5)))
        signal = (X - X.mean(0)) / X.std(0) @ rng.choice([0, 1, -2], 5)
        y = level + spread * (signal + rng.normal(size=len(X)) / 2)
        units = 10.0 ** rng.integers(-4, 6, 5)
        return cls(np.c_[X, np.ones(len(X))], y, int(rng.integers(1, 4)), units)

    def misfit(self, x):
        return float(sum((_exact(self.X) @ _exact(x) - _exact(self.y)) ** 2))

    def least_misfits(self):
        """For each number of nonzeros, by Gaussian elimination on the bordered Gram matrix."""
        table = _exact(np.c_[self.X, self.y])
        gram, least = table.T @ table, [math.inf] * 6
        for count in range(6):
            for support in itertools.combinations(range(5), count):
                rest = gram
                for j in (5, *support):
                    if rest[j, j]:
                        rest = rest - np.outer(rest[j], rest[j]) / rest[j, j]
                least[count] = min(least[count], float(rest[6, 6]))
        return least

    def model(self, spelling):
        m = pyo.ConcreteModel()
        m.x, m.rows = pyo.Var(range(6)), pyo.ConstraintList()
        loss, counted = SPELLINGS[spelling](self, m, list(m.x.values()))
        m.rows.add(l0(counted) <= self.limit)
        m.cost = pyo.Objective(expr=loss)
        return m

    def residuals(self, x):
        return [
            sum(map(lambda a, v: float(a) * v, row, x)) - float(y) for row, y in zip(self.X, self.y)
        ]


def _exact(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def _loss(fit, m, x):
    return squared_loss(fit.X, x, fit.y), x[:5]


def _residual_rows(fit, m, x):
    m.r = pyo.Var(range(len(fit.y)))
    for r, miss in zip(m.r.values(), fit.residuals(x)):
        m.rows.add(r == miss)
    return sum(r**2 for r in m.r.values()), x[:5]


def _epigraph(fit, m, x):
    m.t = pyo.Var(bounds=(0, None))
    m.rows.add(m.t >= squared_loss(fit.X, x, fit.y))
    return m.t, x[:5]


def _other_units(fit, m, x):
    m.w = pyo.Var(range(5))
    for j in m.w:
        m.rows.add(m.w[j] == float(fit.units[j]) * x[j])
    return squared_loss(fit.X, x, fit.y), m.w


def _signed_parts(fit, m, x):
    m.part = pyo.Var(range(5), "+-", bounds=(0, None))
    for j in range(5):
        m.rows.add(x[j] + m.part[j, "-"] == m.part[j, "+"])
    return squared_loss(fit.X, x, fit.y), m.part


def _big_m(fit, m, x):
    m.used = pyo.Var(range(5), domain=pyo.Binary)
    for j in range(5):
        m.rows.add(x[j] <= 1e9 * m.used[j])
        m.rows.add(-x[j] <= 1e9 * m.used[j])
    m.rows.add(sum(m.used.values()) <= fit.limit)
    return _loss(fit, m, x)


def _loose_row(fit, m, x):
    m.rows.add(sum(x) >= -1e15)
    return _loss(fit, m, x)


SPELLINGS = {
    "loss": _loss,
    "squares": lambda fit, m, x: (sum(r**2 for r in fit.residuals(x)), x[:5]),
    "lp": lambda fit, m, x: (lp(fit.residuals(x), 2), x[:5]),
    "residual rows": _residual_rows,
    "epigraph": _epigraph,
    "other units": _other_units,
    "signed parts": _signed_parts,
    "big-M": _big_m,
    "loose row": _loose_row,
    "root": lambda fit, m, x: (pyo.sqrt(squared_loss(fit.X, x, fit.y)), x[:5]),
    "norm": lambda fit, m, x: (norm(fit.residuals(x), 2), x[:5]),
}
ROOTED = ("root", "norm")
