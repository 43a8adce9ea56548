"""Small random chains and trees, as arrays and as models, and their optima by enumeration."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd


def tariff(t):
    return 0.0 if t == 0 else 0.4 + 0.5 * min(t, 1.0) if t > 0 else -0.8 * t


def _scad(t):
    t = np.minimum(abs(t), 1.85)
    return 0.5 * t - np.maximum(t - 0.5, 0) ** 2 / 5.4


# For each kind: its value, its breaks, and its term with the argument in units of s.
KINDS = {
    "l0": (lambda t: 1.0 * (t != 0), [0], lambda e, s: dd.l0([e])),
    "l1": (abs, [0], lambda e, s: dd.lp([e], 1) / s),
    "scad": (_scad, [-1.85, -0.5, 0, 0.5, 1.85], lambda e, s: dd.scad([e], 0.5 * s, 3.7) / s**2),
    "mcp": (
        lambda t: 2 * np.minimum(abs(t), 0.8) - np.minimum(abs(t), 0.8) ** 2 / 0.8,
        [-0.8, 0, 0.8],
        lambda e, s: dd.mcp([e], 2 * s, 0.4) / s**2,
    ),
    "capped": (lambda t: np.minimum(abs(t), 1), [-1, 0, 1], lambda e, s: dd.capped_l1([e], s) / s),
    "half": (lambda t: abs(t) ** 0.5, [0], lambda e, s: dd.lp([e], 0.5) / s**0.5),
    "convex": (lambda t: abs(t) ** 1.5, [0], lambda e, s: dd.lp([e], 1.5) / s**1.5),
    "log": (lambda t: np.log1p(abs(t) / 0.3), [0], lambda e, s: dd.log_sum([e], 0.3 * s)),
    "own": (np.vectorize(tariff), [0, 1], lambda e, s: dd.scale([e / s], tariff)),
}


@dataclass
class Spec:
    """Minimise |A x - y|^2 + sum price * kind(D x - c), with at most `limit` nonzero arguments."""

    A: np.ndarray
    y: np.ndarray
    D: np.ndarray
    c: np.ndarray
    price: np.ndarray
    kind: str
    bounds: dict = field(default_factory=dict)
    limit: int | None = None

    def arguments(self, x):
        sizes = abs(x) @ abs(self.D).T + abs(self.c)
        t = x @ self.D.T - self.c
        return np.where(abs(t) <= 1e-13 * sizes, 0, t)

    def worth(self, x, t):
        """Of points x, whose terms have the arguments t. Infinite where they are not feasible."""
        total = ((x @ self.A.T - self.y) ** 2).sum(-1) + KINDS[self.kind][0](t) @ self.price
        for j, (lower, upper) in self.bounds.items():
            total = np.where(
                (lower - 1e-9 <= x[..., j]) & (x[..., j] <= upper + 1e-9), total, np.inf
            )
        return (
            total if self.limit is None else np.where((t != 0).sum(-1) > self.limit, np.inf, total)
        )


def random_spec(seed, kind, size=4):
    """A tree that may have a missing observation, smoothing, decays, drifts and bounds."""
    rng, unit = np.random.default_rng(seed), np.identity(size)
    parents = [rng.integers(v) if seed % 2 else v - 1 for v in range(1, size)]
    gains = rng.choice([1, 0.7, -1.3], size - 1) if rng.random() < 0.4 else np.ones(size - 1)
    links = unit[1:] - gains[:, None] * unit[parents]
    weights = rng.uniform(0.5, 2, size)
    A, y = weights[:, None] * unit, weights * rng.normal(0, 1.5, size)
    on_variables = rng.random() < 0.4
    if on_variables or rng.random() < 0.3:
        A, y = np.r_[A, rng.uniform(0.3, 2) * links], np.r_[y, np.zeros(size - 1)]
    if rng.random() < 0.3:
        A, y = A[1:], y[1:]
    D = np.r_[unit[:2], links[:1]] if on_variables else links
    c = rng.normal(0, 0.5, len(D)) * (rng.random() < 0.3)
    ranges = [(0, np.inf), (-0.5, 0.7), (0.2, 3)]
    bounds = {rng.integers(size): ranges[rng.integers(3)] for _ in range(rng.integers(3))}
    limit = int(rng.integers(len(D))) if rng.random() < 0.3 else None
    return Spec(A, y, D, c, rng.uniform(0.2, 3, len(D)), kind, bounds, limit)


def random_trend(seed, size=8):
    rng = np.random.default_rng(seed)
    steps = rng.uniform(0.5, 2, size - 1) if seed % 2 else np.ones(size - 1)
    D = np.diff(np.diff(np.identity(size), axis=0) / steps[:, None], axis=0)
    weights = rng.uniform(0.5, 2, size) * (rng.random(size) > 0.15)
    y = np.cumsum(rng.normal(0, 1, size))
    limit = int(rng.integers(4)) if seed % 3 == 0 else None
    price = rng.uniform(0.02, 1, size - 2) * (limit is None or rng.random() < 0.5)
    return Spec(np.diag(weights), weights * y, D, np.zeros(size - 2), price, "l0", {}, limit)


def optimum(spec):
    """The best stationary point over every choice of a break or a piece, and of active bounds."""
    f, breaks, _ = KINDS[spec.kind]
    edges = [breaks[0] - 2, *breaks, breaks[-1] + 2]
    inside = [(False, (a + b) / 2) for a, b in zip(edges, edges[1:])]
    options = [[(True, b) for b in breaks] + inside[: 1 if spec.kind == "l0" else None]] * len(
        spec.D
    )
    for ends in spec.bounds.values():
        options.append([(False, 0), *((True, end) for end in ends if np.isfinite(end))])
    held, t = np.moveaxis(np.array(list(itertools.product(*options))), 2, 0)
    size, count, held = spec.A.shape[1], len(spec.D), held > 0
    rows = np.r_[spec.D, np.identity(size)[list(spec.bounds)]]
    c, price = (np.r_[part, np.zeros(len(spec.bounds))] for part in (spec.c, spec.price))
    smooth, best = spec.kind in ("half", "convex", "log"), np.inf
    for _ in range(25 if smooth else 1):  # Newton's method, which a quadratic piece needs once
        h = 1e-4 * abs(t) + 1e-30 if smooth else 0.05
        slope = ~held * price * (f(t + h) - f(t - h)) / (2 * h)
        bend = ~held * price * (f(t + h) - 2 * f(t) + f(t - h)) / h**2
        bend = np.clip(bend, 0, 1e6) if smooth else bend
        system = np.zeros((len(t), size + len(rows), size + len(rows)))
        system[:, :size, :size] = 2 * spec.A.T @ spec.A + np.einsum(
            "kr,ri,rj->kij", bend, rows, rows
        )
        system[:, size:, :size] = held[:, :, None] * rows
        system[:, :size, size:] = system[:, size:, :size].transpose(0, 2, 1)
        pull = 2 * spec.A.T @ spec.y - (np.clip(slope, -1e6, 1e6) - bend * (t + c)) @ rows
        x = (np.linalg.pinv(system, 1e-12) @ np.c_[pull, held * (t + c)][..., None])[:, :size, 0]
        found = x @ rows.T - c
        t = np.where(held & (abs(found - t) < 1e-9), t, found)
        best = min(best, spec.worth(x, t[:, :count]).min())
    return best


def moved(spec, shift, scale):
    """The same problem in x' = scale x + shift, but for its terms' own units."""
    bounds = {j: tuple(scale * end + shift for end in ends) for j, ends in spec.bounds.items()}
    drift = np.where(abs(spec.D.sum(1)) < 1e-12, 0, spec.D.sum(1))
    y, c = scale * spec.y + shift * spec.A.sum(1), scale * spec.c + shift * drift
    return replace(spec, y=y, c=c, bounds=bounds)


def build(spec, scale=1.0, spelling="plain", seed=0):
    """A model whose objective is scale^2 times the spec's. Its parts come in a random order."""
    rng, size = np.random.default_rng(seed), spec.A.shape[1]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=lambda _, j: spec.bounds.get(j, (None, None)))
    m.defined, m.rows = pyo.VarList(), pyo.ConstraintList()

    def form(row, constant):
        expression = sum(float(row[j]) * m.x[j] for j in rng.permutation(np.flatnonzero(row)))
        if spelling != "defined":
            return expression - float(constant)
        variable = m.defined.add()
        m.rows.add(variable + float(constant) == expression)
        return variable

    used = rng.permutation(np.flatnonzero(spec.A.any(1)))
    if spelling == "products":
        Q, b = spec.A.T @ spec.A, spec.A.T @ spec.y
        cost = sum(float(Q[i, j]) * m.x[i] * m.x[j] for i, j in zip(*Q.nonzero()))
        cost += float(spec.y @ spec.y) - 2 * sum(float(b[j]) * m.x[j] for j in range(size))
    else:
        cost = sum(form(spec.A[i], spec.y[i]) ** 2 for i in used)
    order = rng.permutation(len(spec.D))
    arguments = [form(spec.D[k], spec.c[k]) for k in order]
    term = KINDS[spec.kind][2]
    cost += sum(float(p) * scale**2 * term(e, scale) for p, e in zip(spec.price[order], arguments))
    m.cost = pyo.Objective(expr=cost)
    if spec.limit is not None:
        m.limit = dd.ScaleConstraint(expr=dd.l0(arguments) <= spec.limit)
    return m


