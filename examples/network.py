"""Plan shipments under economies of scale, with decision diagrams and without."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import lp

# Fifteen plants serve fifteen shops. Shipping twice as much on a link costs only 2^0.6 times more.
rng = np.random.default_rng(1)
plants = shops = range(15)
demand = rng.integers(4, 21, len(shops))
supply = rng.multinomial(demand.sum(), rng.dirichlet([6] * len(plants)))
price = rng.integers(200, 801, (len(plants), len(shops)))

m = pyo.ConcreteModel()
m.ship = pyo.Var(plants, shops, bounds=(0, None))
m.made = pyo.Constraint(plants, rule=lambda m, i: sum(m.ship[i, :]) <= supply[i])
m.sold = pyo.Constraint(shops, rule=lambda m, j: sum(m.ship[:, j]) == demand[j])
m.cost = pyo.Objective(expr=lp(m.ship, 0.6, weights=price.ravel()))

solver, runs = pyo.SolverFactory("ddsbc"), {}
print("diagram  root bound  final bound      best  nodes  seconds  status")
for mode in "off", "auto":
    runs[mode] = found = solver.solve(m, options={"diagram": mode, "node_limit": 300}).ddsbc
    print(
        f"{mode:7} {found.root_bound:11,.1f} {found.bound:12,.1f} {found.best:9,.1f} "
        f"{found.nodes:6} {found.seconds:8.2f}  {found.status.value}"
    )

work = runs["auto"].diagrams
print(
    f"\nEach of the {work.built} constraints got a diagram, at most {work.width} nodes wide. They "
    f"raised the root's bound from\n{work.bound_before:,.1f} to {work.bound_after:,.1f}, and ruled "
    f"out {work.dropped:,} of the {work.values:,} amounts that links could carry."
)
print(
    f"The best plan uses {sum(link.value > 0 for link in m.ship.values())} of {price.size} links."
)
