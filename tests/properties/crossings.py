"""The table of crossings: small models, each with one loss, term, use, shape and kind of row.

Each line gives its part twice, for Pyomo and in numpy, so that `least_found` shares no code with
the solver. In numpy, the last axis of x holds the four variables. Add a line to cross it with all
the others.
"""

import math
import zlib
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd
from tests.properties.oracle import FUNCTIONS

SIZE, REACH = 4, 3.0  # each variable lies within this of 0


class Loss(NamedTuple):
    written: Callable  # of X, x and y
    each: Callable  # of the fit and y
    target: Callable = lambda y: y
    separable: bool = False  # X is the identity


def dot(coefficients, x):
    return sum(float(a) * v for a, v in zip(coefficients, x))


LOSSES = {
    "squared": Loss(dd.squared_loss, lambda fit, y: (y - fit) ** 2),
    "distances": Loss(
        lambda X, x, y: sum((v - float(wish)) ** 2 for v, wish in zip(x, y)),
        lambda fit, y: (y - fit) ** 2,
        separable=True,
    ),
    "logistic": Loss(dd.logistic_loss, lambda fit, y: np.logaddexp(0, -y * fit), np.sign),
    "poisson": Loss(
        dd.poisson_loss, lambda fit, y: np.exp(fit) - y * fit, lambda y: np.round(np.exp(y / 2))
    ),
    "huber": Loss(
        lambda X, x, y: dd.huber_loss(X, x, y, 0.6),
        lambda fit, y: (y - fit) ** 2 - np.maximum(abs(y - fit) - 0.6, 0) ** 2,
    ),
    "quantile": Loss(
        lambda X, x, y: dd.quantile_loss(X, x, y, 0.3),
        lambda fit, y: np.maximum(0.3 * (y - fit), 0.7 * (fit - y)),
    ),
    "none": Loss(lambda X, x, y: dot(-y, x), lambda fit, y: -y * fit, separable=True),
}
LOSSES["huber by time"] = LOSSES["huber"]._replace(separable=True)


class Term(NamedTuple):
    written: Callable  # of the entries
    each: Callable


def built_in(name, *parameters):
    term, each = getattr(dd, name), FUNCTIONS[name]
    return Term(lambda entries: term(entries, *parameters), lambda t: each(t, *parameters))


def own(function):
    return Term(lambda entries: dd.scale(entries, function), function)


TERMS = {
    "l0": built_in("l0"),
    "lp": built_in("lp", 0.5),
    "scad": built_in("scad", 0.4, 3.7),
    "mcp": built_in("mcp", 0.6, 2.5),
    "capped l1": built_in("capped_l1", 0.9),
    "log-sum": built_in("log_sum", 0.3),
    "bare norm": Term(
        lambda entries: entries[0] if len(entries) == 1 else dd.norm(entries, 1), abs
    ),
    "smooth": own(lambda t: abs(t) / (0.7 + abs(t))),
    "steps": own(lambda t: 0.1 * (t != 0) + 0.2 * (abs(t) > 0.3) + 0.3 * ((t > 1) | (t < -2))),
    "dead band": own(lambda t: 1.0 * (abs(t) > 0.7)),
}
USES = ("price", "limit")


class Shape(NamedTuple):
    """`entries` takes a list of variables and a norm. x = z @ basis has exact zeros where z has."""

    entries: Callable
    basis: np.ndarray = np.eye(SIZE)


def groups(p):
    return lambda x, norm: [norm(x[:2], p), norm(x[2:], p)]


def nest(inner, outer):
    return lambda x, norm: [norm(groups(inner)(x, norm), outer)]


POWERS = (1, 2, math.inf)
SHAPES = {
    "variables": Shape(lambda x, norm: x),
    "differences": Shape(
        lambda x, norm: [b - a for a, b in zip(x, x[1:])], np.triu(np.ones((SIZE, SIZE)))
    ),
    **{f"groups of {p}": Shape(groups(p)) for p in POWERS},
    **{f"{p} within {q}": Shape(nest(p, q)) for p, q in product(POWERS, POWERS)},
}


class Switching(NamedTuple):
    """A rule on which variables are nonzero, and how large they then are."""

    written: Callable  # of the crossing, the model and its variables
    holds: Callable  # of the crossing, x and a tolerance


def write_least_sizes(case, m, x):
    m.least = dd.ScaleConstraint(
        range(SIZE), rule=lambda m, j: float(case.least[j]) * dd.l0([x[j]]) <= abs(x[j])
    )


def has_least_sizes(case, x, tolerance):
    return ((abs(x) <= tolerance) | (abs(x) >= case.least - tolerance)).all(-1)


def write_buy_ins(case, m, x):
    m.held = pyo.Var(range(SIZE), domain=pyo.Binary)
    m.buy_ins = pyo.ConstraintList()
    for v, held, sign, least in zip(x, m.held.values(), case.signs.tolist(), case.least.tolist()):
        m.buy_ins.add(sign * v >= least * held)
        m.buy_ins.add(sign * v <= REACH * held)


