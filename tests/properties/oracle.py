"""Small models as plain numbers, and good points of them by enumeration. No solver code takes part.

Every point found here is feasible, so its value is a limit that no true bound exceeds.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize


def _scad(x, lam, gamma):
    t = np.abs(x)
    bent = (2 * gamma * lam * t - t**2 - lam**2) / (2 * (gamma - 1))
    return np.where(t <= lam, lam * t, np.where(t <= gamma * lam, bent, lam**2 * (gamma + 1) / 2))


def _mcp(x, lam, gamma):
    t = np.abs(x)
    return np.where(t <= gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2)


def lopsided(x):
    """A user's function: a root on the right, and on the left a slope with a jump at -1."""
    if isinstance(x, float):  # a solve takes many thousand samples, and numpy is slow on one
        return math.sqrt(x) if x >= 0 else 0.5 * min(-x, 2) + 0.7 * bool(x < -1)
    return np.where(x >= 0, np.sqrt(np.abs(x)), 0.5 * np.minimum(-x, 2) + 0.7 * (x < -1))


FUNCTIONS = {
    "l0": lambda x: 1.0 * (x != 0),
    "lp": lambda x, p: np.abs(x) ** p,
    "scad": _scad,
    "mcp": _mcp,
    "capped_l1": lambda x, cap: np.minimum(np.abs(x), cap),
    "log_sum": lambda x, eps: np.log(1 + np.abs(x) / eps),
    "scale": lambda x, f: f(x),
}


@dataclass
class Term:
    """sum of weights * kind(x) + slope'x, which is a penalty if there is no budget."""

    kind: str
    parameters: tuple
    weights: np.ndarray
    budget: float | None = None
    slope: np.ndarray | None = None

    def value(self, x):
        linear = 0 if self.slope is None else x @ self.slope
        return FUNCTIONS[self.kind](x, *self.parameters) @ self.weights + linear


@dataclass
class Curve:
    """A nonlinear row, unit * body(x) <= unit * limit."""

    SHAPES = ("ball", "exp", "product", "abs", "tanh")
    shape: str
    a: np.ndarray
    limit: float
    unit: float

    def body(self, x, library):
        pairs = [(float(a), v) for a, v in zip(self.a, x)]
        if self.shape == "ball":
            return sum((v - a) ** 2 for a, v in pairs)
        if self.shape == "product":
            return sum(a * v * x[0] for a, v in pairs) + x[-1]
        if self.shape == "abs":
            return sum(abs(v - a) for a, v in pairs)
        return sum(getattr(library, self.shape)(a * v) for a, v in pairs)


@dataclass
class Spec:
    """factor * (loss(X, y) + ridge |x|^2 + cost'x + penalties), under rows (a, sense, b)."""

    X: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    cost: np.ndarray
    terms: list
    rows: list = field(default_factory=list)
    ridge: float = 0.0
    logistic: bool = False
    factor: float = 1.0
    curve: Curve | None = None

    @property
    def size(self):
        return len(self.lower)

    def objective(self, x):
        fit = x @ self.X.T
        loss = np.logaddexp(0, -self.y * fit) if self.logistic else (self.y - fit) ** 2
        total = loss.sum(-1) + self.ridge * (x * x).sum(-1) + x @ self.cost
        return self.factor * (total + sum(t.value(x) for t in self.terms if t.budget is None))

    def slacks(self, x):
        """Not negative where the inequalities hold."""
        slacks = [t.budget - t.value(x) for t in self.terms if t.budget is not None]
        if self.curve:
            slacks.append((self.curve.limit - self.curve.body(x.T, np)) / 50)  # its parts' size
        return slacks + [b - x @ a for a, sense, b in self.rows if sense == "<="]

    def violation(self, x):
        worst = [-slack for slack in self.slacks(x)]
        worst += [np.abs(x @ a - b) for a, sense, b in self.rows if sense == "=="]
        outside = (x < self.lower) | (x > self.upper) | (self.integer & (x != np.round(x)))
        return np.max([np.where(outside.any(-1), np.inf, 0.0), *worst], axis=0)


def grid_points(spec):
    """The feasible points of a grid, in which each variable in turn also solves each row."""
    sizes = [0.1, 0.3, 0.6, 1, 1.5, 2, 3, 5] if spec.size <= 3 else [0.3, 1, 2, 3]
    axes = []
    for lower, upper, integer in zip(spec.lower, spec.upper, spec.integer):
        axis = np.r_[0, sizes, np.negative(sizes), lower, upper]
        axis = axis[np.isfinite(axis) & (lower <= axis) & (axis <= upper)]
        axes.append(np.unique(np.round(axis) if integer else axis))
    points = [np.stack(np.meshgrid(*axes), -1).reshape(-1, spec.size)]
    for (a, _, b), j in itertools.product(spec.rows, range(spec.size)):
        if a[j]:
            moved = np.stack(np.meshgrid(*axes[:j], [0.0], *axes[j + 1 :]), -1).reshape(
                -1, spec.size
            )
            moved[:, j] = (b - moved @ a) / a[j]
            points.append(moved)
    points = np.concatenate(points)
    return points[spec.violation(points) <= 1e-13]


def _polish(spec, start):
    """A local solve that keeps the signs and the integers."""
    free = (start != 0) & ~spec.integer & (spec.lower < spec.upper)
    if not free.any():
        return start

    def whole(z):
        x = start.copy()
        x[free] = z
        return x

    lower = np.where(start > 0, np.maximum(spec.lower, 1e-9), spec.lower)
    upper = np.where(start < 0, np.minimum(spec.upper, -1e-9), spec.upper)
    limits = [
        {"type": "eq", "fun": lambda z, a=a, b=b: whole(z) @ a - b}
        for a, sense, b in spec.rows
        if sense == "==" and a[free].any()
    ]
    if spec.slacks(start):
        limits.append({"type": "ineq", "fun": lambda z: np.array(spec.slacks(whole(z))) + 1e-14})
    with np.errstate(all="ignore"):
        found = minimize(
            lambda z: spec.objective(whole(z)) / spec.factor,
            start[free],
            method="SLSQP",
            bounds=list(zip(np.minimum(lower, start)[free], np.maximum(upper, start)[free])),
            constraints=limits,
            options={"ftol": 1e-12, "maxiter": 30},
        )
    return whole(found.x)


def feasible_points(spec):
    """The grid, and local solves from the best point of each of its best sign patterns."""
    points = grid_points(spec)
    points = points[np.argsort(spec.objective(points))]
    patterns = np.sign(points) @ 3 ** np.arange(spec.size)
    leaders = np.sort(np.unique(patterns, return_index=True)[1])[:3]
    polished = np.array([_polish(spec, points[i]) for i in leaders]).reshape(-1, spec.size)
    return np.r_[points, polished[spec.violation(polished) <= 1e-12]]
