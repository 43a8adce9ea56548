"""Draws the pictures of the manual: python docs/images/draw.py [folder]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

from pyomo_ddnorm import ScaleConstraint, l0, lp, plots, scad, squared_loss
from pyomo_ddnorm.estimators import SparseRegressor
from pyomo_ddnorm.inspection import constraint_diagram, function_diagram, segment_diagram

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent)


def save(ax, name):
    ax.figure.savefig(FOLDER / f"{name}.png", dpi=90)
    plt.close(ax.figure)


def ball(size):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(1, size + 1), bounds=(-3, 4))
    model.ball = ScaleConstraint(expr=lp(model.x, 0.5) <= 2)
    return model


def regression(X, y, lam, **options):
    model = pyo.ConcreteModel()
    model.b = pyo.Var(range(X.shape[1]))
    loss = squared_loss(scale(X), model.b, y - y.mean()) / (2 * len(y))
    model.cost = pyo.Objective(expr=loss + scad(model.b, lam, 3.7))
    return pyo.SolverFactory("ddsbc").solve(model, options=options)


def first_cut():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(0, 3))
    model.need = pyo.Constraint(expr=sum(model.x.values()) == 4.3)
    model.mix = pyo.Constraint(expr=model.x[0] + 1.7 * model.x[1] <= 4)
    model.cost = pyo.Objective(expr=l0(model.x, weights=[5, 6, 7, 8]) + 2 * model.x[0])
    options = {"diagram": "on", "record_tree": True}
    return pyo.SolverFactory("ddsbc").solve(model, options=options).ddsbc.diagrams.cuts[0]


def shifts():
    y = np.repeat([0.0, 3.0, 1.0, 2.0], 15) + np.random.default_rng(0).normal(0, 0.4, 60)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(60))
    steps = [model.x[t] - model.x[t - 1] for t in range(1, 60)]
    model.cost = pyo.Objective(expr=sum((model.x[t] - y[t]) ** 2 for t in model.x) + l0(steps))
    return model


def overview():
    """One small diagram, and the same diagram as boxes in the plane."""
    model = ball(2)
    layout = {"width_ratios": [1.3, 1], "layout": "constrained"}
    left, right = plt.subplots(1, 2, figsize=(12, 5.8), **layout)[1]
    plots.plot_diagram(constraint_diagram(model.ball, width=5), [1, 1], ax=left)
    plots.plot_cuts(model.ball, width=5, ax=right)
    left.set_title(
        r"A decision diagram of $\sqrt{|x_1|} + \sqrt{|x_2|} \leq 2$", loc="left", size=16
    )
    right.set_title("Its paths are boxes, and give cuts", loc="left", size=16)
    return left


frame, y = load_diabetes(return_X_y=True, as_frame=True)
X, y = frame.to_numpy(), y.to_numpy()
products = PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X)
plane = ball(2)

save(overview(), "overview")
save(plots.plot_diagram(function_diagram(abs, [[-7, -2, 3, 8]] * 3, 4)), "diagram")
save(plots.plot_diagram(segment_diagram(shifts())), "segments")
save(plots.plot_cuts(plane.ball), "cuts")
save(plots.plot_cuts(first_cut()), "record")
save(plots.plot_envelope(scad, (-3, 6), lam=1, gamma=3.7), "envelope")
save(plots.plot_tree(regression(X, y, 5, record_tree=True)), "tree")
save(plots.plot_bounds(regression(products, y, 3.5, time_limit=20)), "bounds")
sweep = SparseRegressor("mcp").path(frame * np.sqrt(len(y)), y, progress=False)
save(plots.plot_path(sweep), "path")
