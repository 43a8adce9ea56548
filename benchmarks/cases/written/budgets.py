"""Separable gains under a few budgets of terms."""

from typing import Any

import pyomo.environ as pyo

import pyomo_ddnorm as dd
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables


def spend(
    m: Any,
    random: Any,
    items: int,
    p: float,
    budgets: int = 1,
    curved: bool = False,
    whole: bool = False,
    rivals: int = 0,
) -> None:
    """Each budget pays |x|^p for an item. A pair of `rivals` shares one capacity."""
    x = variables(m, "x", items, bounds=(0, 4), domain=pyo.Integers if whole else pyo.Reals)
    gains = random.uniform(1, 3, items)
    for _ in range(budgets):
        prices = gains * random.uniform(0.7, 1.3, items)
        m.rows.add(dd.lp(x, p, weights=prices) <= 0.3 * prices.sum())
    for _ in range(rivals):
        first, second = random.choice(items, 2, replace=False)
        m.rows.add(x[first] + x[second] <= 5)
    minimise(m, (0.3 * squares(x) if curved else 0) - dot(gains, x))


def _tariff(load: float) -> float:
    """A charge to start, a rate, and a lower rate beyond 2."""
    return 1 + min(abs(load), 1.4 + 0.3 * abs(load)) if load else 0.0


def tariffs(m: Any, random: Any, items: int) -> None:
    x = variables(m, "x", items, bounds=(0, 6))
    m.rows.add(dd.scale(x, _tariff) <= items)
    minimise(m, squares(load - need for load, need in zip(x, random.uniform(1, 6, items).tolist())))


BUDGETS = {
    "half": Written(spend, items=1000, p=0.5),
    "fixed-three": Written(spend, items=60, p=0, budgets=3),
    "curved-two": Written(spend, items=200, p=0.5, budgets=2, curved=True),
    "whole": Written(spend, items=40, p=0.7, budgets=2, whole=True),
    "rivals": Written(spend, items=30, p=0.5, rivals=30),
    "many-rivals": Written(spend, items=60, p=0.5, budgets=2, rivals=50),
    "tariffs": Written(tariffs, items=40),
}
