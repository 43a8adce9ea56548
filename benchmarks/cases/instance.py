"""A problem in a form that belongs to no solver, and what a point is worth in it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases.formulas import Formula, substitute


@dataclass(frozen=True)
class Term:
    """A sum of one scale function. It is held to `budget`, or with none is added to the cost."""

    function: str  # "l0", "lp", "scad" or "mcp"
    parameters: dict[str, float] = field(default_factory=dict)
    multiplier: float = 1.0
    budget: float | None = None
    weights: tuple[float, ...] = ()  # of each entry, if they are not all 1

    def total(self, entries: np.ndarray) -> float:
        return self.multiplier * float(np.sum(self.each(entries) * (self.weights or 1.0)))

    def each(self, entries: np.ndarray) -> np.ndarray:
        sizes = np.abs(entries)
        if self.function == "l0":
            return 1.0 * (sizes != 0)
        if self.function == "lp":
            return sizes ** self.parameters["p"]
        slope, straight, bent = self.shape()
        along = np.clip(sizes - straight, 0, bent)
        return slope * (np.minimum(sizes, straight) + along * (1 - along / (2 * bent)))

    def shape(self) -> tuple[float, float, float]:
        """SCAD or MCP: the first slope, the length it holds for, and the length it fades over."""
        lam, gamma = self.parameters["lam"], self.parameters["gamma"]
        straight = lam if self.function == "scad" else 0.0
        return lam, straight, gamma * lam - straight


class Fit(NamedTuple):
    """|y - X x|^2, or the logistic loss with y in {-1, 1}; plus ridge |x|^2."""

    X: Any
    y: np.ndarray
    ridge: float = 0.0
    logistic: bool = False

    def value(self, x: np.ndarray) -> float:
        scores = self.X @ x
        losses = np.logaddexp(0, -self.y * scores) if self.logistic else (scores - self.y) ** 2
        return float(losses.sum() + self.ridge * (x @ x))


class Row(NamedTuple):
    lower: float
    body: Formula
    upper: float


@dataclass(frozen=True)
class Instance:
    """Minimise fit + x' covariance x + cost, with `term` over the variables in `scaled`."""

    lower: np.ndarray
    upper: np.ndarray
    term: Term
    scaled: np.ndarray
    fit: Fit | None = None
    covariance: np.ndarray | None = None
    cost: Formula = 0.0
    rows: tuple[Row, ...] = ()
    integers: tuple[int, ...] = ()
    whole: bool = False  # some optimum is whole, though its variables are not declared so

    @classmethod
    def over(cls, size: int, lower: float, upper: float, term: Term, **parts: Any) -> "Instance":
        """An instance whose variables are all in the term, and all have the same range."""
        ends = np.full(size, float(lower)), np.full(size, float(upper))
        return cls(*ends, term, np.arange(size), **parts)

    @classmethod
    def of_fit(cls, fit: Fit, term: Term) -> "Instance":
        return cls.over(fit.X.shape[1], -math.inf, math.inf, term, fit=fit)

    @property
    def size(self) -> int:
        return len(self.lower)

    def objective(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            value = substitute(self.cost, x, np)
        if self.fit is not None:
            value += self.fit.value(x)
        if self.covariance is not None:
            value += x @ self.covariance @ x
        if self.term.budget is None:
            value += self.term.total(x[self.scaled])
        return float(value)

    def infeasibility(self, x: np.ndarray) -> float:
        """The largest miss of a bound, row, budget or whole number; relative for values above 1.

        It is NaN where a row is undefined.
        """
        with np.errstate(all="ignore"):
            triples = [(row.lower, substitute(row.body, x, np), row.upper) for row in self.rows]
            if self.term.budget is not None:
                triples.append((-math.inf, self.term.total(x[self.scaled]), self.term.budget))
            lower, values, upper = np.vstack([np.c_[self.lower, x, self.upper], *triples]).T
            nearest = np.clip(values, lower, upper)
            misses = np.abs(values - nearest) / np.maximum(np.abs(nearest), 1)
        whole = x[list(self.integers)]
        return float(np.max(np.r_[misses, np.abs(whole - np.rint(whole))]))
