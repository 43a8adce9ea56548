"""A sparse design in a nonconvex MINLP: a blending plant that deals with few suppliers.

Crude comes in whole tankers and is mixed in one pool, so its sulphur is bilinear. Each product
blends the pool with a clean, dear stock, and must stay under a limit on sulphur.
"""

import pyomo.environ as pyo

from pyomo_ddnorm import ScaleConstraint, l0

TANKER, MOST_TANKERS = 40, 3  # tonnes in one, and how many a supplier has
CRUDES = {  # price, sulphur
    "Arun": (13.0, 0.9),
    "Brent": (11.5, 1.4),
    "Cano": (9.0, 2.1),
    "Duri": (8.0, 2.4),
    "Eocene": (5.5, 3.6),
}
PRODUCTS = {"petrol": (17, 1.2, 200), "diesel": (13, 2.0, 300)}  # price, most sulphur, demand
STOCK_PRICE, STOCK_SULPHUR = 22, 0.2

m = pyo.ConcreteModel()
m.tankers = pyo.Var(list(CRUDES), domain=pyo.Integers, bounds=(0, MOST_TANKERS))
m.sulphur = pyo.Var(bounds=(0.9, 3.6))  # of the pool
m.pooled = pyo.Var(list(PRODUCTS), domain=pyo.NonNegativeReals)
m.stock = pyo.Var(list(PRODUCTS), domain=pyo.NonNegativeReals)
bought = {crude: TANKER * m.tankers[crude] for crude in CRUDES}
sold = {product: m.pooled[product] + m.stock[product] for product in PRODUCTS}

m.rules = pyo.ConstraintList()
m.rules.add(sum(m.pooled.values()) == sum(bought.values()))
m.rules.add(m.sulphur * sum(m.pooled.values()) == sum(CRUDES[c][1] * bought[c] for c in CRUDES))
for p, (_, most_sulphur, demand) in PRODUCTS.items():
    m.rules.add(m.sulphur * m.pooled[p] + STOCK_SULPHUR * m.stock[p] <= most_sulphur * sold[p])
    m.rules.add(sold[p] <= demand)
income = sum(PRODUCTS[p][0] * sold[p] - STOCK_PRICE * m.stock[p] for p in PRODUCTS)
outlay = sum(CRUDES[c][0] * bought[c] for c in CRUDES)
m.profit = pyo.Objective(expr=income - outlay, sense=pyo.maximize)

# This is all that the limit on suppliers adds to the model.
m.most_suppliers = pyo.Param(initialize=1, mutable=True)
m.few = ScaleConstraint(expr=l0(m.tankers) <= m.most_suppliers)

solver, profits = pyo.SolverFactory("ddsbc"), {}
print("suppliers   profit  sulphur  tankers")
for most in (1, 2, 3, 4):
    m.most_suppliers = most
    pyo.assert_optimal_termination(solver.solve(m))
    profits[most] = pyo.value(m.profit)
    orders = ", ".join(f"{count.value:.0f} {c}" for c, count in m.tankers.items() if count.value)
    print(f"{most:9} {profits[most]:8.1f} {m.sulphur.value:8.2f}  {orders}")
