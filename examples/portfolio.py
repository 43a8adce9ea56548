"""Rebalance a portfolio for the least risk, with limits on its holdings and on the trades."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import ScaleConstraint, l0

# Twelve made-up assets, whose returns share three factors. Five are held.
rng = np.random.default_rng(0)
assets = list("ABCDEFGHIJKL")
exposure = rng.normal([0.15, 0, 0], 0.07, size=(12, 3))
covariance = exposure @ exposure.T + np.diag(rng.uniform(0.05, 0.2, 12) ** 2)
mean = rng.uniform(0.03, 0.12, 12)
held = np.array([0.3, 0.25, 0.2, 0.15, 0.1, 0, 0, 0, 0, 0, 0, 0])

m = pyo.ConcreteModel()
m.most_trades = pyo.Param(initialize=0, mutable=True)
m.w = pyo.Var(assets, bounds=(0, 0.4))
w = np.array(list(m.w.values()))
m.variance = pyo.Objective(expr=w @ covariance @ w)
m.invested = pyo.Constraint(expr=w.sum() == 1)
m.no_less_return = pyo.Constraint(expr=mean @ w >= mean @ held)
m.holdings = ScaleConstraint(expr=l0(m.w) <= 5)
m.trades = ScaleConstraint(expr=l0(w - held) <= m.most_trades)

solver, plans = pyo.SolverFactory("ddsbc"), {}
print("trades   risk  return ", *(f"{asset:>4}" for asset in assets))
for most in (0, 2, 3, 4, 6, 8):
    m.most_trades = most
    pyo.assert_optimal_termination(solver.solve(m))
    plans[most] = plan = np.array([share.value for share in w])
    cells = [
        f"{f'{100 * new:.0f}' if new else '.':>3}{' ' if new == old else '*'}"
        for new, old in zip(plan, held)
    ]
    print(f"{most:6} {pyo.value(m.variance) ** 0.5:6.1%} {mean @ plan:7.1%}  ", *cells)
print("\nHoldings are in percent, and a star marks a trade. Each row is proved optimal.")