def has_buy_ins(case, x, tolerance):
    return has_least_sizes(case, x, tolerance) & (case.signs * x >= -tolerance).all(-1)


def write_logic(case, m, x):
    """A variable that the planted point leaves out needs one that it uses, and bars another."""
    child, *_, parent, rival = np.argsort(abs(case.planted)).tolist()
    m.on = pyo.Var(range(SIZE), domain=pyo.Binary)
    m.link = dd.ScaleConstraint(range(SIZE), rule=lambda m, j: dd.l0([x[j]]) <= m.on[j])
    m.needs = pyo.Constraint(expr=m.on[child] <= m.on[parent])
    m.bars = pyo.Constraint(expr=m.on[child] + m.on[rival] <= 1)
    m.size = pyo.Constraint(expr=sum(m.on.values()) <= int(np.count_nonzero(case.planted)))


def obeys_logic(case, x, tolerance):
    child, *_, parent, rival = np.argsort(abs(case.planted))
    on = abs(x) > tolerance
    on[..., parent] |= on[..., child]
    return ~(on[..., child] & on[..., rival]) & (on.sum(-1) <= np.count_nonzero(case.planted))


class Row(NamedTuple):
    """The body may lie so far below and above its value at a planted point. It serves numpy too."""

    below: float = math.inf
    above: float = math.inf
    body: Callable = dot  # of coefficients and a list of variables. An equation's must be `dot`
    integers: int = 0  # the first so many variables
    switching: Switching | None = None


ROWS = {
    "none": Row(),
    "inequality": Row(above=0),
    "equation": Row(0, 0),
    "range": Row(0.3, 0.1),
    "one integer": Row(above=0.2, integers=1),
    "all integers": Row(above=0.2, integers=SIZE),
    "peaks": Row(above=0.1, body=lambda a, x: dot(a, x) - abs(x[0] - abs(x[1] + x[2] - 0.5))),
    "nonlinear": Row(above=0.1, body=lambda a, x: dot(a, x) + x[0] * x[2] + 0.5 * x[1] ** 2),
    "switched: least sizes": Row(switching=Switching(write_least_sizes, has_least_sizes)),
    "switched: buy-ins": Row(
        above=0.2, integers=1, switching=Switching(write_buy_ins, has_buy_ins)
    ),
    "switched: logic": Row(switching=Switching(write_logic, obeys_logic)),
}
AXES = {"loss": LOSSES, "term": TERMS, "use": USES, "shape": SHAPES, "row": ROWS}


def _norm(entries, p):
    return np.linalg.norm(entries, p, axis=0)


