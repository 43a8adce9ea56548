"""Recover a sparse signal from few measurements: l1/2 succeeds where l1 fails."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import lp

LENGTH, MEASUREMENTS, SPIKES = 24, 9, 4

rng = np.random.default_rng(0)
A = rng.normal(size=(MEASUREMENTS, LENGTH))
signal = np.zeros(LENGTH)
signal[rng.choice(LENGTH, SPIKES, replace=False)] = 3, 0.8, -1.2, -0.6
measured = A @ signal

m = pyo.ConcreteModel()
m.p = pyo.Param(initialize=1, mutable=True)
m.x = pyo.Var(range(LENGTH))
m.agrees = pyo.Constraint(
    range(MEASUREMENTS), rule=lambda m, i: sum(A[i, j] * m.x[j] for j in m.x) == measured[i]
)
m.size = pyo.Objective(expr=lp(m.x, m.p))

print(f"A signal of length {LENGTH} with {SPIKES} spikes, from {MEASUREMENTS} measurements:")
figure, panels = plt.subplots(2, sharex=True, sharey=True, figsize=(9, 5), layout="constrained")
recovered = {}
for p, panel in zip((1, 0.5), panels):
    m.p = p
    pyo.assert_optimal_termination(pyo.SolverFactory("ddsbc").solve(m))
    recovered[p] = x = np.array([entry.value for entry in m.x.values()])
    error = np.linalg.norm(x - signal) / np.linalg.norm(signal)
    outcome = f"p = {p}: {np.count_nonzero(x)} spikes, and an error of {error:.0%}"
    print(" ", outcome)
    panel.stem(x, basefmt="0.8", label="recovered")
    spikes = np.flatnonzero(signal)
    panel.plot(spikes, signal[spikes], "o", color="#D55E00", ms=13, mfc="none", mew=2, label="true")
    panel.set_title(outcome, loc="left", size=15)
    panel.margins(y=0.12)
figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("compressed_sensing.png", dpi=150)
print("Both are drawn in compressed_sensing.png.")
