"""Models that are nonconvex apart from their terms, and so need SCIP."""

from typing import Any

import pyomo.environ as pyo

import pyomo_ddnorm as dd
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables


def indefinite(m: Any, random: Any, size: int, p: float) -> None:
    """A sparse indefinite quadratic on a box, under a budget."""
    x = variables(m, "x", size, bounds=(0, 2))
    products = [x[j] * x[(j + step) % size] for j in range(size) for step in (1, 3)]
    m.rows.add(dd.lp(x, p) <= 0.4 * size)
    pulls = random.uniform(0.5, 2, size)
    minimise(m, dot(random.normal(size=len(products)), products) - dot(pulls, x) + 0.5 * squares(x))


def plants(m: Any, random: Any, count: int, p: float, switched: bool = False) -> None:
    """Plants with falling yields meet three demands, and pay a term on their feed."""
    feed = variables(m, "feed", count, bounds=(0, 10))
    output = [pyo.log(1 + amount) for amount in feed]
    for _ in range(3):
        m.rows.add(dot(random.uniform(0.2, 2, count), output) >= 0.6 * count)
    m.rows.add(sum(feed) >= 2.1 * count)
    charges = dd.lp(feed, p, weights=random.uniform(3, 8, count))
    if switched:
        running = variables(m, "running", count, domain=pyo.Binary)
        for amount, switch in zip(feed, running):
            m.rows.add(amount <= 10 * switch)
            m.rows.add(amount >= 2 * switch)
        charges += 2 * sum(running)
    minimise(m, dot(random.uniform(0.5, 1.5, count), feed) + 0.05 * squares(feed) + charges)


def pool(m: Any, random: Any, sources: int) -> None:
    """Three sources at most are mixed in a pool, which two products top up from a clean stock."""
    bought = variables(m, "bought", sources, bounds=(0, 100))
    pooled, clean = (variables(m, name, 2, bounds=(0, 150)) for name in ("pooled", "clean"))
    [impurity] = variables(m, "impurity", 1, bounds=(1, 4))
    impurities = random.uniform(1, 4, sources)
    m.rows.add(sum(bought) == sum(pooled))
    m.rows.add(dot(impurities, bought) == impurity * sum(pooled))
    for mixed, added, most in zip(pooled, clean, (1.6, 2.4)):
        m.rows.add(impurity * mixed + 0.5 * added <= most * (mixed + added))
        m.rows.add(mixed + added <= 180)
    m.rows.add(dd.l0(bought) <= 3)
    prices = 16 - 3 * impurities + random.normal(size=sources)
    income = dot([15, 12], [a + b for a, b in zip(pooled, clean)])
    minimise(m, dot(prices, bought) + 8 * dd.lp(bought, 0.5) + 17 * sum(clean) - income)


NONLINEAR = {
    "indefinite-l0": Written(indefinite, size=24, p=0),
    "indefinite-half": Written(indefinite, size=12, p=0.5),
    "plants-l0": Written(plants, count=20, p=0),
    "plants-half": Written(plants, count=8, p=0.5),
    "plants-switched": Written(plants, count=10, p=0.5, switched=True),
    "pool": Written(pool, sources=8),
}