def solve(m, **options):
    options = {"host": "chain", "rel_gap": 1e-7, "abs_gap": 0, "node_limit": 5000} | options
    return pyo.SolverFactory("ddsbc").solve(m, options=options, load_solutions=True).ddsbc


def check(spec, shift=0.0, scale=1.0, spelling="plain", known=None, **options):
    """Solve, and hold the status, both bounds and the point against enumeration."""
    known, given = optimum(spec) if known is None else known, moved(spec, shift, scale)
    m = build(given, scale, spelling)
    if known == np.inf:
        results = pyo.SolverFactory("ddsbc").solve(
            m, options={"host": "chain"}, load_solutions=False
        )
        assert results.ddsbc.status == "infeasible"
        return results.ddsbc
    exact = spec.kind not in ("half", "convex", "log", "own")
    gap = 1e-7 if exact and not shift else 1e-4
    found = solve(m, **({"rel_gap": gap, "abs_gap": 1e-9 * scale**2 * (known < 1e-3)} | options))
    noise = 1e-9 + 1e-14 * shift * (1 + known)
    assert found.status == "optimal" and not found.notes, found.notes
    assert found.bound / scale**2 <= known + noise
    x = np.array([entry.value or 0.0 for entry in m.x.values()])
    value = spec.worth((x - shift) / scale, given.arguments(x) / scale)
    assert abs(value - found.best / scale**2) <= 100 * noise
    assert value <= known * (1 + gap) + 100 * noise
    return found