class Crossing:
    """Its data are random. A planted point meets its row, and fills its limit exactly."""

    def __init__(self, loss, term, use, shape, row, seed=0):
        self.loss, self.term, self.shape, self.row = (
            LOSSES[loss], TERMS[term], SHAPES[shape], ROWS[row]
        )  # fmt: skip
        self.seed = zlib.crc32(f"{loss} {term} {use} {shape} {row} {seed}".encode())
        rng = np.random.default_rng(self.seed)
        wish = rng.uniform(0.5, 2, SIZE) * rng.choice([-1, 1], SIZE)
        self.X = np.eye(SIZE) if self.loss.separable else rng.normal(0, 0.6, (9, SIZE)).round(2)
        self.y = self.loss.target(self.X @ wish + rng.normal(0, 0.4, len(self.X)))
        self.whole = np.arange(SIZE) < self.row.integers
        planted = rng.choice([0.3, 0.5, 0.7, 1.0], SIZE) * np.sign(wish)
        planted[rng.choice([[0, 1], [2, 3], [1, 2], [3, 3]])] = 0
        self.planted = np.where(self.whole, np.sign(planted), planted)
        self.signs = np.sign(wish)
        self.least = np.where(planted != 0, abs(self.planted), [REACH, 1.3, REACH, 1.3])
        # The row leans against the wish, so that it often binds.
        self.slopes = (np.sign(wish) * rng.uniform(-0.3, 1.5, SIZE)).round(1) + 0.05
        level = float(self.row.body(self.slopes, self.planted))
        self.sides = level - self.row.below, level + self.row.above
        gain = abs(self.misfit(np.zeros(SIZE)) - self.misfit(wish))
        price = rng.uniform(0.2, 0.9) * gain / max(self.charge(wish), 0.3)
        self.price = float(price) if use == "price" else 0.0
        self.limit = math.inf if use == "price" else round(float(self.charge(self.planted)), 14)

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(SIZE), bounds=(-REACH, REACH))
        for j in np.flatnonzero(self.whole):
            m.x[j].domain = pyo.Integers
        x = list(m.x.values())
        charge = self.term.written(self.shape.entries(x, dd.norm))
        misfit = self.written_misfit(m, x)
        if self.limit < math.inf:
            m.limit = dd.ScaleConstraint(expr=charge <= self.limit)
        m.cost = pyo.Objective(expr=misfit + self.price * charge if self.price else misfit)
        if np.isfinite(self.sides).any():
            lower, upper = (side if math.isfinite(side) else None for side in self.sides)
            m.row = pyo.Constraint(expr=(lower, self.row.body(self.slopes, x), upper))
        if self.row.switching:
            self.row.switching.written(self, m, x)
        return m

    def written_misfit(self, m, x):
        return self.loss.written(self.X, x, self.y)

    def misfit(self, x):
        return self.loss.each(x @ self.X.T, self.y).sum(-1)

    def charge(self, x, blur=0.0):
        """With a `blur`, an entry that only rounding puts beyond a jump stays on the cheap side."""
        return self.term.each((1 - blur) * np.array(self.shape.entries(list(x.T), _norm))).sum(0)

    def worth(self, x, tolerance, blur=0.0):
        """The objective, or infinity where a constraint misses by more than the tolerance."""
        body, charge = self.row.body(self.slopes, x.T), self.charge(x, blur)
        misses = [self.sides[0] - body, body - self.sides[1], charge - self.limit]
        allowed = (abs(x) <= REACH).all(-1) & (x[..., self.whole] % 1 == 0).all(-1)
        allowed &= np.max(misses, axis=0) <= tolerance
        if self.row.switching:
            allowed &= self.row.switching.holds(self, x, tolerance)
        return np.where(allowed, self.misfit(x) + self.price * charge, np.inf)

    @cached_property
    def least_found(self):
        """The value of a feasible point: the best of a grid on each support, improved at random."""
        rng = np.random.default_rng(self.seed)
        ticks = np.array([-3, -2, -1, -0.6, -0.25, 0, 0.25, 0.6, 1, 2, 3])
        grid = np.stack(np.meshgrid(*[ticks] * SIZE), -1).reshape(-1, SIZE)
        grid, values = self._tried(np.r_[grid, [self.planted @ np.linalg.inv(self.shape.basis)]])
        order = np.argsort(values)[: np.isfinite(values).sum()]
        first = np.unique(np.sign(grid[order]) @ 3 ** np.arange(SIZE), return_index=True)[1]
        leaders = order[np.sort(first)[:12]]
        points, values = grid[leaders], values[leaders]
        for longest in np.geomspace(2, 1e-3, 60):
            steps = rng.normal(size=(len(points), 60, SIZE))
            steps[:, :40] *= (points != 0)[:, None]
            steps *= longest * 10 ** rng.uniform(-1.5, 0, (*steps.shape[:2], 1))
            steps *= rng.random(steps.shape) < 0.75
            trials, worths = self._tried((points[:, None] + steps).reshape(-1, SIZE))
            chosen = worths.reshape(len(points), -1).argmin(1) + 60 * np.arange(len(points))
            better = worths[chosen] < values
            points[better], values[better] = trials[chosen][better], worths[chosen][better]
        return float(values.min())

    def _tried(self, z):
        """The points, rounded or moved onto the equation with their zeros, and their values."""
        z = np.where(self.whole, np.round(z), np.clip(z, -2 * REACH, 2 * REACH))
        if self.row.below == self.row.above == 0:
            slopes = (self.shape.basis @ self.slopes) * (z != 0)
            misses = self.sides[0] - (z * slopes).sum(-1)
            z = z + slopes * (misses / np.maximum((slopes**2).sum(-1), 1e-300))[:, None]
        return z, self.worth(z @ self.shape.basis, tolerance=1e-13)


class SharedCrossing(Crossing):
    """For the loss "distances". Each distance also holds a multiple of one further variable."""

    WEIGHT = 0.3  # of that variable's own square
    IDLE = 24  # further variables, which make the model large enough for a specialist

    @cached_property
    def effects(self):
        return np.random.default_rng(self.seed).uniform(0.3, 1.5, SIZE) * [1, -1, 1, -1]

    @cached_property
    def reach(self):
        return (0.4, 5.0, math.inf)[self.seed % 3]

    def misfit(self, x):
        """At the best value of the shared variable."""
        best = (self.y - x) @ self.effects / (self.effects @ self.effects + self.WEIGHT)
        shared = np.clip(best, -self.reach, self.reach)
        misses = x + np.multiply.outer(shared, self.effects) - self.y
        return (misses**2).sum(-1) + self.WEIGHT * shared**2

    def written_misfit(self, m, x):
        m.shared = pyo.Var(bounds=(-self.reach, self.reach))
        m.idle = pyo.Var(range(self.IDLE))
        fitted = [v + float(effect) * m.shared for v, effect in zip(x, self.effects)]
        squares = self.WEIGHT * m.shared**2 + sum(v**2 for v in m.idle.values())
        return self.loss.written(self.X, fitted, self.y) + squares


class SaturatingCrossing(Crossing):
    """For the loss "none". Each variable's gain levels off, as a logarithm does."""

    def misfit(self, x):
        return -(3 * abs(self.y) * np.log(4 + np.clip(np.sign(self.y) * x, -REACH, REACH))).sum(-1)

    def written_misfit(self, m, x):
        return -sum(3 * abs(a) * pyo.log(4 + np.sign(a) * v) for a, v in zip(self.y.tolist(), x))
