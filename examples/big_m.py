"""A guessed big-M gives a wrong answer, with no sign that it is wrong. ddsbc needs no guess.

The task is to explain a reading by two of six sensors, with the least absolute error.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import ScaleConstraint, l0

# All data are near 1 in size. But the reading is the small difference of two sensors, magnified.
rng = np.random.default_rng(0)
X = rng.normal(size=(20, 6))
X[:, 1] = X[:, 0] + 0.002 * rng.normal(size=20)
y = 500 * (X[:, 1] - X[:, 0]) + 0.05 * rng.normal(size=20)
X[:, 2] = y + 0.5 * rng.normal(size=20)  # a rough stand-in


def least_absolute_error():
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(6))
    m.error = pyo.Var(range(20))
    miss = [y[i] - sum(X[i, j] * m.b[j] for j in m.b) for i in m.error]
    m.sides = pyo.Constraint(range(20), [1, -1], rule=lambda m, i, s: s * miss[i] <= m.error[i])
    m.cost = pyo.Objective(expr=pyo.quicksum(m.error.values()))
    return m


def report(name, m, results):
    used = ", ".join(f"b[{j}] = {b.value:.2f}" for j, b in m.b.items() if abs(b.value) > 1e-9)
    status = results.solver.termination_condition
    print(f"{name:<16} {status}, error {pyo.value(m.cost):.3f}, with {used}")


M = 100  # a hundred times the size of the data seems safe
guessed = m = least_absolute_error()
m.on = pyo.Var(range(6), domain=pyo.Binary)
m.link = pyo.Constraint(range(6), [1, -1], rule=lambda m, j, s: s * m.b[j] <= M * m.on[j])
m.few = pyo.Constraint(expr=pyo.quicksum(m.on.values()) <= 2)
report(f"HiGHS, M = {M}:", m, pyo.SolverFactory("highs").solve(m))

exact = m = least_absolute_error()
m.few = ScaleConstraint(expr=l0(m.b) <= 2)
results = pyo.SolverFactory("ddsbc").solve(m)
report("ddsbc:", m, results)

largest = max(abs(b.value) for b in guessed.b.values())
ratio = pyo.value(guessed.cost) / pyo.value(exact.cost)
print(f"\nThe first answer's coefficients reach only {largest / M:.1%} of M, so M looks harmless.")
print(f"Yet its error is {ratio:.0f} times the least.")
