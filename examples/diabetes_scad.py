"""A SCAD regression on the diabetes data of Efron, Hastie, Johnstone and Tibshirani, proved."""

import pyomo.environ as pyo
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from pyomo_ddnorm import scad, squared_loss

# Ten measurements of 442 patients, to predict the disease a year later.
data = load_diabetes()
X, y, names = scale(data.data), data.target, data.feature_names

m = pyo.ConcreteModel()
m.b = pyo.Var(names)  # no bounds are needed
m.intercept = pyo.Var()
m.loss = pyo.Expression(expr=squared_loss(X, m.b, y, intercept=m.intercept) / (2 * len(y)))
m.cost = pyo.Objective(expr=m.loss + scad(m.b, lam=4, gamma=3.7))

results = pyo.SolverFactory("ddsbc").solve(m, tee=True)
pyo.assert_optimal_termination(results)

chosen = {name: b.value for name, b in m.b.items() if b.value != 0}
explained = 1 - 2 * pyo.value(m.loss) / y.var()
print(f"\nThe best fit uses {len(chosen)} of {len(names)} features, with R^2 = {explained:.3f}.\n")
for name, coefficient in {"intercept": m.intercept.value, **chosen}.items():
    print(f"  {name:<12}{coefficient:9.3f}")
print(f"\nIt costs {pyo.value(m.cost):.2f}. No fit costs less than {results.ddsbc.bound:.2f}.")
