"""Models whose variables have few values. Each takes a seed, its sizes, and a term with weights."""

from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import ScaleConstraint, l0, log_sum, lp, mcp

TERMS = {
    "l0": l0,
    "lp": partial(lp, p=0.6),
    "mcp": partial(mcp, lam=0.6, gamma=8),
    "log": partial(log_sum, eps=1.0),
}


def linear(coefficients, variables):
    return pyo.quicksum(float(a) * v for a, v in zip(coefficients, variables) if a)


def start(seed, count, **kind):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(count), **kind), pyo.ConstraintList()
    return m, np.array(list(m.x.values()), object), np.random.default_rng(seed)


def transport(seed, size, term=l0, most=20, unit=1):
    m, x, rng = start(seed, size * size, bounds=(0, None))
    demand = rng.integers(1, most + 1, size)
    supply = rng.multinomial(demand.sum() - size + seed % 3, np.ones(size) / size) + 1
    for links, limit in zip(x.reshape(size, size), supply.tolist()):
        m.rows.add(sum(links) <= limit * unit)
    for links, need in zip(x.reshape(size, size).T, demand.tolist()):
        m.rows.add(sum(links) == need * unit)
    charges = term(list(x), weights=rng.integers(200, 800, len(x)))
    m.cost = pyo.Objective(expr=charges + linear(rng.integers(0, 10, len(x)), x))
    return m


def lot_sizing(seed, periods, term=l0, most=10):
    """Production has a capacity. Stock has no limit, and may be left over."""
    m, x, rng = start(seed, 2 * periods, bounds=(0, None))
    made, stock = x[0::2], x[1::2]
    for t, need in enumerate(rng.integers(1, most + 1, periods).tolist()):
        made[t].setub(int(rng.integers(most, 3 * most)))
        m.rows.add((stock[t - 1] if t else 0) + made[t] - stock[t] == need)
    charges = term(list(made), weights=rng.integers(50, 150, periods))
    m.cost = pyo.Objective(expr=charges + linear(rng.integers(1, 4, periods), stock))
    return m


def transshipment(seed, nodes, term=l0, most=5):
    """Flows of either sign on a ring with chords, with no capacities."""
    rng = np.random.default_rng(seed)
    links = {(i, (i + 1) % nodes) for i in range(nodes)}
    links = sorted(
        links | {(i, (i + int(rng.integers(2, nodes))) % nodes) for i in [*range(nodes)] * 2}
    )
    m, x, rng = start(seed, len(links))
    supply = rng.integers(-most, most + 1, nodes)
    supply[0] -= supply.sum()
    for i, net in enumerate(supply.tolist()):
        m.rows.add(linear([(a == i) - (b == i) for a, b in links], x) == net)
    m.cost = pyo.Objective(expr=term(list(x), weights=rng.integers(20, 100, len(x))))
    return m


def facilities(seed, sites, term=l0, most=6):
    """A site's cost is concave in its output, and three times as many customers are served."""
    m, x, rng = start(seed, sites + 3 * sites * sites, bounds=(0, None))
    output, served = x[:sites], x[sites:].reshape(sites, -1)
    demand, places = rng.integers(1, most + 1, 3 * sites), rng.random((4 * sites, 2))
    for made, links in zip(output, served):
        made.setub(int(rng.integers(3 * most, 6 * most)))
        m.rows.add(sum(links) == made)
    for links, need in zip(served.T, demand.tolist()):
        m.rows.add(sum(links) == need)
    distance = np.linalg.norm(places[:sites, None] - places[sites:], axis=2)
    charges = term(list(output), weights=rng.integers(50, 150, sites))
    m.cost = pyo.Objective(expr=charges + linear(20 * distance.ravel(), served.ravel()))
    return m


def few_integers(seed, size, term=l0, most=4, per_row=6):
    """Whole numbers under sparse rows of either sign, and a limit on how many are used."""
    m, x, rng = start(seed, size, bounds=(-most, most), domain=pyo.Integers)
    planted = rng.integers(-most, most + 1, size) * (rng.random(size) < 0.3)
    for i in range(size // 2):
        row = np.zeros(size)
        row[rng.choice(size, min(per_row, size), replace=False)] = rng.choice(
            [-3, -2, -1, 1, 2, 3], min(per_row, size)
        )
        level = float(row @ planted)
        m.rows.add((level - i % 3, linear(row, x), level + i % 2))
    m.limit = ScaleConstraint(expr=term(list(x)) <= pyo.value(term(planted.tolist())) + 2)
    m.cost = pyo.Objective(expr=linear(rng.normal(size=size), x))
    return m
