"""Small problems for the highs host, and a judge that searches a grid."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.pieces import piece
from pyomo_ddnorm.scales.scad import Scad
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solve import solve

INF = np.inf


@dataclass(frozen=True)
class Stairs(Scale):
    """Neither convex nor concave: a jump at 1 on the right, and a kink at -0.5 on the left."""

    name = "stairs"

    def value(self, x):
        return np.where(x < 0, np.maximum(-x / 2, -2 * x - 0.75), np.where(x > 1, 1.5, x / 2))

    def pieces(self, negative):
        if negative:
            return [piece(0, 0.5, linear=0.5), piece(0.5, INF, constant=-0.75, linear=2)]
        return [piece(0, 1, linear=0.5), piece(1, INF, constant=1.5)]


SCALES = [
    L0(),
    Lp(0.5),
    Lp(1),
    Lp(1.5),
    Scad(0.5, 3),
    Mcp(1, 1.5),
    CappedL1(0.7),
    LogSum(0.5),
    Stairs(),
]


def terms(*given):
    """Entries from (scale, variables, weight, owner) tuples."""
    rows = [(s, j, w, owner) for s, (_, js, w, owner) in enumerate(given) for j in js]
    scale, variable, weight, owner = map(np.array, zip(*rows))
    return Entries(tuple(term[0] for term in given), scale, variable, weight.astype(float), owner)


def make(size, **given):
    """`Problem.create` from plain lists."""
    for name, value in given.items():
        if name == "rows":
            given[name] = sparse.csr_array(np.array(value, float))
        elif isinstance(value, list):
            given[name] = np.array(value, bool if name == "integer" else float)
    return Problem.create(size, **given)


def loss(matrix, target, kind="squared"):
    matrix, ones = np.asfortranarray(matrix, float), np.ones(len(target))
    return Loss(kind, matrix, np.arange(matrix.shape[1]), np.array(target, float), ones, 0 * ones)


def random_problem(seed, scale, form):
    """Three variables of every kind, a row, and a scale term in the given form."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(["linear", "squared", "form", "logistic"], p=[0.4, 0.3, 0.15, 0.15])
    free = kind != "linear"
    choices = [(-2, 2), (-1, 2.5), (0, 2), (-2, 0), (0.3, 2), (-2, 2), (0.5, 0.5)]
    choices += [(-INF, INF), (0, INF), (-INF, 1)] * 2 * free
    lower, upper = np.array([choices[k] for k in rng.integers(len(choices), size=3)], float).T
    given = {"linear": rng.standard_normal(3), "constant": rng.choice([0.0, 3.0])}
    factor = rng.standard_normal((5, 3))
    if kind == "squared":
        given["losses"] = (loss(factor, 2 * rng.standard_normal(5)),)
    elif kind == "form":
        given["quadratic"] = sparse.csr_array(factor.T @ factor / 4)
    elif kind == "logistic":
        given["losses"] = (loss(factor, rng.choice([-1, 1], 5), "logistic"),)
        given["ridge"] = np.full(3, 0.3)
    rows, entries = np.array([rng.standard_normal(3), np.zeros(3)]), []
    if form != "constraint":
        entries.append((scale, range(3), rng.uniform(0.3, 2), OBJECTIVE))
    if form != "penalty":
        other = scale if form == "constraint" else SCALES[rng.integers(len(SCALES))]
        entries.append((other, range(3), rng.choice([0.5, 1]), 1))
        rows[1, 0] = rng.choice([0, 0, 0.4, -0.4])
    return make(
        3,
        lower=lower.copy(),
        upper=upper.copy(),
        integer=(rng.random(3) < 0.2) & (lower < upper),
        rows=rows,
        row_upper=[rng.uniform(-0.3, 1.5), rng.choice([1, 2, rng.uniform(0.3, 2)])],
        entries=terms(*entries),
        **given,
    )


def regression(count, columns, size):
    """Best subset with columns and an objective of these sizes, and its optimum."""
    rng = np.random.default_rng(count)
    matrix, target = rng.standard_normal((20, len(columns))), size**0.5 * rng.standard_normal(20)
    supports = map(list, itertools.combinations(range(len(columns)), count))
    best = min(np.linalg.lstsq(matrix[:, used], target, rcond=None)[1][0] for used in supports)
    entries, fit = terms((L0(), range(len(columns)), 1, 0)), loss(matrix * columns, target)
    return make(len(columns), losses=(fit,), row_upper=[count], entries=entries), best


def sensing(seed, height, width):
    """The least l1/2 solution of dense equations. It is basic, so enumeration finds its value."""
    rng = np.random.default_rng(seed)
    rows, target = rng.standard_normal((height, width)), rng.standard_normal(height)
    entries = terms((Lp(0.5), range(width), 1, OBJECTIVE))
    problem = make(width, rows=rows, row_lower=target, row_upper=target, entries=entries)
    bases = rows.T[np.array(list(itertools.combinations(range(width), height)))].transpose(0, 2, 1)
    solutions = np.linalg.solve(bases, np.tile(target[:, None], (len(bases), 1, 1)))
    return problem, np.sqrt(np.abs(solutions)).sum(axis=(1, 2)).min()


