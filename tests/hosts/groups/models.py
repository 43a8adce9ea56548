"""Regressions with groups on untidy data, and their optima by enumeration."""

from itertools import product

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd


def data(seed, rows=24, responses=1):
    """X, Y and the columns of each group: full dummies, powers of years, money, and plain ones."""
    rng = np.random.default_rng(seed)
    year, kind = rng.integers(1990, 2020, rows).astype(float), rng.permutation(rows) % 4
    blocks = [np.eye(4)[kind], np.c_[year, year**2, year**3], 1e6 * rng.random((rows, 2))]
    blocks += [rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1)) for width in (1, 2, 3)]
    blocks.append(np.eye(2)[kind // 2])  # regions, of which the kinds are parts
    X = np.hstack(blocks)
    effects = rng.normal(size=(X.shape[1], responses)) * (rng.random((X.shape[1], 1)) < 0.5)
    Y = standard(X) @ effects + rng.normal(size=(rows, responses)) + 100
    return X, Y, np.split(np.arange(X.shape[1]), np.cumsum([len(b.T) for b in blocks])[:-1])


def standard(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def regression(X, Y, groups, p=2):
    """A model with its loss in m.loss, and the norm of each group."""
    m, responses = pyo.ConcreteModel(), range(Y.shape[1])
    m.x, m.c = pyo.Var(range(X.shape[1]), responses), pyo.Var(responses)
    losses = (dd.squared_loss(X, m.x[:, t], Y[:, t], intercept=m.c[t]) for t in responses)
    m.loss = pyo.Expression(expr=sum(losses))
    return m, [dd.norm([m.x[int(j), :] for j in group], p) for group in groups]


def least_squares(X, Y):
    Z, Y = standard(X), Y - Y.mean(axis=0)
    return float(np.sum((Y - Z @ np.linalg.lstsq(Z, Y, rcond=1e-11)[0]) ** 2))


def enumerated(loss, groups, width, prices, costs, limit):
    """The least of loss(columns) and the prices. A column needs all the groups that hold it."""
    values = []
    for used in map(np.array, product([False, True], repeat=len(groups))):
        if used @ costs <= limit:
            out = [j for group, is_used in zip(groups, used) if not is_used for j in group]
            values.append(loss(np.setdiff1d(np.arange(width), out)) + used @ prices)
    return min(values)
