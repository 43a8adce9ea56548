"""Regressions with each loss, over single features and over groups."""

from typing import Any

import numpy as np

import pyomo_ddnorm as dd
from benchmarks.cases.synthetic import Design
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables


def data(random: Any, rows: int, columns: int, true: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, and a noisy response of variance 1."""
    X, y = Design(rows, columns, true, 0.7, 2, int(random.integers(1000))).dense()
    return X, y / y.std()


def _loss(kind: str, X: np.ndarray, x: list[Any], y: np.ndarray) -> Any:
    match kind:
        case "logistic":
            return dd.logistic_loss(X, x, np.sign(y))
        case "poisson":
            return dd.poisson_loss(X, x, np.round(np.exp(y)))
        case "huber":
            return dd.huber_loss(X, x, y, 0.5)
        case "quantile":
            return dd.quantile_loss(X, x, y, 0.7)
    return dd.squared_loss(X, x, y)


def _clipped_square(residual: float) -> float:
    return min(residual**2, 2.0)


def fit(
    m: Any,
    random: Any,
    shape: tuple[int, int],
    loss: str = "squared",
    k: int | None = None,
    lam: float | None = None,
    ridge: float = 0.0,
    group: int = 1,
    signed: bool = True,
) -> None:
    """At most k features or groups, or else MCP at lam on each."""
    X, y = data(random, *shape, true=8)
    x = variables(m, "x", shape[1], bounds=(None if signed else 0, None))
    entries = x
    if group > 1:
        entries = [dd.norm(x[j : j + group], 2) for j in range(0, len(x), group)]
    cost = _loss(loss, X, x, y) + ridge * squares(x)
    if k is None:
        cost += 2 * len(y) * dd.mcp(entries, lam, 3)
    else:
        m.rows.add(dd.l0(entries) <= k)
    minimise(m, cost)


def outliers(m: Any, random: Any, rows: int) -> None:
    """A plane through data of which an eighth is wild, under a loss of the user's own."""
    X, y = data(random, rows, 3, true=3)
    y[::8] += 6
    x = variables(m, "x", 3, bounds=(-5, 5))
    minimise(m, dd.scale([dot(a, x) - float(b) for a, b in zip(X, y)], _clipped_square))


FITS = {
    "subset": Written(fit, shape=(150, 60), k=8),
    "mcp": Written(fit, shape=(200, 60), lam=0.05),
    "positive": Written(fit, shape=(100, 70), k=7, signed=False),
    "wide": Written(fit, shape=(100, 1000), k=5, ridge=60),
    "wide-little-ridge": Written(fit, shape=(30, 700), k=1, ridge=0.01, signed=False),
    "tall": Written(fit, shape=(900, 650), k=8, ridge=200),
    "logistic": Written(fit, shape=(200, 30), loss="logistic", k=5, ridge=1),
    "poisson": Written(fit, shape=(200, 30), loss="poisson", k=5, ridge=1),
    "huber": Written(fit, shape=(150, 30), loss="huber", k=5, ridge=1),
    "outliers": Written(outliers, rows=16),
}
GROUPS = {
    "triples": Written(fit, shape=(200, 90), k=6, group=3),
    "tens": Written(fit, shape=(400, 280), k=5, group=10),
    "triples-mcp": Written(fit, shape=(150, 30), lam=0.1, group=3),
    "twenties-mcp": Written(fit, shape=(400, 120), lam=0.2, group=20),
    "logistic": Written(fit, shape=(200, 27), loss="logistic", k=3, ridge=1, group=3),
    "positive": Written(fit, shape=(100, 45), k=4, group=3, signed=False),
    "huber-mcp": Written(fit, shape=(60, 8), loss="huber", lam=0.1, group=2),
}
