"""Linear models with fixed charges or counts, which are MILPs once bounds are known."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables


def lots(m: Any, random: Any, products: int, periods: int) -> None:
    """Products share a machine, and each run pays a set-up."""
    demand = random.uniform(5, 25, (products, periods))
    made = np.reshape(variables(m, "made", demand.size, bounds=(0, None)), demand.shape)
    stock = variables(m, "stock", demand.size, bounds=(0, None))
    for j, (lot, need) in enumerate(zip(made.flat, demand.flat)):
        m.rows.add((stock[j - 1] if j % periods else 0) + lot - stock[j] == float(need))
    for period in made.T:
        m.rows.add(sum(period) <= 28 * products)
    minimise(m, sum(stock) + dd.l0(list(made.flat), weights=random.uniform(40, 90, demand.size)))


def sites(m: Any, random: Any, count: int, customers: int, p: float = 0.0) -> None:
    """A site pays a term on all that it ships."""
    places, homes = random.random((count, 1, 2)), random.random((customers, 2))
    distances = np.linalg.norm(places - homes, axis=2)
    x = variables(m, "x", distances.size, bounds=(0, None))
    ship = np.reshape(x, distances.shape)
    for deliveries, need in zip(ship.T, random.uniform(1, 9, customers).tolist()):
        m.rows.add(sum(deliveries) == need)
    loads = [sum(deliveries) for deliveries in ship]
    for load in loads:
        m.rows.add(load <= 15 * customers / count)
    minimise(m, dot(distances.flat, x) + dd.lp(loads, p, weights=random.uniform(4, 9, count)))


def cover(m: Any, random: Any, needs: int, items: int, k: int, curved: bool = False) -> None:
    """Whole amounts of at most k items meet sparse needs."""
    x = variables(m, "x", items, bounds=(0, 12), domain=pyo.Integers)
    for _ in range(needs):
        yields = random.uniform(1, 6, items) * (random.random(items) < 0.35)
        m.rows.add(dot(yields, x) >= random.uniform(10, 20))
    m.rows.add(dd.l0(x) <= k)
    minimise(m, dot(random.uniform(2, 5, items), x) + (0.2 * squares(x) if curved else 0))


def flows(m: Any, random: Any, nodes: int) -> None:
    """One source feeds a sparse graph whose links have no capacity, and a charge if used."""
    pairs = {(j, (j + 1) % nodes) for j in range(nodes)}
    pairs |= {(a, b) for a, b in random.integers(nodes, size=(2 * nodes, 2)).tolist() if a != b}
    links = sorted(pairs)
    x = variables(m, "x", len(links), bounds=(0, None))
    for node in range(1, nodes):
        signs = [(head == node) - (tail == node) for tail, head in links]
        m.rows.add(dot(signs, x) == int(random.integers(0, 4)))
    charges = random.uniform(10, 40, len(x))
    minimise(m, dot(random.uniform(0.5, 2, len(x)), x) + dd.l0(x, weights=charges))


def machines(m: Any, random: Any, count: int) -> None:
    """Whole shifts on machines that the model's own loose big-M switches on, with a discount."""
    shifts = variables(m, "shifts", count, bounds=(0, None), domain=pyo.Integers)
    running = variables(m, "running", count, domain=pyo.Binary)
    for amount, switch in zip(shifts, running):
        m.rows.add(amount <= 1000 * switch)
    for _ in range(6):
        output = dot(random.uniform(1, 6, count) * (random.random(count) < 0.5), shifts)
        m.rows.add(output >= random.uniform(30, 60))
    m.rows.add(dot(random.uniform(1, 2, count), shifts) <= 60)
    wages = dd.lp(shifts, 0.7, weights=random.uniform(2, 4, count))
    minimise(m, dot(random.uniform(3, 9, count), running) + wages)


def products(m: Any, random: Any, resources: int, count: int, k: int) -> None:
    """A large LP, of whose products at most k are made."""
    x = variables(m, "x", count, bounds=(0, 10))
    uses = random.uniform(1, 5, (resources, count)) * (random.random((resources, count)) < 0.02)
    for row in uses:
        m.rows.add(dot(row, x) <= 50)
    m.rows.add(dd.l0(x) <= k)
    minimise(m, -dot(random.uniform(1, 9, count), x))


MILPS = {
    "lots": Written(lots, products=3, periods=10),
    "sites": Written(sites, count=12, customers=24),
    "sites-half": Written(sites, seed=2, count=12, customers=30, p=0.5),
    "cover": Written(cover, needs=12, items=20, k=5),
    "cover-curved": Written(cover, needs=12, items=20, k=5, curved=True),
    "machines": Written(machines, count=16),
    "products": Written(products, resources=200, count=800, k=8),
    "flows": Written(flows, nodes=30),
}
