"""Series with few changes of level or of slope, and fits whose loss has corners."""

from itertools import pairwise
from typing import Any

import numpy as np

import pyomo_ddnorm as dd
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables
from benchmarks.cases.written.fits import data, fit


def series(
    m: Any,
    random: Any,
    points: int,
    order: int = 1,
    p: float = 0.0,
    k: int | None = None,
    total: bool = False,
) -> None:
    """Differences of this order are priced by |d|^p, or at most k are not zero."""
    signal = np.repeat(random.normal(0, 2, 8), -(-points // 8))[:points]
    if order == 2:
        signal = np.cumsum(signal) * 16 / points
    observed = (signal + random.normal(size=points)).tolist()
    changes = x = variables(m, "x", points)
    for _ in range(order):
        changes = [after - before for before, after in pairwise(changes)]
    cost = squares(level - seen for level, seen in zip(x, observed))
    if k is None:
        cost += 2 * float(np.log(points)) * dd.lp(changes, p)
    else:
        m.rows.add(dd.l0(changes) <= k)
    if total:
        m.rows.add(sum(x) == sum(observed) + 0.1 * points)
    minimise(m, cost)


def tree(m: Any, random: Any, nodes: int) -> None:
    """Levels that mostly pass unchanged from a parent to its two children."""
    signal = np.zeros(nodes)
    for j in range(1, nodes):
        signal[j] = signal[(j - 1) // 2] + (random.random() < 0.05) * random.normal(0, 4)
    x = variables(m, "x", nodes)
    misfit = squares(a - b for a, b in zip(x, (signal + random.normal(size=nodes)).tolist()))
    minimise(m, misfit + 8 * dd.l0(x[j] - x[(j - 1) // 2] for j in range(1, nodes)))


def deviations(m: Any, random: Any, shape: tuple[int, int], worst: bool = False) -> None:
    """The least sum of absolute residuals, or the least worst one, with three features."""
    X, y = data(random, *shape, true=4)
    x = variables(m, "x", shape[1], bounds=(-3, 3))
    residuals = [dot(a, x) - float(b) for a, b in zip(X, y)]
    m.rows.add(dd.l0(x) <= 3)
    minimise(m, dd.norm(residuals, np.inf) if worst else sum(map(abs, residuals)))


SERIES = {
    "levels": Written(series, points=3000),
    "levels-k7": Written(series, points=2000, k=7),
    "levels-half": Written(series, points=600, p=0.5),
    "levels-total": Written(series, points=40, total=True),
    "tree": Written(tree, nodes=2000),
}
KINKS = {
    "slopes": Written(series, points=600, order=2),
    "slopes-k3": Written(series, points=200, order=2, k=3),
    "absolute": Written(deviations, shape=(50, 14)),
    "worst": Written(deviations, shape=(40, 14), worst=True),
    "quantile": Written(fit, shape=(60, 12), loss="quantile", k=3),
    "quantile-ridge": Written(fit, shape=(250, 8), loss="quantile", k=3, ridge=2),
}