def planted(seed):
    """Rows and a budget that a sparse point meets, often with nothing to spare, and that point."""
    rng = np.random.default_rng(seed)
    size, height = rng.integers(6, 13), rng.integers(3, 8)
    scale = SCALES[seed % len(SCALES) if seed % 2 else 0]
    rows = rng.standard_normal((height, size)) * (
        rng.random((height, size)) < rng.choice([0.25, 1])
    )
    x = rng.uniform(0, 2, size) * (rng.random(size) < 0.4)
    integer = rng.random(size) < rng.choice([0, 0.3])
    x[integer] = x[integer].round()
    equal, owner = rng.random(height) < 0.4, height if rng.random() < 0.5 else OBJECTIVE
    return x, make(
        size,
        lower=rng.choice([0, -3.0], size)
        if integer.any()
        else rng.choice([0, -3, -INF], size, p=[0.5, 0.4, 0.1]),
        upper=np.where(integer, 4, rng.choice([3, 50, INF], size, p=[0.6, 0.25, 0.15])),
        integer=integer,
        linear=rng.standard_normal(size) * rng.choice([0, 1, 1]),
        rows=np.vstack([rows, np.zeros(size)]),
        row_lower=np.append(np.where(equal, rows @ x, -INF), -INF),
        row_upper=np.append(
            rows @ x + ~equal * rng.random(height), scale.value(x).sum() + rng.choice([0, 0.5])
        ),
        entries=terms((scale, range(size), 1, owner)),
    )


def ball(seed, size=20, budget=3.0):
    """A linear objective over a boxed l1/2 ball, with one more row."""
    rng = np.random.default_rng(seed)
    return make(
        size,
        lower=-rng.uniform(1, 3, size),
        upper=rng.uniform(1, 3, size),
        linear=rng.standard_normal(size),
        rows=[rng.standard_normal(size), np.zeros(size)],
        row_upper=[0.5, budget],
        entries=terms((Lp(0.5), range(size), 1, 1)),
    )


def network(seed, limit, nodes=10, size=30):
    """Flows on a ring with chords. Each arc in use costs 15, and at most `limit` may be."""
    rng = np.random.default_rng(seed)
    tails = np.arange(size) % nodes
    heads = (tails + np.where(np.arange(size) < nodes, 1, rng.integers(2, nodes, size))) % nodes
    rows, supply = np.zeros((nodes + 1, size)), rng.integers(-8, 9, nodes)
    rows[tails, range(size)], rows[heads, range(size)], supply[0] = 1, -1, -supply[1:].sum()
    return make(
        size,
        lower=[0] * size,
        upper=[40] * size,
        linear=rng.uniform(1, 5, size),
        rows=rows,
        row_lower=[*supply, -INF],
        row_upper=[*supply, limit],
        entries=terms((L0(), range(size), 15, OBJECTIVE), (L0(), range(size), 1, nodes)),
    )


def evaluate(problem, points):
    """Each point's objective and worst violation, from the problem's raw arrays."""
    values = problem.constant + points @ problem.linear + points**2 @ problem.ridge
    if problem.quadratic is not None:
        values += ((points @ problem.quadratic.toarray()) * points).sum(axis=1)
    for part in problem.losses:
        fit = points @ part.matrix.T
        each = (
            (part.target - fit) ** 2
            if part.kind == "squared"
            else np.logaddexp(0, -part.target * fit)
        )
        values += each.sum(axis=1)
    bodies, entries = points @ problem.rows.toarray().T, problem.entries
    for s, j, weight, owner in zip(entries.scale, entries.variable, entries.weight, entries.owner):
        (values if owner == OBJECTIVE else bodies[:, owner])[:] += weight * entries.scales[s].value(
            points[:, j]
        )
    misses = [bodies - problem.row_upper, problem.row_lower - bodies, points - problem.upper]
    misses += [problem.lower - points, np.abs(points - np.round(points)) * problem.integer]
    return values, np.hstack(misses).max(axis=1, initial=0)


def grid_search(problem):
    """The best point of a grid that zooms in, and its value, which is inf if none is feasible."""
    best, centre, radius = INF, np.zeros(problem.size), 4.0
    for _ in range(7):
        axes = []
        for low, high, middle, whole in zip(problem.lower, problem.upper, centre, problem.integer):
            axis = np.append(middle + radius * np.linspace(-1, 1, 17), 0.0)
            axes.append(np.unique(np.clip(np.round(axis) if whole else axis, low, high)))
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, problem.size)
        values, misses = evaluate(problem, points)
        values[misses > 0] = INF
        if values.min() < best:
            best, centre = values.min(), points[values.argmin()]
        radius /= 3
    return centre, best


def run(problem, **options):
    return solve(problem, Settings(**({"host": "highs", "time_limit": 20} | options)))


def assert_proves(problem, result, known, gap=1e-4):
    """The result is optimal, its point is real, and no bound is above a known feasible value."""
    assert result.status == "optimal", (result.status, result.bound, result.best, result.notes)
    values, misses = evaluate(problem, result.point[None])
    slack = 1e-9 + 1e-9 * abs(result.best)
    assert abs(values[0] - result.best) <= slack and misses[0] <= 1e-6
    assert (
        result.best - gap * abs(result.best) - 1e-9
        <= result.bound
        <= min(known + slack, result.best)
    )


def assert_agrees_with_grid(problem, **options):
    known, result = grid_search(problem)[1], run(problem, **options)
    if known < INF or result.status != "infeasible":
        assert_proves(problem, result, known, options.get("rel_gap", 1e-4))
    return result
