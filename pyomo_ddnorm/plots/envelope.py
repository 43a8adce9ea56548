"""A penalty on an interval, and its convex envelope."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.base import ConcreteModel, Var
from scipy.spatial import ConvexHull

from pyomo_ddnorm.modeling import terms
from pyomo_ddnorm.modeling.nodes import function_of
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.plots import canvas
from pyomo_ddnorm.plots.canvas import BLUE, ORANGE, RED, number
from pyomo_ddnorm.scales.custom import Custom

_TERMS = terms.l0, terms.lp, terms.scad, terms.mcp, terms.capped_l1, terms.log_sum, terms.piecewise
_JUMP = 0.02  # of the picture's height

Curve = Callable[[Floats], Floats]


def plot_envelope(
    penalty: Callable[..., Any],
    interval: tuple[float, float],
    *,
    curvature: float = 0.0,
    ax: Any = None,
    **parameters: Any,
) -> Any:
    """penalty(x) + curvature x^2 on an interval, and the greatest convex function below it.

    `penalty` is a term such as `scad`, whose parameters follow by name, or a function of one float.
    """
    lower, upper = interval
    if not -np.inf < lower < upper < np.inf:
        raise ValueError(f"the interval needs finite ends in rising order, not {interval}")
    own = _curve(penalty, parameters)

    def curve(x: Floats) -> Floats:
        return own(x) + curvature * x * x

    x, jumps = _samples(curve, lower, upper)
    y = curve(x)
    envelope = _envelope(x, y)
    numbers = {name: value for name, value in parameters.items() if np.ndim(value) == 0}
    given = ", ".join(f"{name}={value:g}" for name, value in numbers.items())
    name = getattr(penalty, "__name__", "f").replace("<lambda>", "f")
    label = f"{name}(x{', ' * bool(given)}{given})" + f" + {number(curvature)} x²" * bool(curvature)
    ax = canvas.axes(ax, (8, 5))
    broken = (np.insert(part, jumps + 1, np.nan) for part in (x, y))
    ax.plot(*broken, color=BLUE, linewidth=3, label=label)
    ax.plot(x, envelope, color=RED, linewidth=2.5, linestyle="--", label="its convex envelope")
    ax.fill_between(x, envelope, y, color=ORANGE, alpha=0.2, lw=0, label="left to branching")
    for pair in zip(jumps, jumps + 1):  # at a jump the function takes the lower value
        for i, face in zip(sorted(pair, key=y.__getitem__), (BLUE, "white")):
            ax.plot(x[i], y[i], "o", color=BLUE, markerfacecolor=face, ms=8, mew=2, zorder=4)
    canvas.caption(ax, f"The envelope on [{number(lower)}, {number(upper)}]", "x")
    canvas.legend_below(ax, 3, points=42)
    return ax


def _curve(penalty: Callable[..., Any], parameters: dict[str, Any]) -> Curve:
    if penalty not in _TERMS:
        return Custom(lambda x: penalty(x, **parameters) if parameters else penalty(x)).value
    model = ConcreteModel()
    model.x = Var()
    call = penalty(model.x, **parameters)
    function: Any = function_of(call)
    return function.scale(*call.args[1:]).value


def _samples(curve: Curve, lower: float, upper: float) -> tuple[Floats, np.ndarray]:
    """Points that close in on each jump from both sides, and the index of each jump's left one."""
    x = np.union1d(np.linspace(lower, upper, 801), [np.clip(0, lower, upper)])
    y = curve(x)
    least = _JUMP * np.ptp(y)
    for _ in range(80):
        steep = np.flatnonzero(np.abs(np.diff(y)) > least)
        middles = (x[steep] + x[steep + 1]) / 2
        x, y = np.insert(x, steep + 1, middles), np.insert(y, steep + 1, curve(middles))
    return x, np.flatnonzero(np.abs(np.diff(y)) > least)


def _envelope(x: Floats, y: Floats) -> Floats:
    """The underside of the hull. Two points above the ends keep a straight line from being flat."""
    share, height = (x - x[0]) / np.ptp(x), (y - y.min()) / (np.ptp(y) or 1.0)
    corners = ConvexHull(np.c_[np.r_[share, 0, 1], np.r_[height, 2, 2]]).vertices
    below = np.sort(corners[corners < len(x)])
    return np.interp(x, x[below], y[below])
