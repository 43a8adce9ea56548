"""The kinds of case. Each makes an instance from a term and the user's data folder."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases.files import BadData, Folder
from benchmarks.cases.formulas import linear
from benchmarks.cases.instance import Fit, Instance, Row, Term
from benchmarks.cases.synthetic import Design, measurements, standardise

RETURN_LEVEL = 0.3  # where a portfolio's target lies, from the average asset (0) to the best (1)


class Regression(NamedTuple):
    """Least squares. Unless `length` is None, y and the columns are centred and have it."""

    data: str | Design
    term: Term
    ridge: float = 0.0
    length: float | None = 1.0

    def build(self, folder: Folder) -> Instance:
        X, y = folder.table(self.data) if isinstance(self.data, str) else self.data.dense()
        if self.length is not None:
            standardise(X, y)
            X *= self.length
            y *= self.length
        return Instance.of_fit(Fit(X, y, self.ridge), self.term)


class Classification(NamedTuple):
    """The logistic loss, on columns of mean 0 and variance 1."""

    data: str
    term: Term
    ridge: float

    def build(self, folder: Folder) -> Instance:
        X, classes = folder.table(self.data)
        scores = (X - X.mean(axis=0)) / X.std(axis=0)
        labels = np.where(classes, 1.0, -1.0)
        return Instance.of_fit(Fit(scores, labels, self.ridge, logistic=True), self.term)


class Portfolio(NamedTuple):
    """The least variance of a fully invested, long portfolio that meets a return target."""

    file: str
    term: Term

    def build(self, folder: Folder) -> Instance:
        means, covariance = folder.market(self.file)
        target = float((1 - RETURN_LEVEL) * means.mean() + RETURN_LEVEL * means.max())
        invested = Row(1.0, linear([1] * len(means)), 1.0)
        earning = Row(target, linear(means), math.inf)
        parts = {"covariance": covariance, "rows": (invested, earning)}
        return Instance.over(len(means), 0, 1, self.term, **parts)


class Sensing(NamedTuple):
    """Recover a sparse vector in [-3, 3] from exact linear measurements."""

    rows: int
    columns: int
    true: int
    seed: int
    term: Term

    def build(self, folder: Folder) -> Instance:
        matrix, readings = measurements(self.rows, self.columns, self.true, self.seed)
        rows = tuple(Row(b, linear(a), b) for a, b in zip(matrix, readings.tolist()))
        return Instance.over(self.columns, -3, 3, self.term, rows=rows)


class Network(NamedTuple):
    """Ship from `size` sources to as many sinks. Each link pays a term, and a cost for each unit.

    Supplies and demands are whole and balance, unless the demands are `uneven`.
    """

    size: int
    seed: int
    term: Term
    uneven: bool = False

    def build(self, folder: Folder) -> Instance:
        random, size = np.random.default_rng(self.seed), self.size
        demand = random.integers(1, 21, size).astype(float)
        supply = random.multinomial(int(demand.sum()) - size, random.dirichlet([4] * size)) + 1.0
        if self.uneven:
            demand *= random.uniform(0.97, 1, size)
        links = np.eye(size * size).reshape(size, size, -1)
        rows = [
            Row(-math.inf, linear(out), most) for out, most in zip(links.sum(1), supply.tolist())
        ]
        rows += [Row(need, linear(into), need) for into, need in zip(links.sum(0), demand.tolist())]
        term = replace(self.term, weights=tuple(random.integers(200, 801, size * size).tolist()))
        cost, upper = linear(random.integers(1, 11, size * size)), np.minimum.outer(supply, demand)
        parts: dict[str, Any] = {"cost": cost, "rows": tuple(rows), "whole": not self.uneven}
        return Instance(np.zeros(size * size), upper.ravel(), term, np.arange(size * size), **parts)


class Control(NamedTuple):
    """Steer a store's level, with a term on the changes of the inflow from one step to the next.

    The cost is that of the inflow at a changing price or, if it `tracks`, the squared distance of
    the level from its start. The variables are the inflows, the levels and the changes.
    """

    steps: int
    seed: int
    term: Term
    tracks: bool = False

    def build(self, folder: Folder) -> Instance:
        random, steps = np.random.default_rng(self.seed), self.steps
        day = np.linspace(0, 2 * np.pi, steps)
        outflow, prices = 1 + 0.5 * np.sin([2 * day, 3 * day + 1]) + 0.2 * random.random((2, steps))
        inflow, level, change = np.split(np.eye(3 * steps - 1), [steps, 2 * steps])
        rises = np.diff(level, axis=0, prepend=0)
        rows = [Row(-b, linear(a), -b) for a, b in zip(rises - inflow, outflow.tolist())]
        rows += [Row(0.0, linear(a), 0.0) for a in np.diff(inflow, axis=0) - change]
        upper = np.repeat([2.5, steps / 16, 2.5], steps)[:-1]
        lower = np.where(np.arange(len(upper)) < steps, 0.0, -upper)
        cost = linear(prices @ inflow)
        if self.tracks:
            cost = ["+", *(["^", ["x", steps + t], 2] for t in range(steps))]
        scaled = np.arange(2 * steps, len(upper))
        return Instance(lower, upper, self.term, scaled, cost=cost, rows=tuple(rows))


class Library(NamedTuple):
    """A model of models.json. The term takes each continuous variable whose range holds 0."""

    name: str
    term: Term

    def build(self, folder: Folder) -> Instance:
        model = folder.model(self.name)
        try:
            lower = np.array([_or(end, -math.inf) for end in model["lower"]])
            upper = np.array([_or(end, math.inf) for end in model["upper"]])
            rows = tuple(Row(_or(a, -math.inf), f, _or(b, math.inf)) for a, f, b in model["rows"])
            scaled = np.setdiff1d(np.flatnonzero((lower <= 0) & (upper >= 0)), model["integer"])
            parts = {"cost": model["minimize"], "rows": rows, "integers": tuple(model["integer"])}
            instance = Instance(lower, upper, self.term, scaled, **parts)
            # Valuing a point meets every operator and index before a solver does.
            instance.objective(np.ones(instance.size))
            instance.infeasibility(np.ones(instance.size))
        except (LookupError, TypeError, ValueError) as error:
            raise BadData(f"models.json, {self.name}: {type(error).__name__}: {error}") from None
        return instance


def _or(end: float | None, absent: float) -> float:
    return absent if end is None else float(end)


Recipe = Regression | Classification | Portfolio | Sensing | Network | Control | Library
