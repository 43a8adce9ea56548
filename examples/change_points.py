"""Level shifts in a noisy series with outliers, and kinks in a trend: two proved fits."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_ddnorm import l0

SIZE = 600

rng = np.random.default_rng(0)
time = np.arange(SIZE)
shifts, glitches, bends = [90, 230, 300, 470], [40, 41, 170, 380, 520], [150, 260, 430]
stepped = np.array([0, 3, -1, 2.5, 0.5])[np.searchsorted(shifts, time, side="right")]
stepped += rng.normal(0, 0.7, SIZE)
stepped[glitches] += 7, 8, -7, 6, -6
sloped = np.interp(time, [0, *bends, SIZE], [0, 9, 1, 3, 12]) + rng.normal(0, 0.7, SIZE)


def solved(model):
    results = pyo.SolverFactory("ddsbc").solve(model)
    pyo.assert_optimal_termination(results)
    return results.ddsbc, np.array([model.x[t].value for t in time])


# Each observation is its level, plus noise, plus an outlier that is mostly zero.
m = pyo.ConcreteModel()
m.x, m.outlier = pyo.Var(time), pyo.Var(time)
steps = [m.x[t] - m.x[t - 1] for t in time[1:]]
misfit = sum((m.x[t] + m.outlier[t] - stepped[t]) ** 2 for t in time)
m.cost = pyo.Objective(expr=misfit + 12 * l0(steps) + 8 * l0(m.outlier))
proof, levels = solved(m)
found_shifts = [int(t) for t, step in zip(time[1:], steps) if pyo.value(step)]
found_glitches = [int(t) for t in time if m.outlier[t].value]
print(f"The level shifts at {found_shifts}, and {found_glitches} are outliers.")
print(
    f"That costs {proof.best:.2f}. No layer of the diagram had over {proof.diagrams.width} nodes."
)

# A kink is a second difference that is not zero.
k = pyo.ConcreteModel()
k.x = pyo.Var(time)
kinks = [k.x[t - 1] - 2 * k.x[t] + k.x[t + 1] for t in time[1:-1]]
k.cost = pyo.Objective(expr=sum((k.x[t] - sloped[t]) ** 2 for t in time) + 12 * l0(kinks))
_, trend = solved(k)
found_bends = [int(t) for t, kink in zip(time[1:], kinks) if pyo.value(kink)]
print(f"The trend bends at {found_bends}.")

figure, panels = plt.subplots(2, sharex=True, figsize=(9, 5.5), layout="constrained")
titles = "Level shifts, with outliers ringed", "Kinks in a trend"
for panel, data, fit, title in zip(panels, (stepped, sloped), (levels, trend), titles):
    panel.plot(time, data, ".", color="0.65", ms=3)
    panel.plot(time, fit, color="#0072B2", lw=2.5)
    panel.set_title(title, loc="left", size=15)
ring = {"color": "#D55E00", "ms": 10, "mfc": "none", "mew": 2}
panels[0].plot(found_glitches, stepped[found_glitches], "o", **ring)
panels[0].margins(y=0.1)
panels[1].plot(found_bends, trend[found_bends], "o", **ring)
figure.savefig("change_points.png", dpi=110)
print("Both are drawn in change_points.png.")
