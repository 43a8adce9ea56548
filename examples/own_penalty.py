"""A penalty of one's own: a freight tariff that jumps, and that differs in the two directions.

Three depots order or return goods. Each serves its own town and helps its neighbours.
"""

import math

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import scale, squared_loss
from pyomo_ddnorm.plots import plot_envelope


def tariff(tonnes):
    """An order pays for each lorry of 10 tonnes that it starts. A return pays a fee, and more."""
    if tonnes >= 0:
        return 6 * math.ceil(tonnes / 10)
    return 4 + 2 * math.sqrt(-tonnes)


reach = np.array([[0.8, 0.2, 0.0], [0.2, 0.6, 0.2], [0.0, 0.2, 0.8]])
shortage = np.array([19.0, 3.0, -12.0])

m = pyo.ConcreteModel()
m.order = pyo.Var(["north", "centre", "south"], bounds=(-30, 40))
m.cost = pyo.Objective(expr=0.2 * squared_loss(reach, m.order, shortage) + scale(m.order, tariff))
results = pyo.SolverFactory("ddsbc").solve(m)
pyo.assert_optimal_termination(results)

orders = np.array([order.value for order in m.order.values()])
print("depot    to meet demand  best order  freight")
for depot, needed, order in zip(m.order, np.linalg.solve(reach, shortage), orders):
    print(f"{depot:<8} {needed:14.2f} {order:11.2f} {tariff(order):8.2f}")
print(f"\nThe plan costs {pyo.value(m.cost):.2f}. None costs less than {results.ddsbc.bound:.2f}.")

plot_envelope(tariff, (-30, 40)).figure.savefig("own_penalty.png", dpi=150)
print("The tariff is drawn in own_penalty.png.")
