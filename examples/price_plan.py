"""A price that may change only a few times, inside a plan for making and storing the product."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import l0

WEEKS, QUARTER = 104, 13  # two years, planned by the quarter
SENSITIVITY, CHANGE_COST = 4.0, 150.0  # units lost for each euro, and euros for a new price list

rng = np.random.default_rng(0)
weeks = np.arange(WEEKS)
market = 100 + 30 * np.sin(2 * np.pi * weeks / 52) + rng.normal(0, 4, WEEKS)  # demand if it is free
quarters = np.split(weeks, WEEKS // QUARTER)
capacity, overtime_cost, holding_cost = 560.0, 7.0, 0.8

m = pyo.ConcreteModel()
m.price = pyo.Var(weeks, bounds=(5, 22))
m.made = pyo.Var(range(len(quarters)), bounds=(0, capacity))
m.overtime = pyo.Var(range(len(quarters)), bounds=(0, 150))
m.stock = pyo.Var(range(len(quarters)), bounds=(0, 300))
sold = [market[t] - SENSITIVITY * m.price[t] for t in weeks]


@m.Constraint(range(len(quarters)))
def balance(m, q):
    before = m.stock[q - 1] if q else 0
    return before + m.made[q] + m.overtime[q] == m.stock[q] + sum(sold[t] for t in quarters[q])


changes = [m.price[t] - m.price[t - 1] for t in weeks[1:]]
income = sum(m.price[t] * sold[t] for t in weeks)
spending = sum(
    2 * m.made[q] + overtime_cost * m.overtime[q] + holding_cost * m.stock[q] for q in m.made
)
m.profit = pyo.Objective(expr=income - spending - CHANGE_COST * l0(changes), sense=pyo.maximize)

results = pyo.SolverFactory("ddsbc").solve(m)
pyo.assert_optimal_termination(results)
print(f"The solver saw {results.ddsbc.host_reason}.")
print(f"It earns {pyo.value(m.profit):,.0f}, and no plan more than {results.ddsbc.bound:,.0f}.")
for t in weeks:
    if not t or pyo.value(changes[t - 1]):
        print(f"From week {t:3}, the price is {m.price[t].value:.2f}.")
